"""One file of forcing: its dates, its values, and a digest of each variable at each date.

Dates are whole seconds since 1970.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array
from forerun.errors import InputError, StoreError
from forerun.formats.files import limits
from forerun.formats.files.compressed import file_kind
from forerun.formats.gridded.cf import HUGE, lasting_attributes, masked
from forerun.formats.gridded.opening import open_arrays
from forerun.formats.user_code.watching import unwatched

ForcingSource = Path | xr.Dataset

# So many values of a variable are read at once, which is 32 MB in double precision.
_VALUES_AT_ONCE = 2**22
# Of a small variable, so many dates: a block of a cycle seldom needs more.
_DATES_AT_ONCE = 1024


@dataclass(frozen=True)
class VariableSurvey:
    """What a file holds of one variable. A date at which it has no value at all is left out.

    Attributes:
        layout: Its axes and units in words, with a digest of its coordinates.
        dates: Ascending.
        positions: Where each date lies along the file's axis.
        digests: Of the values at each date.
    """

    layout: str
    dates: list[int]
    positions: list[int]
    digests: list[str]


@dataclass(frozen=True)
class FileSurvey:
    """What a file holds.

    Attributes:
        variables: Those that change with time, by name.
        fixed: A digest of the rest.
    """

    variables: dict[str, VariableSurvey]
    fixed: str

    @property
    def first(self) -> int:
        return min(each.dates[0] for each in self.variables.values())


@contextmanager
def opened(source: ForcingSource) -> Iterator[xr.Dataset]:
    """Yield a file's variables, lazily, with the axis of its dates named ``time``."""
    if isinstance(source, xr.Dataset):
        yield _on_time(source)
        return
    with unwatched():  # a job has a digest of its own dates, so that later ones do not rerun it
        kind = file_kind(source)
        if kind not in ("netcdf", "zarr"):
            raise InputError("forcing must be NetCDF or Zarr")
        try:
            with open_arrays(source, kind) as dataset:
                yield _on_time(dataset)
        except RuntimeError as error:  # as the NetCDF library and Zarr's codecs tell of a damaged chunk
            raise InputError(f"its values cannot be read ({error}): write it again") from None


def _on_time(dataset: xr.Dataset) -> xr.Dataset:
    dates = {name: each for name, each in dataset.variables.items() if each.dtype.kind == "M"}
    axes = [name for name, each in dates.items() if each.ndim == 1]
    # A forecast's `time` may be that of its start, beside a `valid_time`.
    single = [name for name in ("valid_time", "time") if name in dates and dates[name].ndim == 0]
    if "time" in axes:
        name = "time"
    elif len(axes) == 1:
        name = str(axes[0])
    elif single and not axes:
        name = single[0]
    else:
        raise InputError(
            "it needs an axis 'time' of dates in the standard calendar, with units such as "
            "'hours since 2026-01-01'"
        )
    times = dates[name]
    dataset = dataset.drop_vars([*dates, "time"], errors="ignore")
    if not times.ndim:
        dataset = dataset.expand_dims("time")
    elif times.dims != ("time",):
        dataset = dataset.rename_dims({times.dims[0]: "time"})
    return dataset.assign_coords(time=times.to_numpy().reshape(-1))


def spans(path: Path, date: str) -> bool:
    """Say whether a file could be a forcing that has begun by a date and goes on after it."""
    with suppress(InputError, StoreError, OSError), opened(path) as dataset:
        times = dataset["time"].to_numpy()
        return bool((times <= np.datetime64(date)).any() and (times > np.datetime64(date)).any())
    return False


def changing(dataset: xr.Dataset) -> list[str]:
    """Return the names of the variables that hold numbers for each date."""
    timed = {name: each for name, each in dataset.data_vars.items() if "time" in each.dims}
    return [str(name) for name, each in timed.items() if each.dtype.kind in "fiub"]


def fixed_part(dataset: xr.Dataset) -> xr.Dataset:
    """Return the coordinates and the variables that have no time."""
    fixed = dataset.drop_dims("time")
    for name, variable in fixed.variables.items():
        limits.check_whole(name, variable)
    return fixed.compute()


def description(dataset: xr.Dataset, name: str) -> tuple[list[str], dict[str, object]]:
    """Return the axes and the attributes that a variable has at one date."""
    return [str(dim) for dim in dataset[name].dims if dim != "time"], lasting_attributes(dataset[name].attrs)


def dates_at_once(dataset: xr.Dataset, name: str) -> int:
    """Return how many dates of a variable to read together."""
    size = dataset[name].size // max(dataset.sizes["time"], 1)
    return int(np.clip(_VALUES_AT_ONCE // max(size, 1), 1, _DATES_AT_ONCE))


def values_of(dataset: xr.Dataset, name: str, first: int) -> Array:
    """Return a variable's ``(date, ...)`` values from a position on, with NaN for the missing ones."""
    part = masked(dataset[name].variable).isel(time=slice(first, first + dates_at_once(dataset, name)))
    limits.check_whole(name, part)
    values = part.load().transpose("time", ...).to_numpy().astype(np.float64)
    return np.where(np.abs(values) < HUGE, values, np.nan)


def values_digest(values: Array) -> str:
    """Return a digest of an array's values."""
    return _digest(np.ascontiguousarray(values).tobytes())


def fixed_digest(fixed: xr.Dataset) -> str:
    """Return a digest of some variables' names, axes, units and values."""
    parts = []
    for name, each in sorted(fixed.variables.items(), key=lambda pair: str(pair[0])):
        values = each.to_numpy()
        content = values_digest(values.astype(np.float64)) if values.dtype.kind in "fiub" else values.tolist()
        parts.append((name, each.dims, each.attrs.get("units"), content))
    return _digest(ascii(parts).encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def survey(source: ForcingSource) -> FileSurvey:
    """Read a whole file, and return what it holds."""
    with opened(source) as dataset:
        dates = _dates(dataset)
        fixed = fixed_part(dataset)
        surveys = {name: _survey_variable(dataset, name, dates, fixed) for name in changing(dataset)}
    variables = {name: each for name, each in surveys.items() if each.dates}
    if not variables:
        raise InputError("it has no variable with values along its axis 'time'")
    return FileSurvey(variables, fixed_digest(fixed))


def _dates(dataset: xr.Dataset) -> dict[int, int]:
    """Return the date at each position that has one. Dates that were stored as fractions are rounded."""
    index = pd.DatetimeIndex(dataset.indexes["time"]).round("s")
    twice = index[index.duplicated() & index.notna()]
    if len(twice):
        raise InputError(f"it has the time {twice[0].isoformat()} twice: keep one")
    seconds = index.to_numpy().astype("datetime64[s]").astype(np.int64)
    return {int(position): int(seconds[position]) for position in np.flatnonzero(index.notna())}


def _survey_variable(
    dataset: xr.Dataset, name: str, dates: dict[int, int], fixed: xr.Dataset
) -> VariableSurvey:
    found = []
    for first in range(0, dataset.sizes["time"], dates_at_once(dataset, name)):
        for position, values in enumerate(values_of(dataset, name, first), first):
            # A writer may have extended the axis, and not yet have written the values.
            if position in dates and not np.isnan(values).all():
                found.append((dates[position], position, values_digest(values)))
    found.sort()

    axes, attributes = description(dataset, name)
    sizes = ", ".join(f"{axis}: {dataset.sizes[axis]}" for axis in axes)
    places = {key: each.variable for key, each in fixed.coords.items() if set(each.dims) & set(axes)}
    layout = f"the axes ({sizes}), the units '{attributes.get('units', '')}'"
    if places:
        layout += f" and coordinates with the digest {fixed_digest(xr.Dataset(places))[:8]}"
    return VariableSurvey(
        layout,
        dates=[date for date, _, _ in found],
        positions=[position for _, position, _ in found],
        digests=[digest for _, _, digest in found],
    )
