"""A live study's variants of other steps. Each has the rule and the folder of the step that it stands for."""

from typing import Self

import xarray as xr

from forerun.engine.jobs import Content, Job, Step
from forerun.engine.settings import Time
from forerun.errors import InputError
from forerun.formats.forecasts import as_forecasts
from forerun.formats.gridded.writing import in_fields
from forerun.formats.tables.table import ObservationTable
from forerun.progress import Usage, warn
from forerun.real.forecast.blocks import changed
from forerun.real.forecast.orography import with_ground
from forerun.real.matching.rejections import IMPOSSIBLE
from forerun.stages.forecast.latest import NewestAnalysis, with_dates
from forerun.stages.nature.steps import ReadObservations
from forerun.stages.real.account import Account
from forerun.stages.real.ingest import Combination
from forerun.stages.real.latest import Latest
from forerun.stages.real.observed import Observed
from forerun.stages.real.steps import REFUSED
from forerun.stages.real.table_files import Reports
from forerun.store.blocks import Days
from forerun.store.layout import to_seconds


class ReadArrivals(ReadObservations):
    """A block's reports from the tables that have arrived, without any table that cannot be used."""

    rule = "read_observations"

    observed: Observed
    withheld_below: float

    def for_days(self, days: Days) -> Self:
        return self  # ``observed`` has the stamp

    def run(self, job: Job) -> Content:
        def listed(table: ObservationTable) -> xr.Dataset:
            network = self.observing.network_of(self.table_space, table, self.withheld_below)
            if network.bias is not None and len(network.rows):
                try:
                    network.bias.require_anchors(network.rows, "the last two weeks' tables")
                except InputError as error:  # which may be no more than an outage
                    warn(str(error))
            return self.listed(job, network, may_be_empty=True)

        outcome = self.observed.used_if(job, listed, listed)
        if IMPOSSIBLE in outcome.result.attrs["rejected"]:  # A whole table may be in other units.
            outcome = self.observed.used_if(job, listed, listed, each_alone=True)
        return outcome.result.assign_attrs({REFUSED: outcome.refused}) if outcome.refused else outcome.result


class IngestCycled(Step):
    """Some of the cycle's own starts, in the layout of a provider's.

    Attributes:
        start: The date of day 0.
        starts: The wanted ones, in seconds from then.
    """

    rule = "ingest"

    start: Time | None
    starts: list[int]
    variables: list[str]
    combination: Combination | None = None
    orography: str | None = None

    def files(self) -> list[str]:
        return super().files() if self.orography is None else [*super().files(), self.orography]

    def run(self, job: Job) -> Content:
        stored = job.read("forecasts").open()[self.variables]
        wanted = [number for number, time in enumerate(to_seconds(stored["init"])) if time in self.starts]
        block = with_ground(as_forecasts(with_dates(stored.isel(init=wanted), self.start)), self.orography)
        if self.combination is None:
            return in_fields(changed(block, {}, "Copying"))
        return in_fields(self.combination.of(dict.fromkeys(self.combination.delays, block)))


class LatestChained(Latest):
    """The cycle's newest start, calibrated and updated."""

    analysis: NewestAnalysis

    def issue(self, job: Job, forecast: xr.Dataset, account: Account, before: xr.Dataset | None) -> None:
        self.analysis.add_to(account, job)
        super().issue(job, forecast, account, before)

    def _lack_of_reports(self, reports: Reports, start: int, usages: dict[str, Usage]) -> list[str]:
        """Right after an analysis there is nothing to update with."""
        return super()._lack_of_reports(reports, start, usages) if self.after else []
