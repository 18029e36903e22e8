"""Say what was understood of a file."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.formats.files.addresses import Source
from forerun.formats.files.compressed import file_kind
from forerun.formats.files.paths import Paths, expand_paths, naming
from forerun.formats.forecasts import holds_forecasts, read_forecasts
from forerun.formats.gridded.opening import open_arrays
from forerun.formats.gridded.periods import has_periods
from forerun.formats.observations import read_tables
from forerun.formats.tables.options import TableOptions
from forerun.formats.tables.other_systems import holds_system_reports
from forerun.formats.tables.table import ObservationTable, Reading
from forerun.real.forecast.blocks import blocks_of, lead_hours
from forerun.real.forecast.history import (
    is_calibrated,
    is_updated,
)
from forerun.real.forecast.levels import level_of
from forerun.real.forecast.orography import with_ground
from forerun.real.forecast.periods import is_total, own_periods, statistic, with_periods
from forerun.real.forecast.places import Places
from forerun.real.stored import read_trained, stored_parts
from forerun.real.train import describe_trained

# By their dimensions, what a forecast's places are called.
_SHAPES = {
    ("lat", "lon"): "a latitude-longitude grid of {} points",
    ("y", "x"): "a projected grid of {} points",
    ("point",): "{} scattered points",
    ("station",): "{} stations",
    (): "a single place",
}
# A list up to this length is shown whole. Of a longer one, the first few and the last are shown.
_LONGEST_WHOLE_LIST = 6
_SHOWN_FIRST = 3
# Of a variable with more values (1 GiB in single precision), only the first member is read, to save time.
_MOST_VALUES_READ = 2**28


def inspect(
    paths: Paths,
    options: TableOptions | None = None,
    *,
    start: str | None = None,
    box: str | Sequence[float] | None = None,
) -> str:
    """Return a description of forecasts, of a table of observations, or of the output of ``train``.

    ``start`` and ``box`` keep a part of the forecasts, as in ``read_forecasts``.
    """
    files = expand_paths(paths)
    return "\n".join(_lines(files, options, start, box))


def _lines(
    files: list[Source], options: TableOptions | None, start: str | None, box: str | Sequence[float] | None
) -> Iterator[str]:
    """Yield the description of some files, which are taken to be of the first one's kind."""
    first = files[0]
    with naming(first):
        if _holds_trained(first):
            yield f"{first}: trained settings"
            for learned in describe_trained(read_trained(first)):
                yield f"  {learned.variable}: {learned.words}"
            return
    if holds_forecasts(first):
        yield from _forecast_lines(read_forecasts(files, options=options, start=start, box=box))
        return
    for path in files:
        yield from _observation_lines(path, read_tables(path, options))


def _holds_trained(path: Source) -> bool:
    kind = file_kind(path)
    if kind not in ("netcdf", "zarr") or holds_system_reports(path, kind):
        return False
    with open_arrays(path, kind) as dataset:
        return bool(stored_parts(dataset))


def _forecast_lines(forecasts: xr.Dataset) -> Iterator[str]:
    places = Places.of(forecasts)
    starts = forecasts["init"].to_numpy().astype("datetime64[m]")
    members = forecasts["member"].to_numpy()
    yield f"{forecasts.encoding['source']}: forecasts"
    yield f"  starts   {len(starts)}: {_abridged(starts)} UTC"
    yield f"  leads    {forecasts.sizes['lead']}: {_abridged_hours(lead_hours(forecasts))}"
    yield f"  members  {len(members)}: {_abridged(members)}"
    yield f"  places   {_places_in_words(places)}"
    ground = _ground_in_words(Places.of(with_ground(forecasts)))
    if ground:
        yield f"  ground   {ground}"
    for name, array in with_periods(forecasts).data_vars.items():
        units = array.attrs.get("units", "no units")
        yield f"  {name} [{units}]: {'; '.join(_forecast_facts(array, starts))}"


def _places_in_words(places: Places) -> str:
    sizes = " x ".join(map(str, places.sizes.values()))
    words = _SHAPES[tuple(places.sizes)].format(sizes)
    if any(places.stations):
        words += f" ({_abridged(places.stations)})"
    lat, lon = places.positions.T
    return f"{words}, {_extent(lat, lon)}"


def _ground_in_words(places: Places) -> str:
    """Return which heights are known, with their ranges, and whether there is a land mask."""
    ground = places.ground
    heights = {
        "the model's": ground.model_elevations,
        "the stations'": None if places.is_grid else ground.elevations,
    }
    parts = [
        f"{whose} from {np.nanmin(metres):.0f} to {np.nanmax(metres):.0f} m"
        for whose, metres in heights.items()
        if metres is not None
    ]
    return "; ".join(parts if ground.land is None else [*parts, "a land mask"])


def _forecast_facts(array: xr.DataArray, starts: np.ndarray) -> Iterator[str]:
    """Yield what there is to say of one variable of a forecast, a few words at a time."""
    names = [array.attrs[key] for key in ("long_name", "standard_name") if key in array.attrs]
    if names:
        yield str(names[0])
    if is_calibrated(array):
        yield "calibrated"
    if is_updated(array):
        yield "updated"

    is_large = array.size > _MOST_VALUES_READ
    summary = _summarize(array.isel(member=slice(1)) if is_large else array)
    lead_has_values = summary.counts.any(axis=0)
    start_has_values = summary.counts.any(axis=1)
    if lead_has_values.any() and not lead_has_values.all():
        yield f"only at {_abridged_hours(lead_hours(array)[lead_has_values])}"
    level, level_units = level_of(array)
    if level_units:
        yield f"at {level:g} {level_units}"
    if has_periods(array):
        yield f"{statistic(array)} {_periods_in_words(array)}"
    if start_has_values.any() and not start_has_values.all():
        empty_starts = starts[~start_has_values]
        yield f"no values at {len(empty_starts)} starts: {_abridged(empty_starts)}"

    scope = "first member of all starts" if is_large else "all starts"
    if summary.counts.any():
        mean = summary.total / summary.counts.sum()
        yield f"{scope}: {_range_in_words(summary.lowest, summary.highest, mean)}"
    else:
        yield f"{scope}: no values"


class _ValueSummary(NamedTuple):
    """A variable's finite values: their ``(init, lead)`` counts, their extremes and their sum."""

    counts: Indices
    lowest: float
    highest: float
    total: float


def _summarize(array: xr.DataArray) -> _ValueSummary:
    """Return the summary of a variable, which is read a block at a time."""
    counts = np.zeros(array.shape[:2], int)
    lowest = np.inf
    highest = -np.inf
    total = 0.0
    for block in blocks_of(array):
        values = block.read(array)  # (init, lead, member, place)
        is_finite = np.isfinite(values)
        counts[block.starts, block.leads] += is_finite.sum(axis=(2, 3))
        finite = values[is_finite]
        if finite.size:
            lowest = min(lowest, float(finite.min()))
            highest = max(highest, float(finite.max()))
            total += finite.sum(dtype=float)
    return _ValueSummary(counts, lowest, highest, total)


def _periods_in_words(array: xr.DataArray) -> str:
    if is_total(array):
        return "since the start"
    lengths = np.unique(np.diff(own_periods(array)))
    return f"over {_abridged_hours(lengths[lengths > 0])}"


def _observation_lines(path: Source, observations: ObservationTable) -> Iterator[str]:
    rows = observations.rows
    reading = observations.reading
    yield f"{path}: observations"
    for line in reading.notes:
        if line not in reading.column_notes:  # The times and the stations have lines of their own.
            yield f"  {line}"
    times = np.unique(rows["time"].to_numpy().astype("datetime64[m]"))
    yield f"  times     {len(times)}: {_abridged(times)} UTC, from {' and '.join(reading.time_columns)}"
    stations = [name for name in rows["station"].unique() if name]
    names = f"{len(stations)}: {_abridged(stations)}" if stations else "not named"
    yield f"  stations  {names}; {_extent(rows['lat'].to_numpy(), rows['lon'].to_numpy())}"
    for (name, units), own_rows in rows.groupby(["variable", "units"], sort=False):
        facts = _observation_facts(str(name), own_rows, reading)
        label = str(name).removesuffix(f" [{units}]")
        yield f"  {label} [{units or 'no units'}]: {'; '.join(facts)}"
    for name, reason in reading.unreadable.items():
        yield f"  {name}: not read; {reason}"
    if reading.rows_without_time:
        yield f"  {reading.rows_without_time} rows have no time, and are left out"


def _observation_facts(name: str, rows: pd.DataFrame, reading: Reading) -> Iterator[str]:
    """Yield what there is to say of one variable's rows, a few words at a time."""
    yield f"{rows['value'].count()} values, {rows['value'].isna().sum()} missing"
    values = rows["value"].to_numpy()
    finite = values[np.isfinite(values)]
    if finite.size:
        yield _range_in_words(finite.min(), finite.max(), finite.mean(dtype=float))
    else:
        yield "no values"
    if reading.meanings.get(name):
        yield f"it is {reading.meanings[name]}"
    if "period" in rows:
        for hours in rows["period"].dropna().unique():
            yield f"over {hours:g}h" if np.isfinite(hours) else "since the start"
    yield from reading.faults.get(name, [])


def _abridged(values: Iterable[object]) -> str:
    """Return some values between commas, without the middle of a long list."""
    texts = list(map(str, values))
    if len(texts) > _LONGEST_WHOLE_LIST:
        texts = [*texts[:_SHOWN_FIRST], "...", texts[-1]]
    return ", ".join(texts)


def _abridged_hours(hours: Array) -> str:
    return _abridged(f"{each:g}h" for each in hours)


def _extent(lat: Array, lon: Array) -> str:
    """Return in words the degrees that some positions span."""
    has_position = np.isfinite(lat) & np.isfinite(lon)
    if not has_position.any():
        return "without positions"
    latitudes = f"latitude {np.nanmin(lat):g} to {np.nanmax(lat):g}"
    longitudes = f"longitude {np.nanmin(lon):g} to {np.nanmax(lon):g}"
    return f"{latitudes}, {longitudes}"


def _range_in_words(lowest: float, highest: float, mean: float) -> str:
    return f"{lowest:.6g} to {highest:.6g}, mean {mean:.6g}"
