"""Find the starts and the leads of a dataset, by CF attributes and the usual names."""

import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from forerun.axis_names import INIT, LEAD, VALID
from forerun.errors import InputError
from forerun.formats.files import limits
from forerun.formats.gridded.axes import dims_of, find_axis
from forerun.formats.gridded.starts import as_dates, stated_starts
from forerun.formats.gridded.time_units import parse_time_units
from forerun.units import parse_duration

# The units of leads that are too short for ``parse_duration``, which counts whole seconds.
_SECONDS_IN = {
    "ns": 1e-9,
    "nanosecond": 1e-9,
    "us": 1e-6,
    "microsecond": 1e-6,
    "ms": 1e-3,
    "millisecond": 1e-3,
}
_LONGEST_FIRST_LEAD = np.timedelta64(16, "D")  # the range of a medium-range forecast
_HALF_A_SECOND = np.timedelta64(500, "ms")


@dataclass(frozen=True)
class TimeAxes:
    """A dataset's starts and leads, on its own dimensions. Each may have none, or several.

    Attributes:
        starts: As ``datetime64[ns]``.
        leads: As ``timedelta64[ns]``.
        names: The variables that hold the start, the lead and the valid time, as far as there are any.
        remark: Where the start is from, if no variable holds it.
    """

    starts: xr.Variable
    leads: xr.Variable
    names: tuple[Hashable, ...]
    remark: str = ""

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return dims_of(self.starts, self.leads)


def find_times(dataset: xr.Dataset) -> TimeAxes:
    """Return the starts and leads, from any two of start, lead and valid time, or from valid times alone."""
    init, lead, valid = _time_names(dataset)
    names = tuple(name for name in (init, lead, valid) if name is not None)
    sizes: dict[Hashable, int] = {}
    for name in names:
        sizes.update(dataset[name].sizes)
    limits.check_axes(sizes, limits.TIMES)
    limits.VALID_TIMES.check(sizes)

    if init is not None and lead is not None:
        return TimeAxes(_as_dates(dataset[init]), as_durations(dataset[lead]), names)
    if valid is None:
        for stated in stated_starts(dataset):
            if lead is not None and stated.time is not None:
                starts = xr.Variable((), stated.time.astype("datetime64[ns]"))
                return TimeAxes(starts, as_durations(dataset[lead]), names, _taken_from(stated.attribute))
        raise InputError(
            "the starts and leads were not found among "
            f"{', '.join(map(str, dataset.coords)) or 'its coordinates'}: name two of them init, lead "
            "and valid_time, or give them their CF standard names"
        )
    valid_times = _as_dates(dataset[valid])
    if lead is not None:
        leads = as_durations(dataset[lead])
        return TimeAxes(valid_times - leads, leads, names)
    if init is not None:
        starts = _as_dates(dataset[init])
        return TimeAxes(starts, valid_times - starts, names)
    start, remark = _start_of(dataset, valid, first_time=valid_times.to_numpy().min())
    starts = xr.Variable((), start.astype("datetime64[ns]"))
    return TimeAxes(starts, valid_times - starts, names, remark)


def _start_of(dataset: xr.Dataset, valid: Hashable, first_time: np.datetime64) -> tuple[np.datetime64, str]:
    """Return the start of a dataset that has only valid times, and a remark on where it is from."""
    stated = stated_starts(dataset)
    for each in stated:
        if each.time is not None and each.time <= first_time:
            return each.time, _taken_from(each.attribute)
    found = "no start was found in its coordinates or attributes"
    if stated:
        found = f"its attribute {stated[0].attribute} = {stated[0].text} is not surely its start"
    elif _has_recent_origin(dataset[valid], first_time):
        found = "its times count from an earlier one, which is not surely its start"
    return first_time, (
        f"{found}, so its first time is taken. A global attribute such as forecast_reference_time = "
        "'2024-07-01 00:00' sets the start"
    )


def _has_recent_origin(times: xr.DataArray, first_time: np.datetime64) -> bool:
    """Say whether the units of some times count from one that could be their forecast's start."""
    try:
        units = parse_time_units(str(times.encoding.get("units", "")))
        age = None if units is None else first_time.astype("datetime64[s]") - units.origin.in_utc()
    except ValueError:
        return False
    return age is not None and bool(np.timedelta64(0, "s") < age <= _LONGEST_FIRST_LEAD)


def _taken_from(attribute: str) -> str:
    return f"its start is taken from the attribute {attribute}"


def _time_names(dataset: xr.Dataset) -> tuple[Hashable | None, Hashable | None, Hashable | None]:
    """Return the names of the start, the lead and the valid time, with None for one that is absent."""
    init = find_axis(dataset, INIT)
    lead = find_axis(dataset, LEAD)
    if lead is not None and dataset[lead].dtype.kind == "M":
        lead = None  # Dates are no leads, whatever they are called.

    if init is None and "time" in dataset.variables:
        # Beside a step or a valid time, plain "time" is the start, as in cfgrib.
        time = dataset["time"]
        other_valid = find_axis(dataset, VALID, taken=["time", lead])
        beside_leads = lead is not None and set(dataset[lead].dims).isdisjoint(time.dims)
        marked_as_valid = time.attrs.get("standard_name") == VALID.standard_name
        if other_valid is not None or (beside_leads and not marked_as_valid):
            return "time", lead, other_valid
    if init is not None and init not in dataset.variables:
        init = None  # A dimension that only counts holds no dates.
    if lead is not None:  # Beside leads, dates with an unknown name may as well be the starts.
        return init, lead, find_axis(dataset, VALID, taken=[init, lead])
    return init, lead, find_valid_time(dataset, taken=[init])


def find_valid_time(dataset: xr.Dataset, taken: Collection[Hashable] = ()) -> Hashable | None:
    """Return the variable of the valid times: by CF or by its name, or else the only one that has dates."""
    name = find_axis(dataset, VALID, taken)
    if name in dataset.variables and dataset[name].dtype.kind not in "iu":
        return name
    dates = {
        other: variable
        for other, variable in dataset.variables.items()
        if variable.dtype.kind == "M" and other not in taken and not str(other).endswith(("bnds", "bounds"))
    }
    axes = [other for other, variable in dates.items() if other in dataset.dims or "axis" in variable.attrs]
    along = [other for other, variable in dates.items() if variable.ndim]
    for candidates in (axes, along):
        if len(candidates) == 1:
            return candidates[0]
    return name


def _as_dates(array: xr.DataArray) -> xr.Variable:
    """Return dates, or texts that spell them, to the nearest second."""
    spelled = as_dates(array.variable) if array.dtype.kind in "SUO" else None
    if spelled is not None and all(isinstance(each, str | bytes) for each in array.to_numpy().flat):
        return spelled
    if array.dtype.kind != "M" or array.isnull().any():
        raise InputError(
            f"'{array.name}' does not hold dates throughout: give it units such as 'hours since "
            "2024-01-01' and the standard calendar"
        )
    seconds = (array.to_numpy() + _HALF_A_SECOND).astype("datetime64[s]")
    return xr.Variable(array.dims, seconds.astype("datetime64[ns]"))


def as_durations(leads: xr.DataArray) -> xr.Variable:
    """Return leads as ``timedelta64[ns]``. Plain numbers are rounded to whole seconds."""
    if leads.dtype.kind == "m":
        return leads.variable.astype("timedelta64[ns]")
    try:
        unit_seconds = _seconds_in_unit(leads)
        seconds = np.round(leads.to_numpy().astype(np.float64) * unit_seconds).astype(np.int64)
    except ValueError:
        raise InputError(
            f"the leads in '{leads.name}' need the attribute units = 'hours', 'minutes' or 'days'"
        ) from None
    return xr.Variable(leads.dims, (seconds * np.timedelta64(1, "s")).astype("timedelta64[ns]"))


def _seconds_in_unit(leads: xr.DataArray) -> float:
    """Return the seconds in the leads' unit, which an attribute states, or a name such as ``lead_hours``."""
    units = str(leads.attrs.get("units") or "")
    in_name = re.search(r"hour|day|hr$", str(leads.name).lower())
    if in_name and not units:
        units = in_name[0]
    singular = units[:-1]
    return _SECONDS_IN.get(units) or _SECONDS_IN.get(singular) or parse_duration(f"1{units}")


def without_unwritten_times(dataset: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """Return a dataset without the steps whose time is missing, as in an unfinished run, and remarks."""
    remarks = []
    for dim, index in dataset.indexes.items():
        is_missing = index.isna() if index.dtype.kind == "M" else np.zeros(1, bool)
        if is_missing.any() and not is_missing.all():
            dataset = dataset.isel({dim: np.flatnonzero(~is_missing)})
            remarks.append(f"left out {is_missing.sum()} steps along '{dim}', which have no time")
    return dataset, remarks
