"""A real study."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import Field

from forerun.engine.identity import digest_of
from forerun.engine.idle import Watched
from forerun.engine.plan import Plan
from forerun.engine.registry import register
from forerun.engine.settings import Count, Seed, Settings
from forerun.engine.tables import StationNames, TableSettings
from forerun.progress import warn
from forerun.real.verify.cases import METRICS
from forerun.stages.real.arrivals import set_aside
from forerun.stages.real.catalogue import Catalogue
from forerun.stages.real.forecast_files import ForecastInbox
from forerun.stages.real.ingest import Combination
from forerun.stages.real.jobs import RealJobs
from forerun.stages.real.listing import SourceListing, in_order
from forerun.stages.real.operation import (
    Operation,
    comparisons_of_methods,
    excluded_stations,
    skills_of_update,
)
from forerun.stages.real.pruning import kept_since, prune_results, thin_grids
from forerun.stages.real.schedule import runs_of_source, schedule
from forerun.stages.real.settings import (
    ForecastFiles,
    RealReportSettings,
    SourceSettings,
)
from forerun.stages.real.survey import digest
from forerun.stages.real.table_files import Reports, TableInbox
from forerun.stages.real.training_stations import look_for_stations
from forerun.stages.real.verdicts import is_waiting, rejected_files
from forerun.stages.verification.settings import ComparisonSettings
from forerun.stages.verification.summaries import ScoredStudy

# The name of a source that the study file gives only by its paths.
_ONLY_SOURCE = "forecast"


class _Inputs(Settings):
    """The keys of a real study's files."""

    kind: Literal["real"] = "real"
    forecasts: ForecastFiles
    """GRIB, NetCDF or Zarr: a path, a glob, or a list of them. Or several sources by name, of which the
    first sets the starts, the leads, the variables and the places."""
    observations: str | Annotated[list[str], Field(min_length=1)]
    """CSV, TSV, xlsx, BUFR or NetCDF: a path, a glob, or a list of them."""
    table: TableSettings = TableSettings()
    """How to read the observations."""
    exclude: StationNames = Field(default=[])
    """A station never to use, a table with the column `station` and perhaps `variable`, or a list of them."""


@register
class RealStudy(ScoredStudy, Operation, _Inputs):
    """A real study. Relative paths start from the workspace."""

    # A study file with one of these keys is taken as a real study.
    signs = ("forecasts", "observations")

    days_per_job: Count = 366
    """The most days that a block of starts spans."""
    seed: Seed = 0
    """Seeds the bootstrap."""
    report: RealReportSettings = RealReportSettings()
    """The report."""

    @classmethod
    def describes(cls, values: Mapping[str, Any]) -> bool:
        return super().describes(values) and "days" not in values

    def compared(self) -> list[ComparisonSettings]:
        return comparisons_of_methods()

    def skills(self) -> list[ComparisonSettings]:
        return skills_of_update()

    def metrics(self, experiment: str) -> list[str]:
        return [*METRICS, "base_rate"]

    def add_jobs(self, plan: Plan) -> None:
        watched = None if plan.again else Watched.of(self._patterns())  # before any file is read
        catalogue = Catalogue.remembered(plan.root)
        # A plan that is repeated during a run must see the same files as the first one did.
        if not (plan.again and catalogue.listing.schedule):
            self.check_keys(plan.root)
            self._look(catalogue, prune=not plan.dry)
        jobs = RealJobs(
            plan,
            catalogue,
            keys=self,
            table=self.table,
            excluded=excluded_stations(self.exclude),
            combination=self._combination(catalogue),
            delay=next(iter(self._sources().values())).delay,
        )
        jobs.add()
        if watched is not None and not is_waiting(catalogue.listing):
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

    def _sources(self) -> dict[str, SourceSettings]:
        if isinstance(self.forecasts, dict):
            return self.forecasts
        return {_ONLY_SOURCE: SourceSettings(files=self.forecasts)}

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
        told = rejected_files(catalogue.listing)
        forecasts = listing.forecasts_aside | listing.every_forecast()
        tables = listing.tables_aside | listing.tables
        is_grid = self._look_for_forecasts(catalogue)
        patterns = [self.observations] if isinstance(self.observations, str) else self.observations
        one_place = catalogue.schedule.layout.one_place
        TableInbox(
            catalogue, tables, self.wait, patterns, self.table, one_place, withdrawn=self.withdrawn
        ).enter()
        listing.forecasts_aside = set_aside(forecasts, listing.every_forecast())
        listing.stations = look_for_stations(Reports(catalogue), self.table) if is_grid and self.at else None
        if (
            prune
            and self.keep is not None
            and thin_grids(catalogue, self.keep, self.table, self.at, self.forecast_variables())
        ):
            self._look_for_forecasts(catalogue)  # whose starts now name what is left of those
        if catalogue.text() != before:
            catalogue.save()
        self.tell_of_files(listing, [*forecasts, *tables], told)

    def _look_for_forecasts(self, catalogue: Catalogue) -> bool:
        """List the files of every source and the starts that they hold, and say if the first is on a grid."""
        listing = catalogue.listing
        # A file keeps its age and its last good version if its source is renamed, or becomes the first.
        known = listing.forecasts_aside | listing.every_forecast()
        thinned_for = digest(self.keep, digest_of((), [self.at] if self.at else [])) if self.keep else ""
        new_inbox = partial(ForecastInbox, catalogue, withdrawn=self.withdrawn, thinned_for=thinned_for)
        (_, first), *others = self._sources().items()
        variables = self.forecast_variables()
        needs_periods = bool(others) and first.amounts is None
        inbox = new_inbox(known | listing.forecasts, self.wait, variables, needs_periods)
        listing.forecasts = inbox.look_for(first.files)
        starts = schedule(
            in_order(listing.forecasts),
            listing.schedule,
            variables,
            self.split(),
            self.days_per_job,
            self.wait,
            listing.networks,
        )
        is_grid = starts.layout.grid
        if self.at is not None:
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
