"""Latitudes and longitudes as people write them, to decimal degrees north and east.

The hemisphere may stand in the header (``Longitude (°W)``), in each cell (``90.5W``, ``40°30'N``) or in a
column of its own.
"""

import re
from collections.abc import Collection
from functools import cache

import numpy as np
import pandas as pd

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.formats.names import name_key
from forerun.formats.tables.numbers import NumberFormat, ParsedNumbers
from forerun.formats.tables.roles import as_text
from forerun.options import Option

_SIGNS = {
    "lat": {"n": 1, "north": 1, "s": -1, "south": -1},
    "lon": {"e": 1, "east": 1, "w": -1, "west": -1},
}
_DEGREES = ("", "deg", "degree", "degrees", "decimaldegrees", "dd")
_RADIANS = ("rad", "radian", "radians")
# Without this, a header's ``name_key`` is its units, such as ``degreeswest``, or ``positivenorth``.
_NAME = re.compile(r"(?:latitude|longitude|lat|long?|lng)(?:in)?")
_DIRECTION = re.compile(
    rf"(?:{'|'.join(_DEGREES)})(?:positive)?(?P<direction>north|south|east|west|[nsew])(?:ward)?(?:positive)?"
)
# As in lat_s, °S or degS, but not in lats or degrees.
_SOUTH_BY_LETTER = re.compile(r"(?<![A-Za-z])[Ss](?![A-Za-z])|(?<=[a-z])S(?![A-Za-z])")
_PART = r"\d+(?:[.,]\d+)?"
_ANGLE = re.compile(
    rf"(?P<before>[nsew])? ?(?P<minus>-)?(?P<degrees>{_PART})"
    rf"(?:(?: ?[°º] ?|[ :d-])(?P<minutes>{_PART})(?:(?: ?['′’] ?|[ :-])(?P<seconds>{_PART}))?)?"
    r"[ °º'′’\"″”]*(?P<after>north|south|east|west|[nsew])?"
)
_HEMISPHERE_HEADER = re.compile(r"^hem|hemi|^(ns|ew|we)(ind.*)?$|^(lat|lon)(?!.*(flag|qc))|^column\d")
# As in lon (DD.MM), lat (DDMMSS) or lat (deg min).
_SPEAKS_OF_MINUTES = re.compile(r"d[\W_]?mm|\bdms?\b|\bddm\b|min(ute)?s?\b", re.IGNORECASE)
_SEPARATE_MINUTES = re.compile(r"\d[°º :d-]+\d")
_SAMPLED_CELLS = 20
_SIXTY = 60  # minutes in a degree, and seconds in a minute


def position_units(axis: str) -> set[str]:
    """Return the ``name_key`` of all the units that ``lat`` or ``lon`` may state, such as ``degreeswest``."""
    return {degrees + direction for degrees in _DEGREES for direction in ("", *_SIGNS[axis])} | {*_RADIANS}


def hemisphere_column(frame: pd.DataFrame, axis: str, taken: Collection[str]) -> str | None:
    """Return the header of the column that has N and S for ``lat``, or E and W for ``lon``."""
    for header in frame.columns:
        if header not in taken and _HEMISPHERE_HEADER.search(name_key(header)):
            sample = set(as_text(frame[header].head(_SAMPLED_CELLS))) - {""}
            if sample and all(_sign_of(text, axis) for text in sample):
                return str(header)
    return None


def read_degrees(
    cells: pd.Series,
    axis: str,
    number_format: NumberFormat,
    *,
    lenient: bool,
    hemispheres: pd.Series | None = None,
    units: str | None = None,
) -> ParsedNumbers:
    """Return a column of ``lat`` or ``lon`` in decimal degrees north or east.

    Args:
        cells: Numbers or texts, named by their header.
        axis: ``lat`` or ``lon``.
        number_format: The table's.
        lenient: Whether a few cells that cannot be read are left out. Else they are an error.
        hemispheres: The table's column of those, if it has one.
        units: The user's, which count in place of the header's.
    """
    if units is not None and name_key(units) not in position_units(axis):
        choices = "degrees_north, degrees_south" if axis == "lat" else "degrees_east, degrees_west"
        raise InputError(Option("units", {axis: units}), f" is not known: give {choices} or radians")
    if units is None:
        _refuse_packed_minutes(cells)
    cells, signs = _as_decimal(cells, axis, number_format)
    values, notes = number_format.parse_leniently(cells) if lenient else (number_format.parse(cells), [])
    if hemispheres is not None:
        of_column: Array = as_text(hemispheres).map(lambda text: _sign_of(text, axis)).to_numpy(float)
        signs = np.asarray(of_column if signs is None else np.where(signs == 0, of_column, signs), float)

    stated = str(cells.name if units is None else units)
    if _NAME.sub("", name_key(stated), count=1) in _RADIANS:
        values = np.degrees(values)
    unsigned = values
    if _counts_backwards(stated, axis):
        # Many write −90 under "degrees west", and mean what the sign says.
        is_signed_too = units is None and not (values > 0).any()
        if is_signed_too:
            notes = [*notes, f"the negative values of '{cells.name}' are taken to have their sign already"]
        else:
            values = -values
    if signs is not None:
        values = np.select([signs > 0, signs < 0], [unsigned, -np.abs(unsigned)], values)
    return ParsedNumbers(values, notes)


def _refuse_packed_minutes(cells: pd.Series) -> None:
    """Refuse a column whose header speaks of minutes, if no cell sets them apart from the degrees."""
    if not _SPEAKS_OF_MINUTES.search(str(cells.name)):
        return
    texts = [text for text in as_text(cells).unique() if text]
    if texts and not any(map(_SEPARATE_MINUTES.search, texts)):
        raise InputError(
            f"'{cells.name}' may have degrees and minutes in one number, such as '{texts[0]}': write them as "
            "in 52°30', or as decimal degrees under a header without minutes"
        )


def _counts_backwards(stated: str, axis: str) -> bool:
    """Say whether a header, or some units, are in degrees south or west."""
    found = _DIRECTION.fullmatch(_NAME.sub("", name_key(stated), count=1))
    if found is None:
        return False
    is_plural = found["direction"] == "s" and not _SOUTH_BY_LETTER.search(stated)
    return not is_plural and _SIGNS[axis].get(found["direction"]) == -1


@cache
def _sign_of(hemisphere: str, axis: str) -> int:
    """Return the sign that a cell such as ``W``, ``south`` or ``SW`` gives an axis, or 0 for none."""
    text = hemisphere.lower()
    if re.fullmatch("[ns][ew]", text):
        text = text[0] if axis == "lat" else text[1]
    return _SIGNS[axis].get(text, 0)


def _as_decimal(cells: pd.Series, axis: str, number_format: NumberFormat) -> tuple[pd.Series, Array | None]:
    """Return cells in which ``40°30'S`` is ``40.5``, and the sign of each one's hemisphere, or 0 for none."""
    if pd.api.types.is_numeric_dtype(cells):
        return cells, None
    codes, distinct = pd.factorize(cells)
    texts = np.array(distinct, object)
    signs = np.zeros(len(texts))
    is_changed = False
    for number, text in enumerate(texts):
        angle = None if re.fullmatch(r"[-+\d.,]*", text) and text.rfind("-") <= 0 else _angle(text, axis)
        if angle is not None:
            degrees, signs[number] = angle
            has_comma = number_format.decimal == "," or (number_format.table_marks == {","})
            texts[number] = f"{degrees:.12f}".replace(".", "," if has_comma else ".")
            is_changed = True
    if not is_changed:
        return cells, None
    return pd.Series(texts[codes], cells.index, object, name=cells.name), signs[codes]


def _angle(text: str, axis: str) -> tuple[float, int] | None:
    """Return the degrees in a cell and the sign of its hemisphere, or None if it is no angle of this axis."""
    found = _ANGLE.fullmatch(" ".join(text.lower().replace("\N{MINUS SIGN}", "-").split()))
    if found is None:
        return None
    hemisphere = found["before"] or found["after"]
    parts = [float((found[name] or "0").replace(",", ".")) for name in ("degrees", "minutes", "seconds")]
    degrees, minutes, seconds = parts
    if max(minutes, seconds) >= _SIXTY or (hemisphere and hemisphere not in _SIGNS[axis]):
        return None
    size = degrees + minutes / _SIXTY + seconds / _SIXTY**2
    sign = _SIGNS[axis].get(hemisphere, 0)
    if found["minus"] and sign == 1:  # as in -90 E
        return size, -1
    return -size if found["minus"] else size, sign
