"""The first step of a real study: copy a block of starts from the files, and combine its sources."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
import xarray as xr
from pydantic import Field

from forerun.engine.jobs import Content, Job, Step
from forerun.engine.registry import register
from forerun.engine.settings import FROM_A_LIST, Duration, Settings
from forerun.errors import ChangedError, InputError
from forerun.formats.gridded.writing import in_fields
from forerun.formats.observations import observations_dataset
from forerun.formats.tables.table import ObservationTable
from forerun.progress import quietly, warn
from forerun.real.combine.apply import combine
from forerun.real.forecast.blocks import changed
from forerun.real.forecast.downscaling import site_list
from forerun.real.forecast.orography import with_ground
from forerun.real.forecast.places import Places
from forerun.real.matching.exclusions import warn_of_unknown_stations
from forerun.real.mos.network import completed, with_stations
from forerun.stages.real.amounts import AmountKind, with_stated_periods
from forerun.stages.real.catalogue import Catalogue
from forerun.stages.real.forecast_files import read_starts
from forerun.stages.real.listing import Schedule, StationPlace
from forerun.stages.real.observed import Observed
from forerun.stages.real.sources import SourceRuns, further_sources
from forerun.stages.real.survey import digest
from forerun.stages.real.training_stations import as_frame
from forerun.units import format_duration

REFUSED_SOURCES = "refused_sources"
"""The attribute of a block that says, by name, why each source had to be left out of it."""


class Labels(Settings):
    """The starts of a block, and the leads and members that every block has. Times are in seconds."""

    first: int
    last: int
    leads: list[int]
    members: list[int | str]


class Combination(Settings):
    """How the sources become one forecast. ``delays`` has every source, and the first source first.

    A grid is taken to the sites of ``at``, and to those ``stations`` that lie inside it.
    """

    delays: dict[str, Duration]
    amounts: dict[str, AmountKind]
    at: str | None
    stations: list[Annotated[StationPlace, FROM_A_LIST]] = Field(default=[])

    def files(self) -> list[str]:
        return [] if self.at is None else [self.at]

    def of(self, sources: Mapping[str, xr.Dataset | None]) -> xr.Dataset:
        """Return some of the sources as one forecast."""
        delay = {name: format_duration(self.delays[name]) for name in sources}
        first, *_ = sources.values()
        if self.at is None or first is None or not self.stations:
            return combine(sources, delay=delay, at=self.at)
        stations = as_frame(self.stations)
        sites = with_stations(completed(site_list(self.at), stations), stations, Places.of(first))
        return combine(sources, delay=delay, at=sites)


def stamp_of(schedule: Schedule, starts: list[int], others: Mapping[str, SourceRuns]) -> str:
    """Return a digest of what the files hold of some starts, and of the runs that other sources give them."""
    own = [(start, schedule.starts[start].stamp(schedule.layout)) for start in starts]
    return digest(own, *(source.stamp(starts) for source in others.values()))


@register
class Ingest(Step):
    """A copy of a block's forecasts, whose ``stamp`` changes when they do; or of all observations."""

    labels: Labels | None = None
    stamp: str = ""
    variables: list[str] = Field(default=[])
    combination: Combination | None = None
    observed: Observed | None = None
    orography: str | None = None

    def files(self) -> list[str]:
        return super().files() if self.orography is None else [*super().files(), self.orography]

    def run(self, job: Job) -> Content:
        if self.observed is not None:
            return self.observed.used_by(job, None, self._copied).result
        assert self.labels is not None
        labels = self.labels
        catalogue = Catalogue.read(job.root)
        starts = [start for start in catalogue.schedule.starts if labels.first <= start <= labels.last]
        others = further_sources(catalogue, self.combination.delays if self.combination else {})
        if stamp_of(catalogue.schedule, starts, others) != self.stamp:
            raise ChangedError("A file of forecasts")
        block = with_ground(read_starts(catalogue, starts, self.variables), self.orography)
        if self.combination is None:
            block = changed(block, {}, "Copying")
        else:
            block = _combined(self.combination, catalogue, block, others, starts)
        return in_fields(_on_axes(block, labels.leads, labels.members))

    def _copied(self, table: ObservationTable) -> xr.Dataset:
        """Return all observations to store. Only this job sees them all, and so knows every station."""
        assert self.observed is not None
        warn_of_unknown_stations(table, [station for station, _ in self.observed.excluded])
        return observations_dataset(table)


def _on_axes(block: xr.Dataset, leads: Sequence[int], members: Sequence[int | str]) -> xr.Dataset:
    """Return a block with NaN at the leads and members that only other blocks have, so that all join."""
    axes: dict[str, Any] = {
        "lead": np.array(leads, "timedelta64[s]").astype(block["lead"].dtype),
        "member": members,
    }
    lacking = {name: values for name, values in axes.items() if len(values) != block.sizes[name]}
    if not lacking:
        return block
    # Through `changed` a large block becomes a Dask array, which gains labels without being read whole.
    return (block if block.chunks else changed(block, {}, "Copying")).reindex(lacking)


def _combined(
    combination: Combination,
    catalogue: Catalogue,
    first: xr.Dataset,
    others: Mapping[str, SourceRuns],
    starts: list[int],
) -> xr.Dataset:
    """Return the first source's block with the others' runs. Any that cannot go with it is left out."""

    def whole(name: str, block: xr.Dataset, schedule: Schedule) -> xr.Dataset:
        on_axes = _on_axes(block, schedule.leads, schedule.members)
        return with_stated_periods(on_axes, combination.amounts.get(name))

    first_name, *_ = combination.delays
    sources: dict[str, xr.Dataset | None] = {first_name: whole(first_name, first, catalogue.schedule)}
    refused = {}
    for name, source in others.items():
        sources[name] = None
        runs = source.runs_for(starts)
        if source.own is None or not runs:
            continue
        try:
            sources[name] = whole(name, read_starts(catalogue, runs, [], source=name), source.own)
        except InputError as error:
            refused[name] = str(error)
    try:
        block = combination.of(sources)
    except InputError:
        refused |= _misfits(combination, sources)
        block = combination.of(sources | dict.fromkeys(refused))  # which fails if the first is to blame
    for name, reason in refused.items():
        warn(f"the source {name} is left out: {reason}")
    return block.assign_attrs({REFUSED_SOURCES: refused}) if refused else block


def _misfits(combination: Combination, sources: Mapping[str, xr.Dataset | None]) -> dict[str, str]:
    """Return by name why each further source cannot be combined with the first, if it cannot."""
    first_name, *names = sources
    found = {}
    for name in names:
        try:
            with quietly():
                combination.of({first_name: sources[first_name], name: sources[name]})
        except InputError as error:
            found[name] = str(error)
    return found
