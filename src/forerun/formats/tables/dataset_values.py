"""The values of a dataset of observations, without those that are missing or flagged, and by their level."""

from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from forerun.axis_names import GRID_X, GRID_Y, LAT, LON, STATION
from forerun.errors import InputError, some_of
from forerun.formats.files.limits import LEVELS, MAXIMUM_ROWS
from forerun.formats.gridded.axes import find_axis, is_vertical
from forerun.formats.gridded.cf import masked
from forerun.formats.gridded.flags import QualityFlag, quality_flags, without_bad_values


def on_observed_dimensions(dataset: xr.Dataset, time: Hashable | None) -> tuple[xr.Dataset, list[str]]:
    """Return the part of a dataset that makes one table, and a note on the observations that do not fit it.

    The table has the dimensions of the numeric variable with the most of them, among the variables that have
    every dimension of time; or failing those, every dimension of the variable ``time``.
    """
    time_dims = {dim for each in dataset.variables.values() if each.dtype.kind == "M" for dim in each.dims}
    numeric = {name: array.dims for name, array in dataset.items() if array.dtype.kind in "fiu"}
    if time in dataset.variables and not any(time_dims <= set(dims) for dims in numeric.values()):
        time_dims = set(dataset[time].dims)
    timed = [dims for dims in numeric.values() if time_dims <= set(dims)]
    telling = {dim for dim in dataset.dims if not time_dims or _tells_values_apart(dataset, dim)}
    usable = [dims for dims in timed if set(dims) <= telling]
    dimensions = max(usable or timed, key=len, default=())
    kept = dataset.drop_dims([name for name in dataset.dims if name not in dimensions])
    if not kept.dims or np.prod(list(kept.sizes.values()), dtype=float) > MAXIMUM_ROWS:
        raise InputError(
            f"it must hold from 1 to {MAXIMUM_ROWS:,} values of a variable, each with a time: "
            "keep only the stations and times that you need"
        )
    lost = [str(name) for name, dims in numeric.items() if name not in kept and time_dims & set(dims)]
    if not lost:
        return kept, []
    return kept, [
        f"left out {some_of(lost)}, which are not on the dimensions {', '.join(map(str, dimensions))}"
    ]


def _tells_values_apart(dataset: xr.Dataset, dim: Hashable) -> bool:
    """Say whether a dimension is one of times, places or levels, as that of a spectrum is not."""
    if dataset.sizes[dim] == 1 or is_vertical(dataset[dim]):
        return True
    of_places = [find_axis(dataset, axis) for axis in (LAT, LON, STATION)]
    if dim in of_places or dim in (*GRID_X.names, *GRID_Y.names):
        return True
    for name, variable in dataset.variables.items():
        if dim in variable.dims and (name in of_places or variable.dtype.kind in "MOSU"):
            return True
    # The user may yet name a variable along it as the stations or their positions.
    return not any(name is not None for name in of_places)


def good_values(dataset: xr.Dataset, wanted: Collection[str]) -> tuple[xr.Dataset, list[str]]:
    """Return a dataset that is NaN where a value is missing or flagged as bad, and notes on the flags.

    The flags themselves are left out, but for those that are ``wanted``.
    """
    flags = quality_flags(dataset)
    variables = {}
    counts = []
    unclear = []
    for name, array in dataset.data_vars.items():
        variables[name] = masked(array.variable).copy(deep=False)
        if name not in flags:
            continue
        values = variables[name].compute()
        variables[name] = without_bad_values(values, flags[name]).compute()
        flagged = int(values.count() - variables[name].count())
        if flagged:
            counts.append(f"{flagged:,} of {name}")
        unclear += [str(flag.name) for flag in flags[name] if _is_unclear(flag, kept=variables[name])]

    notes = []
    if counts:
        notes.append(f"left out values that are flagged as bad or suspect: {some_of(counts)}")
    if unclear:
        names = some_of(list(dict.fromkeys(unclear)))
        notes.append(f"some flags in {names} do not say whether a value is bad, and those values are kept")
    spent = {flag.name for own in flags.values() for flag in own if flag.name not in wanted}
    for name, variable in variables.items():  # Its own coordinates may tell its height.
        variable.encoding = dataset[name].encoding
    return dataset.assign(variables).drop_vars(spent), notes


def _is_unclear(flag: QualityFlag, kept: xr.Variable) -> bool:
    """Say whether a value that is kept has a flag that is not known to be good."""
    flags = flag.values.to_numpy()
    is_plain = flag.says("good", flags) & ~flag.says("unclear", flags)
    has_good_bits = any(state.mask and state.value and state.verdict == "good" for state in flag.states)
    if flags.dtype.kind in "fiub" and not has_good_bits:  # Where nothing says otherwise, zero is no flag.
        is_plain |= ((flags == 0) | np.isnan(flags)) & ~flag.says("unclear", flags)
    return bool((xr.Variable(flag.values.dims, ~is_plain) & kept.notnull()).any())


def by_level(dataset: xr.Dataset) -> xr.Dataset:
    """Return a dataset in which a variable on several heights, as on a mast, is one for each: ``ws_80m``."""
    of_places = [find_axis(dataset, axis) for axis in (LAT, LON, STATION)]
    taken = [each for name, each in dataset.variables.items() if name in of_places or each.dtype.kind == "M"]
    for dim in list(dataset.dims):
        is_free = not any(dim in variable.dims for variable in taken)
        if (
            not is_free
            or dataset.sizes[dim] == 1
            or dim not in dataset.coords
            or not is_vertical(dataset[dim])
        ):
            continue
        LEVELS.check({dim: dataset.sizes[dim]})
        units = str(dataset[dim].attrs.get("units", ""))
        variables = {}
        for name, array in dataset.data_vars.items():
            if dim not in array.dims:
                continue
            for position, level in enumerate(dataset[dim].to_numpy().tolist()):
                label = f"{level:g}" if isinstance(level, float) else str(level)
                variable = array.variable.isel({dim: position})
                variable.attrs = array.attrs | {"level": f"{label} {units}"}
                variables[f"{name}_{label}{units}"] = variable
        dataset = dataset.drop_dims([dim]).assign(variables)
    return dataset
