"""A live study: its keys, their checks, and its plan."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import model_validator

from forerun.engine.document import Document
from forerun.engine.jobs import Step
from forerun.engine.plan import Plan
from forerun.engine.registry import register
from forerun.engine.settings import Seconds, Time
from forerun.engine.stage import Period, Run
from forerun.progress import warn
from forerun.real.verify.cases import METRICS
from forerun.stages.forecast.latest import (
    since_1970,
)
from forerun.stages.forecast.stage import ForecastStage
from forerun.stages.forecast.steps import EnsembleForecast
from forerun.stages.live.chain import ISSUED
from forerun.stages.live.checks import (
    CHAIN_KEYS,
    check_chain,
    check_experiments,
    check_keys,
)
from forerun.stages.live.handover import Handover
from forerun.stages.live.progress import Pace
from forerun.stages.live.pruning import prune_cycle, retire_before
from forerun.stages.live.steps import ReadArrivals
from forerun.stages.nature.steps import ReadObservations
from forerun.stages.real.catalogue import Catalogue
from forerun.stages.real.listing import CycleProgress
from forerun.stages.real.observed import Observed
from forerun.stages.real.operation import (
    Operation,
    comparisons_of_methods,
    excluded_stations,
    skills_of_update,
)
from forerun.stages.real.pruning import prune_results
from forerun.stages.real.table_files import Reports, TableInbox
from forerun.stages.real.training_stations import look_for_stations
from forerun.stages.real.verdicts import rejected_files
from forerun.stages.simulated import SimulatedStudy, StudySettings, spelled_out
from forerun.stages.verification.settings import ComparisonSettings
from forerun.store.blocks import Days
from forerun.units import day_of

if TYPE_CHECKING:
    from forerun.report.page import Part
    from forerun.report.view import View

# The days for which the settings are checked: so many that none is refused for being too few.
_DAYS_TO_CHECK = 3650


class _LivePeriod(StudySettings):
    """The days so far."""

    start: Time

    @property
    def is_live(self) -> bool:
        return True


@dataclass
class _LiveRun(Run):
    """A run whose reports come from a catalogue, and whose stored forecasts are like ``latest.nc``."""

    reports: Reports | None = None

    def for_block(self, step: Step, block: Days) -> Step:
        if isinstance(step, EnsembleForecast):
            leads = [Seconds(lead) for lead in sorted({0, *step.leads})]
            step = step.model_copy(update={"leads": leads, "is_issued": True, "resume_after": 0})
        if not isinstance(step, ReadObservations):
            return super().for_block(step, block)
        assert self.reports is not None
        progress = self.reports.catalogue.listing.progress
        assert progress is not None
        day_zero = since_1970(self.period.start)
        times = block.times(step.interval)
        observed = Observed.of(
            self.reports,
            first=day_zero + times.start - step.interval + 1,
            last=day_zero + max(times, default=times.start - step.interval),
            table=step.observing.table,
            excluded=excluded_stations(step.observing.exclude),
        )
        return ReadArrivals(**dict(step), observed=observed, withheld_below=progress.withheld.below)


@register
class LiveStudy(SimulatedStudy, Operation):
    """A study whose cycle follows real reports as they arrive.

    Attributes:
        is_chained: Whether its forecasts go on to MOS and the update.
        updates: Whether the reports between two analyses update the newest forecast.
    """

    kind: Literal["live"] = "live"  # type: ignore[assignment]
    days: Literal["latest"]  # type: ignore[assignment]
    start: Time
    is_chained: bool = False
    updates: bool = False

    @classmethod
    def describes(cls, values: Mapping[str, Any]) -> bool:
        return values.get("days") == "latest"

    @classmethod
    def read(cls, document: Document) -> Self:
        values = document.values
        own = {key: value for key, value in values.items() if key in Operation.model_fields}
        operation = document.validate(Operation, own)
        rest = {key: value for key, value in values.items() if key not in own}
        cycling = {**rest, "days": _DAYS_TO_CHECK}
        check_keys(document)
        keys = spelled_out(replace(document, values=cycling), _LivePeriod)
        if "days_per_job" not in values:  # the shortest that holds an analysis
            keys["days_per_job"] = day_of(keys["experiments"][0].interval)
        is_chained = any(values.get(key) not in (None, False, []) for key in CHAIN_KEYS)
        keys |= dict(operation, days="latest", is_chained=is_chained, updates="update" in values)
        study = cls(**keys)
        check_experiments(document, study.pace.experiments)
        if is_chained:
            check_chain(document, study.pace.experiments, operation, updates=study.updates)
        return study

    @model_validator(mode="after")
    def _has_dates(self) -> Self:
        return self  # ``read`` has checked them

    @property
    def pace(self) -> Pace:
        experiments = [each for each in self.experiments if isinstance(each, ForecastStage)]
        return Pace(experiments, self.start, self.updates)

    @property
    def handover(self) -> Handover:
        return Handover(self, self.pace, self.days_per_job, self.is_chained)

    def metrics(self, experiment: str) -> list[str]:
        return [*METRICS, "base_rate"] if self._is_issued(experiment) else super().metrics(experiment)

    def gaps(self, experiment: str) -> list[tuple[str, str, str]]:
        return [] if self._is_issued(experiment) else super().gaps(experiment)

    def _is_issued(self, experiment: str) -> bool:
        return self.is_chained and experiment == ISSUED

    def compared(self) -> list[ComparisonSettings]:
        return [*self.comparisons, *comparisons_of_methods()] if self.is_chained else self.comparisons

    def skills(self) -> list[ComparisonSettings]:
        return skills_of_update() if self.is_chained else []

    def add_jobs(self, plan: Plan) -> None:
        catalogue = Catalogue.remembered(plan.root)
        # A plan that is repeated during a run must see the same files as the first one did.
        if not (plan.again and catalogue.listing.progress):
            self.check_keys(plan.root)
            self._look(catalogue)
        progress = catalogue.listing.progress
        assert progress is not None
        reports = Reports(catalogue)
        time = progress.analysis - since_1970(self.start)
        days = {**{key: getattr(self, key) for key in Period.model_fields}, "days": day_of(time)}
        runs = [
            _LiveRun(
                run.plan,
                run.period,
                run.longest_lead,
                run.experiment,
                run.seed,
                run.name,
                run.span,
                reports=reports,
            )
            for run in self.runs(plan, _LivePeriod(**days), Days(1, day_of(time)).until(time))
        ]
        for run in runs:
            run.experiment.gather("plan", run)
        plan.skips_settled = True
        plan.forced_since = self.pace.late_forcings()
        self.handover.add_jobs(runs[0], reports, progress)
        for run in runs:
            if self.keep is not None:
                retire_before(run, day_of(time - self.keep))
            run.experiment.gather("finish", run)
        if not (plan.again or plan.dry):
            self.pace.require_forcing(plan)
            prune_cycle(plan)
            prune_results(plan, since=0 if self.keep is None else progress.analysis - self.keep)

    def _look(self, catalogue: Catalogue) -> None:
        """Bring the catalogue up to date. It keeps the files also if the cycle cannot begin yet."""
        before = catalogue.text()
        self._look_for_tables(catalogue)
        try:
            self._find_progress(catalogue)
        finally:
            if catalogue.text() != before:
                catalogue.save()

    def _look_for_tables(self, catalogue: Catalogue) -> None:
        listing = catalogue.listing
        told = rejected_files(listing)
        known = listing.tables_aside | listing.tables
        observing = self.pace.observing
        TableInbox(
            catalogue,
            known,
            self.wait,
            [observing.file],
            observing.table,
            one_place=self.handover.places().one_place,
            carried=observing.carried(self.pace.space),
            key="observing.file",
            section="observing.table",
            withdrawn=self.withdrawn,
        ).enter()
        self.tell_of_files(listing, list(known), told)

    def _find_progress(self, catalogue: Catalogue) -> None:
        """List how far the cycle goes, and warn of what newly holds it back."""
        listing = catalogue.listing
        warned = listing.progress.warnings if listing.progress else []
        reports = Reports(catalogue)
        analysis, report, warnings = self.pace.newest(reports)
        listing.schedule = self.handover.schedule(analysis)
        listing.progress = CycleProgress(analysis, report, warnings, self.pace.withheld(reports))
        selected = Reports(catalogue, self.handover.selection())
        listing.stations = look_for_stations(selected, self.pace.observing.table) if self.at else None
        for warning in warnings:
            if warning not in warned:
                warn(warning)

    def report_parts(self, view: "View") -> "Iterable[Part]":
        from forerun.report.page import Finding
        from forerun.stages.real.findings import real_parts

        first = self.experiments[0]
        newest = int(view.read(first.name, "cycle").open("restart").attrs["cycle"]) * first.interval
        if any(newest <= each.burn_in for each in self.experiments):
            yield Finding("Nothing is scored yet: the cycle is still within its burn-in.", warning=True)
            return
        if self.is_chained:
            yield from real_parts(view.of_experiments([ISSUED]), None, ISSUED)
            if first.withholds:
                yield Finding("MOS and the update are scored at the withheld stations, which nothing used.")
        yield from super().report_parts(view.of_experiments([each.name for each in self.experiments]))
