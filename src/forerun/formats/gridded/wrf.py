"""What WRF's output means, in the words of CF. The conventions are those of its Registry."""

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.axis_names import LEAD
from forerun.errors import some_of
from forerun.formats.gridded.axes import find_axis
from forerun.formats.gridded.lazy import lazy
from forerun.formats.gridded.periods import LeadPeriod, Periods
from forerun.formats.gridded.starts import as_dates, stated_starts
from forerun.formats.gridded.time_axes import as_durations

_PLANE = ("south_north", "west_east")
_LEVEL_DIMS = ("bottom_top", "bottom_top_stag")
_STANDARD_NAMES = {
    "T2": "air_temperature",
    "PSFC": "surface_air_pressure",
    "SWDOWN": "surface_downwelling_shortwave_flux_in_air",
}
_WINDS = (("U10", "V10"), ("U", "V"))
# The rain is the sum of these: from the grid's clouds, from deep convection and from shallow convection.
_RAIN_PARTS = ("RAINNC", "RAINC", "RAINSH")
_TOTALS = (*_RAIN_PARTS, "SNOWNC", "GRAUPELNC", "HAILNC", "ACSWDNB")
# These cover the PREC_ACC_DT minutes before each time.
_RECENT_AMOUNTS = ("PREC_ACC_NC", "PREC_ACC_C", "SNOW_ACC_NC")
_HOUR = np.timedelta64(1, "h")


def is_wrf(dataset: xr.Dataset) -> bool:
    """Say whether a dataset is WRF's output, or a part of it, and not yet in Forerun's layout."""
    has_title = "OUTPUT FROM WRF" in str(dataset.attrs.get("TITLE", ""))
    return _PLANE[0] in dataset.dims or (has_title and "forerun_format" not in dataset.attrs)


def from_wrf(dataset: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """Return WRF's output with CF's times, winds and amounts, and remarks on what was done."""
    dataset = _with_times(dataset.copy())
    dataset = _on_mass_points(dataset)
    remarks = []
    for position, units in (("XLAT", "degrees_north"), ("XLONG", "degrees_east")):
        if position in dataset.variables:
            dataset.variables[position].attrs.setdefault("units", units)
    for name, array in dataset.data_vars.items():
        if array.attrs.get("description"):
            array.attrs.setdefault("long_name", array.attrs["description"])
        if name in _STANDARD_NAMES:
            array.attrs.setdefault("standard_name", _STANDARD_NAMES[str(name)])

    # Model levels have no fixed height, and a file has hundreds of such fields.
    stacked = [dim for dim, size in dataset.sizes.items() if size > 1 and _counts_levels(dim)]
    on_levels = [str(name) for name, array in dataset.items() if set(array.dims) & set(stacked)]
    if on_levels:
        dataset = dataset.drop_dims(stacked)
        remarks.append(
            f"left out {some_of(on_levels)}, which are on the model's levels; to read one level, keep only "
            "that, as with xarray's isel(bottom_top=0)"
        )
    remarks += _turn_winds(dataset)
    remarks += _state_amounts(dataset)
    return dataset, remarks


def _counts_levels(dim: Hashable) -> bool:
    return dim in _LEVEL_DIMS or str(dim).endswith(("_stag", "_levels")) or str(dim).startswith("DIM0")


def _with_times(dataset: xr.Dataset) -> xr.Dataset:
    """Return a dataset with the coordinate ``valid_time``. Times is more exact than XTIME."""
    times = as_dates(dataset["Times"].variable) if "Times" in dataset.variables else None
    if times is None and "XTIME" in dataset.variables and dataset["XTIME"].dtype.kind == "M":
        times = dataset["XTIME"].variable.compute()
    if times is None:
        return dataset
    dataset = dataset.drop_vars(["Times", "XTIME"], errors="ignore")
    for dim in times.dims[:-1]:  # Stacking members repeats the times.
        first = times.isel({dim: 0})
        if (times == first).all():
            times = first
    if any(each.dtype.kind == "M" and each.dims == times.dims for each in dataset.variables.values()):
        return dataset
    return dataset.assign_coords(valid_time=(times.dims, times.to_numpy(), {"standard_name": "time"}))


def _on_mass_points(dataset: xr.Dataset) -> xr.Dataset:
    """Return a dataset whose staggered winds are the mean of each cell's two faces, on Arakawa's C grid."""
    for dim in _PLANE:
        staggered = f"{dim}_stag"
        if dataset.sizes.get(staggered) != dataset.sizes.get(dim, 0) + 1:
            continue
        winds = {}
        for name in ("U", "V"):
            if name in dataset and staggered in dataset[name].dims:
                faces = dataset[name].variable
                axis = faces.dims.index(staggered)
                dims = [dim if each == staggered else each for each in faces.dims]
                shape = tuple(dataset.sizes[each] for each in dims)
                winds[name] = lazy(dims, shape, faces.dtype, partial(_read_centres, faces, axis), faces.attrs)
        dataset = dataset.drop_dims(staggered).assign(winds)
    return dataset


def _read_centres(faces: xr.Variable, axis: int, key: tuple[slice, ...]) -> Array:
    before = (slice(None),) * axis
    lower = faces[(*before, slice(None, -1))]
    upper = faces[(*before, slice(1, None))]
    return np.asarray((lower[key].to_numpy() + upper[key].to_numpy()) / 2)


def _turn_winds(dataset: xr.Dataset) -> list[str]:
    """Turn the winds to east and north in place, or mark them as along the grid if its angle is not given.

    With the grid's angle α: east = u cos α − v sin α, and north = v cos α + u sin α.
    """
    remarks = []
    for u_name, v_name in _WINDS:
        present = {axis: name for axis, name in (("x", u_name), ("y", v_name)) if name in dataset}
        descriptions = " ".join(str(dataset[name].attrs) for name in present.values()).lower()
        if "ward_wind" in descriptions or "earth" in descriptions:
            continue  # They have been turned.
        if len(present) < 2 or "COSALPHA" not in dataset or "SINALPHA" not in dataset:
            for axis, name in present.items():
                dataset[name].attrs["standard_name"] = f"{axis}_wind"
            continue
        u = dataset[u_name].variable
        v = dataset[v_name].variable
        cos = dataset["COSALPHA"].variable
        sin = dataset["SINALPHA"].variable
        dataset[u_name] = _combined([_Term(1, u, cos), _Term(-1, v, sin)], standard_name="eastward_wind")
        dataset[v_name] = _combined([_Term(1, v, cos), _Term(1, u, sin)], standard_name="northward_wind")
        remarks.append(f"{u_name} and {v_name} were along the grid's axes, and are turned to east and north")
    return remarks


def _state_amounts(dataset: xr.Dataset) -> list[str]:
    """Give the amounts their emptied buckets and their periods in place, and add the whole rain."""
    remarks = []
    for name in _TOTALS:
        bucket = float(dataset.attrs.get("BUCKET_J" if name.startswith("AC") else "BUCKET_MM", -1))
        if name not in dataset or bucket <= 0:
            continue
        if f"I_{name}" in dataset:  # It counts how often the bucket was emptied.
            terms = [_Term(1, dataset[name].variable), _Term(bucket, dataset[f"I_{name}"].variable)]
            dataset[name] = _combined(terms)
            del dataset[f"I_{name}"]
        elif name in ("RAINNC", "RAINC", "ACSWDNB"):
            remarks.append(f"{name} starts again at {bucket:g}, and I_{name}, which counts that, is missing")

    parts = [name for name in _RAIN_PARTS if name in dataset]
    totals = [name for name in _TOTALS if name in dataset]
    if len(parts) > 1 and "tp" not in dataset:
        terms = [_Term(1, dataset[name].variable) for name in parts]
        dataset["tp"] = _combined(terms, standard_name="precipitation_amount", long_name="precipitation")
        dataset["tp"].attrs.pop("description", None)
        totals.append("tp")
        remarks.append(f"tp is {' + '.join(parts)}")

    leads = _lead_hours(dataset)
    recent_hours = float(dataset.attrs.get("PREC_ACC_DT", 0)) / 60
    periods = dict.fromkeys(totals, Periods({lead: LeadPeriod(0, lead) for lead in leads}))
    if recent_hours > 0:
        recent = Periods({lead: LeadPeriod(max(lead - recent_hours, 0), lead) for lead in leads})
        periods |= {name: recent for name in _RECENT_AMOUNTS if name in dataset}
    for name, own in periods.items():
        if leads and "cell_methods" not in dataset[name].attrs:
            dataset[name].attrs |= {"cell_methods": "lead: sum", **own.to_attributes()}
    return remarks


def _lead_hours(dataset: xr.Dataset) -> list[float]:
    """Return the leads in hours, or none if they differ from start to start."""
    lead = find_axis(dataset, LEAD)
    if lead in dataset.variables:
        return [float(hours) for hours in np.unique(as_durations(dataset[lead]) / _HOUR)]
    starts = [each.time for each in stated_starts(dataset) if each.time is not None]
    times = [variable for variable in dataset.variables.values() if variable.dtype.kind == "M"]
    if not starts or len(times) != 1 or times[0].ndim > 1:
        return []
    hours: list[float] = np.atleast_1d((times[0].to_numpy() - starts[0]) / _HOUR).tolist()
    return hours


class _Term(NamedTuple):
    """A number times a field, and perhaps times another that lacks some of its dimensions."""

    factor: float
    field: xr.Variable
    weight: xr.Variable | None = None


def _combined(terms: list[_Term], **attrs: str) -> xr.Variable:
    """Return the lazy sum of some terms, with the dimensions and the other attributes of the first."""
    first = terms[0].field
    return lazy(first.dims, first.shape, first.dtype, partial(_read_sum, terms), first.attrs | attrs)


def _read_sum(terms: list[_Term], key: tuple[slice, ...]) -> Array:
    dims = terms[0].field.dims
    by_dim = dict(zip(dims, key, strict=True))
    total = xr.Variable((), 0.0)
    for term in terms:
        values = term.factor * term.field.isel(by_dim, missing_dims="ignore").compute()
        if term.weight is not None:
            values = values * term.weight.isel(by_dim, missing_dims="ignore").compute()
        total = total + values
    return total.transpose(*dims).to_numpy()
