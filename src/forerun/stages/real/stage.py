"""A real study."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from forerun.engine.identity import digest_of
from forerun.engine.idle import Watched
from forerun.engine.plan import Plan
from forerun.engine.registry import register
from forerun.engine.settings import Count, Duration, File, Interval, Seed, Time, default
from forerun.engine.tables import StationNames, TableSettings
from forerun.errors import InputError
from forerun.formats.files.paths import expand_paths
from forerun.formats.tables.places import read_sites
from forerun.progress import warn
from forerun.real.forecast.every import step_of
from forerun.real.matching.exclusions import listed_stations
from forerun.real.mos.stored import trained_mos_parts
from forerun.real.stored import read_trained
from forerun.real.verify.cases import METRICS
from forerun.real.verify.last_error import LAST_ERROR
from forerun.real.verify.next_run import NEXT_RUN
from forerun.stages.real.arrivals import is_named_by, set_aside
from forerun.stages.real.catalogue import Catalogue, SourceListing, in_order
from forerun.stages.real.forecast_files import ForecastInbox
from forerun.stages.real.ingest import Combination
from forerun.stages.real.jobs import Issue, RealJobs
from forerun.stages.real.pruning import kept_since, prune_results, thin_grids
from forerun.stages.real.schedule import iso_time, runs_of_source, schedule
from forerun.stages.real.settings import (
    ForecastFiles,
    LatestSettings,
    LowAndHigh,
    ProductName,
    ProductSettings,
    RealReportSettings,
    RealUpdateSettings,
    SourceSettings,
    Texts,
    Times,
    TrainingSettings,
)
from forerun.stages.real.survey import digest
from forerun.stages.real.table_files import TableInbox
from forerun.stages.real.training_stations import look_for_stations
from forerun.stages.verification.settings import ComparisonSettings
from forerun.stages.verification.summaries import ScoredStudy
from forerun.units import format_duration

# The name of a source that the study file gives only by its paths.
_ONLY_SOURCE = "forecast"


def _update_beside(rival: str) -> ComparisonSettings:
    return ComparisonSettings(reference_method=rival, methods=["updated"])


def _check_sites(path: str) -> None:
    """Refuse before any job a table of sites that cannot be read."""
    try:
        read_sites(path)
    except InputError as error:
        raise error.reworded(f"at: {error}") from None


def _excluded(exclude: list[str]) -> list[tuple[str, str]]:
    """Return what the key ``exclude`` lists. Jobs get that, and so rerun when a table's content changes."""
    try:
        return sorted(set(listed_stations(exclude)))
    except InputError as error:
        raise error.reworded(f"exclude: {error}") from None


@register
class RealStudy(ScoredStudy):
    """A real study. Relative paths start from the workspace."""

    # A study file with one of these keys is taken as a real study.
    signs = ("forecasts", "observations")

    kind: Literal["real"] = "real"
    forecasts: ForecastFiles
    """GRIB, NetCDF or Zarr: a path, a glob, or a list of them. Or several sources by name, of which the
    first sets the starts, the leads, the variables and the places."""
    at: File | None = None
    """A table of the sites to forecast, with `station`, `lat` and `lon`. By default the forecasts' own.
    A grid is brought to their `elevation`, and is also taken to the stations that report."""
    orography: File | None = None
    """The ground of the first source's model, if its files do not hold that."""
    every: Interval | None = None
    """The step of the leads in `latest.nc`, such as `1h`. By default they are the forecasts' own."""
    observations: str | Annotated[list[str], Field(min_length=1)]
    """CSV, TSV, xlsx, BUFR or NetCDF: a path, a glob, or a list of them."""
    variables: list[str] = Field(default=[])
    """The variables to study. By default all."""
    target: Texts = Field(default=[])
    """An observed column that the forecasts lack, such as power, or a list of them, for MOS to learn."""
    bounds: dict[str, LowAndHigh] = Field(default={})
    """By variable, its least and greatest value, such as `{power: [0, 3.6]}`. `null` leaves an end open."""
    members: Annotated[int, Field(ge=2)] | None = None
    """How many members a forecast that has only one gets. By default 21."""
    table: TableSettings = TableSettings()
    """How to read the observations."""
    exclude: StationNames = Field(default=[])
    """A station never to use, a table with the column `station` and perhaps `variable`, or a list of them."""
    withdrawn: Texts = Field(default=[])
    """Files never to use, as a path, a glob or a list of them. A file that is only deleted stays in use."""
    trained: File | None = None
    """What `forerun train` or another study has learned, to use in place of a training of its own."""
    keep: Interval | None = None
    """For how long before the newest start blocks, whole grids and logs are kept. By default for ever."""
    train_until: Time | None = None
    """Training reads nothing observed later, and later starts are scored: by default the last third."""
    keep_learning: bool = False
    """Whether MOS goes on learning from the errors that were known when each start began."""
    model_changed: Times = Field(default=[])
    """The first start of a new version of the model, or a list of them. What came before counts for less.
    After one that training has not seen, MOS keeps learning."""
    update: RealUpdateSettings = RealUpdateSettings()
    """The update."""
    latest: LatestSettings = LatestSettings()
    """The newest start."""
    products: dict[ProductName, ProductSettings] = Field(default={})
    """By a file's name, such as `sites.csv`, what each run exports to the folder `products`."""
    page: ProductSettings = ProductSettings()
    """What `latest.html` shows."""
    wait: Duration = default("30min")
    """For how long a file that looks unfinished is expected to grow, before it is used as it is."""
    days_per_job: Count = 366
    """The most days that a block of starts spans."""
    seed: Seed = 0
    """Seeds the bootstrap."""
    report: RealReportSettings = RealReportSettings()
    """The report."""

    def compared(self) -> list[ComparisonSettings]:
        return [
            ComparisonSettings(reference_method="raw", methods=["calibrated", "updated", LAST_ERROR]),
            *(_update_beside(rival) for rival in ("calibrated", LAST_ERROR, NEXT_RUN)),
        ]

    def skills(self) -> list[ComparisonSettings]:
        return [_update_beside("calibrated"), _update_beside(NEXT_RUN)]

    def metrics(self, experiment: str) -> list[str]:
        return [*METRICS, "base_rate"]

    def add_jobs(self, plan: Plan) -> None:
        watched = None if plan.again else Watched.of(self._patterns())  # before any file is read
        catalogue = Catalogue.remembered(plan.root)
        # A plan that is repeated during a run must see the same files as the first one did.
        if not (plan.again and catalogue.listing.schedule):
            self._check_trained(plan.root)
            self._look(catalogue, prune=not plan.dry)
        jobs = RealJobs(
            plan,
            catalogue,
            variables=self._forecast_variables(),
            table=self.table,
            excluded=_excluded(self.exclude),
            update=self.update,
            keep_learning=self.keep_learning
            or any(each > iso_time(catalogue.schedule.until) for each in self.model_changed),
            model_changed=sorted(set(self.model_changed)),
            asked=TrainingSettings(target=self.target, bounds=self.bounds, members=self.members),
            combination=self._combination(catalogue),
            orography=self.orography,
            keep=self.keep,
            trained=self.trained,
            delay=next(iter(self._sources().values())).delay,
        )
        cut_offs = [after for after in (jobs.after, self.latest.after) if after is not None]
        if min(cut_offs) < jobs.leads[0]:
            raise InputError(
                f"after: it is before the first lead, {format_duration(jobs.leads[0])}: give a later one"
            )
        if self.every is not None:
            step_of(format_duration(self.every))
        jobs.add(Issue(self.latest, self.every, self.products, self.page))
        if watched is not None and not catalogue.is_waiting():
            since, until = jobs.same_age
            plan.watched = replace(watched, since=since, until=until)
        if self.keep is not None and not (plan.again or plan.dry):
            prune_results(plan, since=kept_since(catalogue.schedule, self.keep))

    def _patterns(self) -> list[str]:
        """Return every path and glob that the study reads."""
        tables = [self.observations] if isinstance(self.observations, str) else self.observations
        forecasts = [pattern for source in self._sources().values() for pattern in source.files]
        others = [each for each in (self.at, self.orography, self.trained) if each is not None]
        return [*forecasts, *tables, *others, *self.exclude, *self.files()]

    def _check_trained(self, root: Path) -> None:
        """Refuse a named training that the study would overwrite, or that another key would have to alter."""
        if self.trained is None:
            return
        if Path(self.trained).resolve().is_relative_to(root.resolve()):
            raise InputError(f"trained: the study writes {self.trained} itself: copy it out of {root} first")
        if self.bounds:
            raise InputError(
                "bounds: they are those of the store that trained names: leave one of the two out"
            )

    def _split(self) -> int | None:
        """Return the training's end in seconds, or None for the default. A named training has its own."""
        if self.train_until:
            return int(np.datetime64(self.train_until, "s").astype(int))
        if self.trained is None:
            return None
        try:
            parts = trained_mos_parts(read_trained(self.trained)).values()
        except InputError as error:
            raise error.reworded(f"trained: {error}") from None
        ends = [mos.last_observation.astype("datetime64[s]").astype(int) for mos in parts]
        if not ends:
            raise InputError(f"trained: {self.trained} does not say when it ended: give train_until too")
        return int(max(ends))

    def _sources(self) -> dict[str, SourceSettings]:
        if isinstance(self.forecasts, dict):
            return self.forecasts
        return {_ONLY_SOURCE: SourceSettings(files=self.forecasts)}

    def _forecast_variables(self) -> list[str]:
        """Return the variables to read from the first source, or none for all."""
        return [name for name in self.variables if name not in self.target]

    def _combination(self, catalogue: Catalogue) -> Combination | None:
        """Return how the sources become one forecast, or None if the only one is used as it is."""
        sources = self._sources()
        amounts = {name: each.amounts for name, each in sources.items() if each.amounts}
        if len(sources) == 1 and self.at is None and not amounts:
            return None
        delays = {name: each.delay for name, each in sources.items()}
        stations = catalogue.listing.stations
        return Combination(
            delays=delays, amounts=amounts, at=self.at, stations=stations.places if stations else []
        )

    def _look(self, catalogue: Catalogue, prune: bool) -> None:
        """Bring the catalogue up to date, and warn of each file that is newly rejected."""
        listing = catalogue.listing
        before = catalogue.text()
        told = catalogue.rejected()
        forecasts = listing.forecasts_aside | listing.every_forecast()
        tables = listing.tables_aside | listing.tables
        is_grid = self._look_for_forecasts(catalogue)
        patterns = [self.observations] if isinstance(self.observations, str) else self.observations
        inbox = TableInbox(catalogue, tables, self.wait, patterns, self.table, withdrawn=self.withdrawn)
        listing.tables = inbox.look_for()
        listing.tables_aside = set_aside(tables, listing.tables)
        listing.forecasts_aside = set_aside(forecasts, listing.every_forecast())
        listing.stations = look_for_stations(catalogue, self.table) if is_grid and self.at else None
        if (
            prune
            and self.keep is not None
            and thin_grids(catalogue, self.keep, self.table, self.at, self._forecast_variables())
        ):
            self._look_for_forecasts(catalogue)  # whose starts now name what is left of those
        if catalogue.text() != before:
            catalogue.save()
        for pattern in self.withdrawn:
            if not any(is_named_by(name, [pattern]) for name in (*forecasts, *tables)) and not expand_paths(
                pattern, required=False
            ):
                warn(f"withdrawn: {pattern} names no file. Write it as latest.json does, or leave it out.")
        for file, reason in catalogue.rejected().items():
            if told.get(file) != reason:
                warn(reason)

    def _look_for_forecasts(self, catalogue: Catalogue) -> bool:
        """List the files of every source and the starts that they hold, and say if the first is on a grid."""
        listing = catalogue.listing
        # A file keeps its age and its last good version if its source is renamed, or becomes the first.
        known = listing.forecasts_aside | listing.every_forecast()
        thinned_for = digest(self.keep, digest_of((), [self.at] if self.at else [])) if self.keep else ""
        new_inbox = partial(ForecastInbox, catalogue, withdrawn=self.withdrawn, thinned_for=thinned_for)
        (_, first), *others = self._sources().items()
        variables = self._forecast_variables()
        needs_periods = bool(others) and first.amounts is None
        inbox = new_inbox(known | listing.forecasts, self.wait, variables, needs_periods)
        listing.forecasts = inbox.look_for(first.files)
        starts = schedule(
            in_order(listing.forecasts),
            listing.schedule,
            variables,
            self._split(),
            self.days_per_job,
            self.wait,
            listing.networks,
        )
        is_grid = starts.layout.grid
        if self.at is not None:
            _check_sites(self.at)
            starts = replace(starts, layout=replace(starts.layout, one_place=False, named=True, grid=False))
        listing.schedule = starts

        before = listing.sources
        listing.sources = {}
        for name, source in others:
            own = before[name].files if name in before else {}
            # All its variables are read, since it may have other names for the first's.
            needs_periods = not starts.instants and source.amounts is None
            files = new_inbox(known | own, self.wait, [], needs_periods).look_for_any(source.files)
            listing.sources[name] = SourceListing(
                files, runs_of_source(in_order(files), self.wait, listing.networks)
            )
            if not files:
                warn(f"the source {name} has no file yet: nothing matches {', '.join(source.files)}")
        return is_grid

    def report_parts(self, view: Any) -> Iterable[Any]:
        from forerun.stages.real.findings import real_parts

        return real_parts(view, self.report.credit)
