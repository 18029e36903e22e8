"""How a live study's forecasts are handed on: as the model made them, or through MOS and the update."""

from dataclasses import dataclass
from itertools import groupby

from forerun.engine.jobs import Job
from forerun.engine.settings import Seconds
from forerun.engine.stage import Run
from forerun.stages.forecast.latest import (
    NewestAnalysis,
    analysis_stores,
    forecast_job,
    leads_from_analysis,
    raw_job,
    since_1970,
)
from forerun.stages.forecast.stage import ForecastStage
from forerun.stages.live.chain import ChainJobs
from forerun.stages.live.checks import (
    forecast_variables,
)
from forerun.stages.live.progress import Pace
from forerun.stages.real.catalogue import Catalogue
from forerun.stages.real.ingest import Combination
from forerun.stages.real.listing import CycleProgress, ForecastPlaces, Schedule, Start
from forerun.stages.real.observed import Observed
from forerun.stages.real.operation import Operation, excluded_stations
from forerun.stages.real.products import SHOWN, LatestPage
from forerun.stages.real.selection import ReportSelection
from forerun.stages.real.table_files import Reports
from forerun.stages.real.verdicts import rejected_files
from forerun.store.blocks import Series
from forerun.units import day_of


@dataclass(frozen=True)
class Handover:
    """Takes the first experiment's forecasts to ``latest.nc``.

    Attributes:
        is_chained: Whether they go by way of MOS and the update.
    """

    keys: Operation
    pace: Pace
    days_per_job: int
    is_chained: bool

    @property
    def _experiment(self) -> ForecastStage:
        return self.pace.experiments[0]

    def places(self) -> ForecastPlaces:
        """Return what a real study's jobs ask of the forecasts' places."""
        # Only a list of stations can give a place to a file that states none.
        one_place = self.pace.observing.table.stations is None
        return ForecastPlaces("", [], one_place=one_place, named=False, grid=self.keys.at is None)

    def _regular_starts(self, newest: int) -> range:
        """Return the starts that ``forecast`` asks for after the burn-in, in seconds since 1970."""
        experiment = self._experiment
        every = experiment.forecast_every
        first = (max(experiment.burn_in, experiment.forecast_wait) // every + 1) * every
        return range(since_1970(self.pace.start) + first, newest + 1, every)

    def schedule(self, newest: int) -> Schedule:
        """Return the starts that go on to MOS. Their blocks are the cycle's."""
        day_zero = since_1970(self.pace.start)
        regular = self._regular_starts(newest) if self.is_chained else range(0)
        by_block = groupby(regular, lambda start: (day_of(start - day_zero) - 1) // self.days_per_job)
        blocks = [list(starts) for _, starts in by_block]
        if newest not in regular:
            blocks.append([newest])
        return Schedule(
            starts={start: Start([], "", round=1) for block in blocks for start in block},
            blocks=blocks,
            leads=leads_from_analysis(self._experiment),
            members=[],
            until=self.keys.split() or day_zero,
            layout=self.places(),
            instants=True,  # as a model's state is
            rejected={},
        )

    def selection(self) -> ReportSelection:
        """Return the reports that can be set beside the forecast as they are."""
        observing = self.pace.observing
        own = [*self._experiment.space.variables, *self.keys.target] if observing.operator else []
        if observing.bias is None or not observing.bias.anchors:
            return ReportSelection(variables=own)
        anchors = list(map(str, observing.bias.anchors))
        return ReportSelection(variables=own, bias_by=observing.bias.by, anchors=anchors)

    def add_jobs(self, run: Run, reports: Reports, progress: CycleProgress) -> None:
        """Add the jobs from a run's newest analysis to ``latest.nc``, and offer the page."""
        interval = self._experiment.interval
        analysis = NewestAnalysis(
            start=self.pace.start,
            time=progress.analysis - since_1970(self.pace.start),
            interval=interval,
            tables=list(reports.between(progress.analysis - interval + 1, progress.analysis)),
            warnings=progress.warnings,
        )
        forecast = forecast_job(run, analysis_stores(run, analysis.time)["cycle"])
        if self.is_chained:
            self._add_chain(run, reports.catalogue, analysis, forecast)
        else:
            self._add_raw(run, reports, analysis, forecast)

    def _add_raw(self, run: Run, reports: Reports, analysis: NewestAnalysis, forecast: Job) -> None:
        """Add the jobs that issue the model's own forecast."""
        plan = run.plan
        observing = self.pace.observing
        listing = reports.catalogue.listing
        start = max(reports.catalogue.schedule.starts)
        last = start + reports.catalogue.schedule.leads[-1]
        shown = Observed.of(
            reports, start - SHOWN, last, observing.table, excluded_stations(observing.exclude)
        )
        shown = shown.model_copy(update={"selection": self.selection()})
        latest = raw_job(
            run,
            analysis,
            analysis_stores(run, analysis.time) | {"latest_forecast": plan.add(forecast)},
            self.keys.latest.stale_after,
            rejected=rejected_files(listing),
            faulty=rejected_files(listing, only_faults=True),
            products=self.keys.products,
            shown=shown if self.keys.products else None,
        )
        plan.add(latest)
        page = LatestPage(page=self.keys.page, observed=shown)
        plan.on_request[page.label()] = Job(plan.root, page.label(), page)

    def _add_chain(self, run: Run, catalogue: Catalogue, analysis: NewestAnalysis, forecast: Job) -> None:
        """Add the jobs that train, calibrate, update, score and issue the forecasts."""
        day_zero = since_1970(self.pace.start)
        newest = day_zero + analysis.time
        series = run.stores["ensemble_forecast"]
        assert isinstance(series, Series)
        regular = self._regular_starts(newest)
        stores = {start: series.name(series.block(day_of(start - day_zero))) for start in regular}
        if newest not in regular:
            stores[newest] = run.plan.add(forecast)
        stations = catalogue.listing.stations
        combination = None
        if stations is not None:
            delays: dict[str, int] = {"cycle": Seconds(0)}
            combination = Combination(delays=delays, amounts={}, at=self.keys.at, stations=stations.places)
        ChainJobs(
            run.plan,
            catalogue,
            keys=self.keys,
            table=self.pace.observing.table,
            excluded=excluded_stations(self.pace.observing.exclude),
            combination=combination,
            delay=0,
            stores=stores,
            variables=self.keys.forecast_variables() or forecast_variables(self._experiment),
            selection=self.selection(),
            analysis=analysis,
            analysis_stores=analysis_stores(run, analysis.time),
        ).add()
