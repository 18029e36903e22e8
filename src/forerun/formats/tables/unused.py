"""Name the columns that are not used, and yet could change what a value means. The others are harmless."""

import re
from collections.abc import Mapping

import pandas as pd

from forerun.errors import some_of
from forerun.formats.names import name_key
from forerun.formats.tables.elevations import ELEVATION_HEADERS
from forerun.formats.tables.time_columns import holds_dates
from forerun.units.physical import split_units

# These match the ``name_key`` of a header without its units.
_QUALIFIES_VALUES = re.compile(
    r"(pressure|model)?level|plev|depth|(sensor|measurement|instrument|anemometer)(height|depth)|heightaboveground"
    r"|statistic|stat|aggregation|cellmethods?|(accumulation|averaging)period|timeoffset"
    r"|scale|scalefactor|multiplier|(add)?offset|.+units?|uom|dst|isdst|summertime"
)
_QUALIFIES_LONG_VALUES = re.compile(rf"height|duration|period|interval|{'|'.join(ELEVATION_HEADERS)}")
# Times of something else than the row: of sunrise, of a day's extreme, or of the file's making.
_OTHER_TIME = re.compile("sun|max|min|peak|creat|updat|modif|retriev|receiv|insert|ingest", re.IGNORECASE)


def unused_columns(columns: Mapping[str, pd.Series], *, is_long: bool) -> list[str]:
    """Return notes on those of a table's columns without a role that hold times or qualify its values."""
    qualifiers = []
    times = []
    for header, cells in columns.items():
        key = name_key(split_units(header)[0])
        if _QUALIFIES_VALUES.fullmatch(key) or (is_long and _QUALIFIES_LONG_VALUES.fullmatch(key)):
            qualifiers.append(f"'{header}'")
        elif not _OTHER_TIME.search(header) and cells.dtype.kind not in "fb" and holds_dates(cells):
            times.append(f"'{header}'")
    notes = []
    if qualifiers:
        notes.append(f"nothing in {some_of(qualifiers)} is applied to the values")
    if times:
        notes.append(f"the times in {some_of(times)} are not used")
    return notes
