"""Find in another source the variable that the first source has, whatever its name and units."""

from dataclasses import dataclass

import xarray as xr

from forerun.errors import InputError
from forerun.formats.gridded.periods import has_periods
from forerun.formats.gridded.winds import ALONG_GRID
from forerun.progress import note, warn
from forerun.real.forecast.levels import level_of, other_level, other_surface
from forerun.real.forecast.periods import statistic
from forerun.real.forecast.quantities import quantity_of
from forerun.real.forecast.vocabulary import own_names, usual_names
from forerun.real.forecast.winds import winds_by_level
from forerun.units.physical import conversion

# The pairs of statistics that can be turned into each other. The empty text is a value at an instant. Files
# often do not say that radiation is a mean, so a mean may stand beside an instant.
_COMPARABLE = ({"sum", "mean"}, {"mean", ""})


@dataclass(frozen=True, eq=False)
class Counterpart:
    """What a source has for one variable of the first source.

    Attributes:
        arrays: The source's variable, or the two components of a wind whose speed is wanted.
        factor: A value in the first source's units is value × factor + offset. Between a sum and a mean,
            that holds for a period of one second.
        offset: See ``factor``.
    """

    arrays: tuple[xr.DataArray, ...]
    factor: float = 1.0
    offset: float = 0.0


def time_statistic(array: xr.DataArray) -> str:
    """Return ``statistic``, but nothing for a mean or an extreme whose periods are not known."""
    found = statistic(array)
    return found if found == "sum" or has_periods(array) else ""


def counterparts(name: str, first: xr.Dataset, source: xr.Dataset) -> dict[str, Counterpart]:
    """Return what the source ``name`` has for each variable of the first, and say what it lacks or adds."""
    found = {}
    used = set()
    for variable, wanted in first.data_vars.items():
        arrays = _same_variable(wanted, first, source) or _components(wanted, source)
        if not arrays:
            warn(f"{name} has no {variable} of the same level and kind, and adds nothing to it.")
            continue
        own = [str(array.name) for array in arrays]
        if own != [variable]:
            note(f"{name}: {variable} is taken from {' and '.join(own)}.")
        used.update(own)
        factor, offset = _unit_conversion(name, arrays[0], wanted)
        found[str(variable)] = Counterpart(arrays, factor, offset)

    unused = ", ".join(str(variable) for variable in source.data_vars if variable not in used)
    if not found:
        raise InputError(
            f"it has {unused}, and none is a variable of the first source "
            f"({', '.join(map(str, first.data_vars))}): give one the same name, level and kind of period"
        )
    if unused:
        note(f"{name}: left out {unused}, which the first source lacks.")
    return found


def _same_variable(wanted: xr.DataArray, first: xr.Dataset, source: xr.Dataset) -> tuple[xr.DataArray, ...]:
    """Return the source's variable of the same name, or else of the same quantity, or nothing."""
    comparable = [array for array in source.data_vars.values() if _are_comparable(wanted, array)]
    namesakes = [array for array in comparable if own_names(array)[0] == own_names(wanted)[0]]
    # A variable that has its own namesake in the first source stands for no other.
    others = [array for array in comparable if array.name not in first and _are_one_quantity(wanted, array)]
    of_one_kind = [array for array in others if statistic(array) == statistic(wanted)]
    candidates = namesakes or of_one_kind or others
    if len(candidates) > 1:
        raise InputError(
            f"{' and '.join(str(array.name) for array in candidates)} could each be the first source's "
            f"{wanted.name}: give the right one that name"
        )
    return tuple(candidates)


def _are_comparable(wanted: xr.DataArray, array: xr.DataArray) -> bool:
    """Say whether nothing shows two variables to differ: their level, their statistic or their axes."""
    if ALONG_GRID in wanted.attrs or ALONG_GRID in array.attrs:
        return False
    if other_surface(wanted) != other_surface(array):
        return False
    statistics = {statistic(wanted), statistic(array)}
    if len(statistics) > 1 and statistics not in _COMPARABLE:
        return False
    if "sum" in statistics and "" in (time_statistic(wanted), time_statistic(array)):
        return False
    if quantity_of(wanted).height and quantity_of(array).height:
        return other_level(wanted) == other_level(array)
    levels = (level_of(wanted), level_of(array))
    return levels[0] == levels[1] or not all(level.units for level in levels)


def _are_one_quantity(wanted: xr.DataArray, array: xr.DataArray) -> bool:
    """Say whether two variables have names of one known quantity, or one standard name and level."""
    names = quantity_of(wanted).names
    if names and names == quantity_of(array).names:
        return True
    standard_name = wanted.attrs.get("standard_name", "unknown")
    same_standard_name = standard_name != "unknown" and standard_name == array.attrs.get("standard_name")
    return same_standard_name and level_of(wanted) == level_of(array)


def _components(wanted: xr.DataArray, source: xr.Dataset) -> tuple[xr.DataArray, ...]:
    """Return the source's two components of the wind, if its speed on their level is wanted."""
    if usual_names("ws10").isdisjoint(own_names(wanted)):
        return ()
    height = other_level(wanted).removesuffix(" m") or "10"
    return tuple(winds_by_level(source.data_vars.values()).get(height, ()))


def _unit_conversion(name: str, array: xr.DataArray, wanted: xr.DataArray) -> tuple[float, float]:
    """Return the factor and the offset from a source's variable to the units of the first source's."""
    units = str(array.attrs.get("units", ""))
    wanted_units = str(wanted.attrs.get("units", ""))
    # A mean times a time is a sum.
    power_of_time = (time_statistic(wanted) == "sum") - (time_statistic(array) == "sum")
    if not (units and wanted_units) and not power_of_time:
        if units != wanted_units:
            warn(
                f"only one of {name} and the first source states the units of {wanted.name}, and both are "
                f"taken to be in {units or wanted_units}."
            )
        return 1.0, 0.0
    try:
        factor, offset = conversion(units, wanted_units, seconds=power_of_time)
    except InputError:
        raise InputError(
            f"its {array.name} is in '{units}', which cannot be converted to the '{wanted_units}' of the "
            f"first source's {wanted.name}: correct the attribute units"
        ) from None
    if (factor, offset) != (1, 0):
        note(f"{name}: {array.name} is converted from {units} to {wanted_units}.")
    return factor, offset
