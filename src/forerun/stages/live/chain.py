"""A real study's jobs, on the forecasts of a cycle. Times are seconds since 1970."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

from forerun.engine.jobs import Job
from forerun.engine.settings import Seconds
from forerun.stages.forecast.latest import NewestAnalysis, since_1970
from forerun.stages.live.steps import IngestCycled, LatestChained
from forerun.stages.real.jobs import RealJobs
from forerun.stages.real.observed import Observed
from forerun.stages.real.selection import ReportSelection
from forerun.store.blocks import Source

ISSUED = "issued"
"""The experiment under which a live study lists MOS, the update and their scores."""


@dataclass
class ChainJobs(RealJobs):
    """Adds MOS, the update, their scores and ``latest.nc`` to a live study's plan.

    All learn from the stations that the cycle uses. If it withholds any, those alone score them.

    Attributes:
        stores: By start, the store that has its forecast.
        variables: The model's variables to hand on.
        selection: The reports of those, at all stations.
        analysis: The newest one.
        analysis_stores: Its blocks, by role.
    """

    run: ClassVar[str] = ISSUED

    stores: Mapping[int, str]
    variables: list[str]
    selection: ReportSelection
    analysis: NewestAnalysis
    analysis_stores: Mapping[str, Source]

    def __post_init__(self) -> None:
        super().__post_init__()
        progress = self.catalogue.listing.progress
        assert progress is not None
        self._newest_report = progress.report
        self._withheld_below = progress.withheld.below
        if self.keys.update.after is None:  # the reports of lead 0 are the analysis's
            self.after = Seconds(self.leads[1])

    def _ingest(self, name: str, starts: list[int]) -> Job:
        day_zero = since_1970(self.analysis.start)
        step = IngestCycled(
            start=self.analysis.start,
            starts=[start - day_zero for start in starts],
            variables=self.variables,
            combination=self._combination_until(starts[-1]),
            orography=self.keys.orography,
        )
        return self._job(name, step, {"forecasts": self.stores[starts[0]]}, starts)

    def _offer_whole_archive(self) -> None:
        """The cycle's own stores are that archive."""

    def _observed(self, first: int | None, last: int | None) -> Observed:
        return self._of_stations(super()._observed(first, last), self._withheld_below, 1.0)

    def _of_stations(self, observed: Observed, low: float, high: float) -> Observed:
        """Return the same span, at the stations whose names draw from one number up to another."""
        selection = self.selection.model_copy(update={"draws": [low, high]})
        return observed.model_copy(update={"selection": selection})

    def _verifying(self, first: int, last: int) -> Observed:
        # A report with a wrong date must not score a forecast.
        observed = self._observed(first, min(last, max(self._newest_report, first)))
        return self._of_stations(observed, 0.0, self._withheld_below or 1.0)

    def _shown(self, start: int) -> Observed:
        return self._of_stations(super()._shown(start), 0.0, 1.0)

    def _latest_cut_off(self, start: int) -> int:
        newest = min(max(self._newest_report - start, 0), self.leads[-1])
        asked = super()._latest_cut_off(start)
        return Seconds(newest if asked is None else min(newest, asked))

    def _usual_gap(self) -> int:
        return self.analysis.interval

    def _latest(self, start: int, after: int | None) -> Job:
        job = super()._latest(start, after)
        step = LatestChained(**dict(job.step), analysis=self.analysis)
        return replace(job, step=step, inputs={**job.inputs, **self.analysis_stores})
