"""What an observed variable is by its CF ``standard_name``, where a dataset states one."""

from collections import defaultdict
from typing import NamedTuple

import xarray as xr

from forerun.formats.gridded.periods import statistic_of
from forerun.formats.names import name_key
from forerun.formats.tables.table import ObservationTable
from forerun.options import Option
from forerun.progress import note
from forerun.real.forecast.levels import other_level
from forerun.real.forecast.quantities import quantity_of
from forerun.real.forecast.vocabulary import OTHER_STANDARD_NAME, own_names
from forerun.real.forecast.winds import DIRECTION_AT_10M
from forerun.units.physical import split_period, split_units


class _StatedQuantity(NamedTuple):
    """What must agree for one variable to observe another.

    Attributes:
        names: All the names of the quantity if it is a common one, and else its standard name.
        level: Empty at a station's height.
        extreme: ``maximum``, ``minimum`` or empty.
    """

    names: str
    level: str
    extreme: str

    @classmethod
    def of(cls, array: xr.DataArray) -> "_StatedQuantity":
        quantity = quantity_of(array)
        statistic = statistic_of(array.attrs)
        is_extreme = statistic in ("maximum", "minimum") and quantity.kind != "gust"
        return cls(
            names=quantity.names or name_key(array.attrs.get("standard_name", "")),
            level=other_level(array),
            extreme=statistic if is_extreme else "",
        )


def with_standard_names(table: ObservationTable, forecasts: xr.Dataset) -> ObservationTable:
    """Return a table whose variables have the meanings that their standard names give them.

    A variable with a usual name keeps it, unless its standard name says that it is something else. One with
    any other name observes what has the same standard name, level and extreme, if nothing else does.
    """
    if not table.reading.cf_attributes:
        return table
    forecast_names = {name_key(name) for name in forecasts.data_vars}
    by_quantity: defaultdict[_StatedQuantity, list[str]] = defaultdict(list)
    for name, array in forecasts.data_vars.items():
        by_quantity[_StatedQuantity.of(array)].append(name_key(name))

    meanings = {}
    found_by_name = set()
    claims: defaultdict[_StatedQuantity, list[str]] = defaultdict(list)
    for header in table.rows["variable"].unique():
        name, _ = split_units(header)
        attributes = table.reading.cf_attributes.get(header, {})
        standard_name = attributes.get("standard_name", "")
        by_name = _StatedQuantity.of(xr.DataArray(name=split_period(name)[0]))
        stated = _StatedQuantity.of(_described(name, attributes))
        if by_name.names and _contradicts(standard_name, by_name):
            note(f"'{header}' is {standard_name}, by its standard name.")
            meanings[header] = name_key(standard_name)
        elif by_name.names and stated.names and name_key(name) not in forecast_names and stated != by_name:
            # It has a plain name, and is an extreme or at another height.
            if stated in by_quantity or stated.extreme:
                meanings[header] = name_key(f"{standard_name} {stated.level} {stated.extreme}")
                claims[stated].append(header)
            else:
                note(f"'{header}' is at {stated.level}, and is taken as it is.")
                found_by_name.add(by_name)
        elif by_name.names or name_key(name) in forecast_names:
            found_by_name.add(by_name if by_name.names else stated)
        elif standard_name and name_key(name) not in _own_names_of_all(forecasts):
            claims[stated].append(header)

    for quantity, headers in claims.items():
        if quantity in found_by_name:
            continue
        observed = by_quantity.get(quantity, [])
        standard_name = table.reading.cf_attributes[headers[0]]["standard_name"]
        if len(headers) > 1 and observed:
            option = Option("columns", {"NAME": "HEADER"})
            note(f"{' and '.join(headers)} are each {standard_name}: choose one with {option}.")
        elif len(observed) == 1:
            meanings[headers[0]] = observed[0]
        elif len(headers) == 1 and not quantity.extreme:  # A wind may still be derived from it.
            meanings[headers[0]] = name_key(standard_name + quantity.level)
    return table.with_reading(meanings=meanings | table.reading.meanings)


def _described(name: str, attributes: dict[str, str]) -> xr.DataArray:
    """Return an empty variable that is known by its standard name, and whose own name may tell its level."""
    long_name = f"{name} {attributes.get('long_name', '')}"
    return xr.DataArray(name=attributes.get("standard_name", ""), attrs=attributes | {"long_name": long_name})


def _contradicts(standard_name: str, by_name: _StatedQuantity) -> bool:
    """Say whether a standard name is that of another quantity than the one that a usual name means."""
    stated = quantity_of(xr.DataArray(name=standard_name))
    if stated.names:
        return stated.names != by_name.names
    return bool(OTHER_STANDARD_NAME.search(standard_name))


def _own_names_of_all(forecasts: xr.Dataset) -> set[str]:
    """Return the names by which a header is found as it is: the forecasts' own, and a wind direction's."""
    return {name for array in forecasts.data_vars.values() for name in own_names(array)} | {*DIRECTION_AT_10M}
