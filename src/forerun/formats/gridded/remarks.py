"""What a NetCDF file or a Zarr store says that is not used, and could change a number."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator

import numpy as np
import xarray as xr

from forerun.errors import some_of
from forerun.formats.gridded.decoding import MISSING_ATTRIBUTES, is_marker
from forerun.formats.gridded.periods import PERIODS, methods_over_time, statistic_of, statistic_of_cells
from forerun.formats.names import name_key
from forerun.progress import note

UNREAD = "unread"
"""The key, in a dataset's encoding, of the names of the groups and variables that were not opened."""

ZONE_ATTRIBUTES = ("timezone", "tz", "utcoffset", "timezoneoffset")
"""The attributes that may name the zone of the times, as ``name_key`` gives them."""

# Attributes that are not CF's and may be meant to change the values, with the value that would not.
_NEUTRAL_VALUES = {
    **dict.fromkeys(("scale", "scalefactor", "scalingfactor", "scaling", "slope", "multiplier", "gain"), 1),
    **dict.fromkeys(("offset", "addoffset", "intercept"), 0),
}
# These tell of a period in words of their own.
_PERIOD_ATTRIBUTES = ("accumulationperiod", "accumtime", "averagingperiod", "accumulationinterval")
_UTC = ("utc", "gmt", "z", "0", "00", "0000", "utc0", "etcutc", "utc0000")


class Remarks:
    """Tells each remark once, with the first file of which it is true."""

    def __init__(self) -> None:
        self._told: set[str] = set()

    def tell(self, source: str, remark: str) -> None:
        if remark not in self._told:
            self._told.add(remark)
            note(f"{source}: {remark}.")


def unused_statements(dataset: xr.Dataset, read: Collection[Hashable]) -> list[str]:
    """Return a remark on each kind of statement that is not used.

    Args:
        dataset: As it was opened.
        read: The variables whose values are used.
    """
    remarks = []
    unread = dataset.encoding.get(UNREAD)
    if unread:
        remarks.append(f"not read: {some_of(unread)}")
    concerned: defaultdict[str, list[str]] = defaultdict(list)
    for name in read:
        for statement in _unused_of_variable(dataset, name):
            concerned[statement].append(str(name))
    remarks += [f"{statement} of {some_of(names)} is not used" for statement, names in concerned.items()]
    for name, variable in dataset.variables.items():
        if "climatology" in variable.attrs or "climatology" in variable.encoding:
            remarks.append(f"'{name}' is a climatology's time, and is taken as an ordinary one")
    return remarks


def _unused_of_variable(dataset: xr.Dataset, name: Hashable) -> Iterator[str]:
    attrs = dataset.variables[name].attrs
    for key, value in attrs.items():
        neutral = _NEUTRAL_VALUES.get(name_key(key))
        is_scaling = neutral is not None and str(value) not in (str(neutral), str(float(neutral)))
        is_unused_marker = name_key(key) in MISSING_ATTRIBUTES and not is_marker(value)
        if is_scaling or is_unused_marker or name_key(key) in _PERIOD_ATTRIBUTES:
            yield f"the attribute {key} = {value}"

    methods = [method for method in methods_over_time(attrs) if method != "point"]
    is_of_members = "realization:" in str(attrs.get("cell_methods"))
    if len(methods) > 1 or (methods and not statistic_of(attrs)) or is_of_members:
        yield f"some of the cell_methods '{attrs['cell_methods']}'"
    elif _has_interval_alone(dataset, attrs):
        yield f"the interval in the cell_methods '{attrs['cell_methods']}'"

    for listed in str(attrs.get("ancillary_variables", "")).split():
        if listed not in dataset.variables:
            continue
        standard_name = str(dataset.variables[listed].attrs.get("standard_name", ""))
        if standard_name.endswith((" standard_error", " detection_minimum")):
            yield f"the {standard_name.split()[-1].replace('_', ' ')}"


def _has_interval_alone(dataset: xr.Dataset, attrs: dict[Hashable, object]) -> bool:
    """Say whether an interval may be meant as a period. By CF it is the spacing of the samples."""
    if not statistic_of(attrs) or "interval:" not in str(attrs.get("cell_methods")) or PERIODS in attrs:
        return False
    return not any("bounds" in {*each.attrs, *each.encoding} for each in dataset.variables.values())


def stated_zones(attrs: dict[Hashable, object]) -> dict[str, str]:
    """Return the attributes that name a zone other than UTC."""
    zones = {str(key): str(value) for key, value in attrs.items() if name_key(key) in ZONE_ATTRIBUTES}
    return {key: zone for key, zone in zones.items() if name_key(zone) not in _UTC}


def has_long_cells(hours: np.ndarray) -> bool:
    """Say whether it matters that some bounds are not used. Within ten minutes, a mean is as an instant."""
    return bool((hours > 1 / 6).any())


def remarks_on_unused_bounds(dataset: xr.Dataset) -> list[str]:
    """Return a remark on the variables that do not say what they are of their time's cells, if any."""
    silent = [
        str(name)
        for name, array in dataset.data_vars.items()
        if array.ndim
        and array.dtype.kind == "f"
        and not methods_over_time(array.attrs)
        and not statistic_of_cells(array)
    ]
    if not silent:
        return []
    return [
        f"the times' bounds are not used for {some_of(silent)}, which state no cell_methods such as "
        "'time: mean' and so are instants"
    ]
