"""The stations' heights above the sea, in a table of places or among the columns of their reports."""

import numpy as np
import pandas as pd

from forerun.arrays import Array
from forerun.formats.names import name_key
from forerun.formats.tables.table import ObservationTable
from forerun.units.physical import conversion, split_units

ELEVATION_HEADERS = [
    *("elevation", "elev", "altitude", "stationelevation", "stationaltitude", "masl"),
    *("elevationft", "elevft", "altitudeft", "elevationfeet", "altitudefeet"),
    *("stationheight", "stationheightmasl", "stationshoehe", "heightofstationgroundabovemeansealevel"),
]
"""Among reports only these mean a station's height. There, a plain ``height`` may be that of the waves."""

# In metres: the shore of the Dead Sea and the top of Everest, rounded outwards. A figure beyond them, such as
# −999, marks a height that is missing.
_LOWEST = -450.0
_HIGHEST = 8900.0
# The spellings of each unit that a height may have, as ``name_key`` gives them.
_UNITS = {
    "m": ("", "m", "masl", "mamsl", "mmsl", "metre", "metres", "meter", "meters", "mnn", "mnhn", "müm"),
    "ft": ("ft", "feet", "foot", "ftmsl", "ftamsl"),
    "km": ("km",),
}
_PLACE = ["station", "lat", "lon"]


def in_metres(heights: Array, units: str) -> Array:
    """Return heights in metres. One that no ground has is NaN, and so are all if the units are no length."""
    for unit, spellings in _UNITS.items():
        if name_key(units) in spellings:
            metres = heights if unit == "m" else heights * conversion(unit, "m")[0]
            return np.where((metres >= _LOWEST) & (metres <= _HIGHEST), metres, np.nan)
    return np.full(len(heights), np.nan)


def elevation_units(header: str) -> str:
    """Return the units that the header of a column of heights states, as ``elev_ft`` does."""
    name, units = split_units(header)
    return units or ("ft" if name_key(name).endswith(("ft", "feet")) else "")


def with_elevations(table: ObservationTable) -> ObservationTable:
    """Return a table whose rows have their place's ``elevation``, if one of its variables is that.

    A reader takes every column of numbers for a variable. One counts as the elevation only if most places
    have a single value of it, which the sun's elevation has not. A list of the stations counts first.
    """
    rows = table.rows
    headers = [each for each in rows["variable"].unique() if _is_elevation(str(each))]
    if not headers:
        return table
    stated = rows[rows["variable"].isin(headers) & rows["value"].notna()]
    stated = stated.drop_duplicates([*_PLACE, "value"])
    is_repeated = stated.duplicated(_PLACE, keep="last")
    varying_places = len(stated[is_repeated].drop_duplicates(_PLACE))
    newest = stated[~is_repeated]
    if 2 * varying_places >= len(newest):
        return table

    metres = np.full(len(newest), np.nan)
    for header, units in newest[["variable", "units"]].drop_duplicates().itertuples(index=False):
        own = ((newest["variable"] == header) & (newest["units"] == units)).to_numpy()
        metres[own] = in_metres(newest["value"].to_numpy()[own], units or elevation_units(header))
    of_rows = rows[_PLACE].merge(newest[_PLACE].assign(elevation=metres), how="left", on=_PLACE)
    elevations = pd.Series(of_rows["elevation"].to_numpy(), rows.index)
    if "elevation" in rows:
        elevations = rows["elevation"].where(rows["elevation"].notna(), elevations.to_numpy())
    return table.with_rows(rows.assign(elevation=elevations.to_numpy()))


def _is_elevation(header: str) -> bool:
    name, _ = split_units(header)
    return name_key(name) in ELEVATION_HEADERS
