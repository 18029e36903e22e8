"""Make one forecast from several sources."""

import re
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.errors import InputError, suggest
from forerun.formats.files.paths import naming
from forerun.formats.forecasts import as_forecasts
from forerun.formats.gridded.lazy import lazy
from forerun.formats.gridded.mosaic import ROWS
from forerun.formats.gridded.sources import age_coordinate
from forerun.options import Option
from forerun.progress import note, warn
from forerun.real.combine.places import PlaceMapping, own_layout, table_layout
from forerun.real.combine.runs import ages_of, chosen_runs, tell_of_runs
from forerun.real.combine.source import AlignedSource
from forerun.real.combine.variables import Counterpart, counterparts
from forerun.real.forecast.blocks import changed
from forerun.real.forecast.downscaling import SiteTable, mark_downscaled, site_list, tell_of_heights
from forerun.real.forecast.history import is_raw
from forerun.real.forecast.orography import Orography, with_ground
from forerun.real.forecast.periods import with_periods
from forerun.real.forecast.places import Places
from forerun.real.forecast.quantities import is_direction
from forerun.units import HOUR, parse_duration

_NAME = re.compile(r"\w[\w.+-]*")
_SHOWN_SITES = 10  # in a message


def combine(
    sources: Mapping[str, xr.Dataset | xr.DataArray | None],
    *,
    delay: Mapping[str, str] | None = None,
    at: SiteTable | None = None,
    orography: Orography | None = None,
) -> xr.Dataset:
    """Return one forecast whose members are those of several sources. ``train`` learns their weights.

    The first source sets the starts, the leads, the variables and their units. Each other gives its newest
    run that had arrived when the first's did. A member's label begins with its source, as in ``gfs:003``, and
    it is NaN where that source has nothing. A large result is lazy.

    Args:
        sources: Raw forecasts by name, from ``read_forecasts``. One that has not come at all may be None.
        delay: By name, the time from a run's start to its arrival, such as ``5h``. By default there is none.
        at: The sites, as a table of their ``station``, ``lat`` and ``lon``. By default the first's places.
            Each grid is brought from its own ground to their ``elevation``.
        orography: The first source's ground, if it does not hold that.
    """
    delays = _delays(sources, delay or {})
    forecasts = _present_sources(sources)
    first_name, *other_names = forecasts
    first = _without_directions(with_ground(forecasts[first_name], orography))
    layout = own_layout(first)
    if at is not None:
        sites = site_list(at)
        layout = table_layout(sites, Places.of(first))
        tell_of_heights(first, sites)
    places = Places.of(layout)

    with naming(first_name):
        aligned = [_first_source(first_name, first, places)]
    for name in other_names:
        with naming(name):
            source = _other_source(name, forecasts[name], first, places, delays[first_name], delays[name])
        aligned.append(source)
    _tell_of_places(aligned, layout)
    combined = _joined(aligned, first, layout)
    if at is not None and Places.of(first).is_grid:
        mark_downscaled(combined, Places.of(first), aligned[0].mapping.sites)
    return combined


def _delays(sources: Mapping[str, object], delay: Mapping[str, str]) -> dict[str, int]:
    """Check the sources' names, and return each one's delay in seconds."""
    if not isinstance(sources, Mapping) or isinstance(sources, xr.Dataset) or not sources:
        raise InputError("give one source or more by name, as in {'ecmwf': forecasts, 'gfs': others}")
    for name in sources:
        if not (isinstance(name, str) and _NAME.fullmatch(name)):
            raise InputError(f"{name!r} cannot name a source: use letters, digits and the signs _ . + -")
    seconds = dict.fromkeys(sources, 0)
    for name, text in delay.items():
        option = Option("delay", {name: text})
        if name not in sources:
            raise InputError(option, f" names no source. {suggest(name, sources)}")
        try:
            seconds[name] = parse_duration(text)
        except InputError as error:
            raise InputError(option, f": {error}") from None
    unstated = [name for name in sources if name not in delay]
    if unstated and len(sources) > 1:
        note(
            f"Runs of {', '.join(unstated)} are taken to arrive at their start. "
            f"{Option('delay', {unstated[-1]: '5h'})} sets a delay."
        )
    return seconds


def _present_sources(sources: Mapping[str, xr.Dataset | xr.DataArray | None]) -> dict[str, xr.Dataset]:
    """Return the sources that hold any run, with their periods stated. The first must be one of them."""
    present: dict[str, xr.Dataset] = {}
    for name, source in sources.items():
        if not isinstance(source, xr.Dataset | xr.DataArray | None):
            raise InputError(f"the source {name} is no dataset: read its files with read_forecasts")
        if source is None or source.sizes.get("init") == 0:
            if not present:
                raise InputError(f"the first source, {name}, has no run, and so there is no start to combine")
            warn(f"{name} is absent: it has no run at all.")
            continue
        with naming(name):
            forecasts = with_ground(as_forecasts(source))
            # A single source needs no periods, and a training can later tell them better than one start.
            present[name] = with_periods(forecasts) if len(sources) > 1 else forecasts
        if len(sources) > 1 and not all(map(is_raw, forecasts.data_vars.values())):
            raise InputError(f"{name} is calibrated or updated already: combine the raw forecasts")
    return present


def _without_directions(first: xr.Dataset) -> xr.Dataset:
    """Return the variables that can be interpolated and averaged."""
    directions = [str(name) for name, array in first.data_vars.items() if is_direction(array)]
    if not directions:
        return first
    why = f"{', '.join(directions)}: a direction cannot be averaged"
    if len(directions) == len(first.data_vars):
        raise InputError(f"{why}: give forecasts of both components")
    warn(f"{why}, and is left out. Give forecasts of both components.")
    return first.drop_vars(directions)


def _first_source(name: str, first: xr.Dataset, places: Places) -> AlignedSource:
    count = first.sizes["init"]
    return AlignedSource(
        name=name,
        members=first["member"].to_numpy(),
        variables={str(variable): Counterpart((array,)) for variable, array in first.data_vars.items()},
        mapping=_mapping(first, places),
        runs=np.arange(count),
        ages=np.zeros(count),
        is_first=True,
    )


def _other_source(
    name: str, source: xr.Dataset, first: xr.Dataset, places: Places, first_delay: int, delay: int
) -> AlignedSource:
    """Align a source with the first, and say what it gives. The two delays are in seconds."""
    starts = first["init"].to_numpy()
    own_starts = source["init"].to_numpy()
    runs = chosen_runs(first, source, first_delay=first_delay, delay=delay)
    aligned = AlignedSource(
        name=name,
        members=source["member"].to_numpy(),
        variables=counterparts(name, first, source),
        mapping=_mapping(source, places),
        runs=runs,
        ages=ages_of(starts, own_starts, runs),
    )
    tell_of_runs(name, starts, own_starts, aligned.ages, least_age=(delay - first_delay) / HOUR)
    aligned.tell_of_leads(first)
    return aligned


def _mapping(source: xr.Dataset, places: Places) -> PlaceMapping:
    """Return the way from a source's places, of which at least one must be wanted."""
    mapping = PlaceMapping.between(Places.of(source), places)
    if (mapping.site_of_place < 0).all():
        raise InputError("it covers none of the places to forecast: 'forerun inspect FILE' shows its own")
    return mapping


def _tell_of_places(aligned: Sequence[AlignedSource], layout: xr.DataArray) -> None:
    """Say which sources cover only some places, and warn of sites that none covers."""
    covered = np.array([source.mapping.site_of_place >= 0 for source in aligned])
    for source, own in zip(aligned, covered, strict=True):
        if not own.all():
            note(f"{source.name} covers {own.sum()} of the {len(own)} places.")
    is_lost = ~covered.any(axis=0)
    if is_lost.any():
        lost = [str(name) for name in np.atleast_1d(layout["station"].to_numpy())[is_lost]]
        warn(
            f"no source covers {len(lost)} of the sites, which stay empty: {', '.join(lost[:_SHOWN_SITES])}."
        )


def _joined(aligned: Sequence[AlignedSource], first: xr.Dataset, layout: xr.DataArray) -> xr.Dataset:
    """Return the sources' members as one forecast, in the order of their labels, as a reader has them."""
    labels = np.array([label for source in aligned for label in source.labels])
    order = np.argsort(labels)
    ages = np.column_stack([source.ages for source in aligned for _ in source.members])
    shape = (first.sizes["init"], first.sizes["lead"], len(labels), *layout.shape[3:])
    place_numbers = np.arange(np.prod(shape[3:], dtype=int)).reshape(shape[3:])

    def read(wanted: xr.DataArray, key: tuple[slice, ...]) -> Array:
        starts, leads, members, *place_key = key
        places = np.asarray(place_numbers[tuple(place_key)])
        parts = [source.read(wanted, np.arange(shape[0])[starts], places.ravel()) for source in aligned]
        values = np.concatenate(parts, axis=2)[:, leads].take(order[members], axis=2)
        return values.reshape(*values.shape[:3], *places.shape)

    variables = {}
    for name, wanted in first.data_vars.items():
        variables[name] = lazy(layout.dims, shape, wanted.dtype, partial(read, wanted), dict(wanted.attrs))
        # Any band of rows can be read alone, so that a large grid needs no temporary copy.
        variables[name].encoding[ROWS] = 1
    coordinates = {
        "init": first["init"].variable,
        "lead": first["lead"].variable,
        "member": labels[order],
        **age_coordinate(ages[:, order]),
        **{str(name): coordinate for name, coordinate in layout.coords.items()},
    }
    combined = xr.Dataset(variables, coordinates, first.attrs)
    return changed(combined, {}, "Combining", all_leads=[str(name) for name in variables])
