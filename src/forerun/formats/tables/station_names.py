"""Tables that only name stations, such as a list of those to exclude."""

import pandas as pd

from forerun.errors import InputError
from forerun.formats.files.addresses import Source, as_source
from forerun.formats.files.paths import naming
from forerun.formats.tables.cells import NoRowsError, read_sheet
from forerun.formats.tables.header_row import TableKind
from forerun.formats.tables.options import ROLES, TableOptions
from forerun.formats.tables.roles import as_text, assign_roles, distinct_columns, refuse_repeated
from forerun.progress import note

# The role ``variable`` would count only beside a column of values.
_HEADERS = {"station": ROLES["station"], "only": ROLES["variable"]}
_KIND = TableKind(set(ROLES["station"]), advice=("the column station",), least_width=1, reads_units=False)


def read_station_names(path: str | Source) -> list[tuple[str, str]]:
    """Return what ``as_station_names`` does, from a CSV, TSV or xlsx file. It may have only its header."""
    path = as_source(path)
    with naming(path):
        try:
            sheet = read_sheet(path, TableOptions(), _KIND, lenient=False)
        except NoRowsError:
            return []
        for line in sheet.notes:
            note(f"{path}: {line}.")
        return as_station_names(sheet.cells)


def as_station_names(frame: pd.DataFrame) -> list[tuple[str, str]]:
    """Return the distinct pairs of a ``station`` and a ``variable``, which is empty if none is given."""
    cells, repeated = distinct_columns(frame)
    roles = assign_roles(list(cells.columns), _HEADERS)
    refuse_repeated(roles, repeated)
    if "station" not in roles:
        raise InputError(f"no column is named 'station', among {', '.join(cells.columns)}: call it 'station'")
    unread = [f"'{header}'" for header in cells.columns if header not in roles.values()]
    if unread and len(cells):
        reach = "its variable" if "only" in roles else "all variables"
        note(f"The exclusions ignore {', '.join(unread)}: each row holds at all times, and for {reach}.")
    # In a table of one column, a separator at the end of a line is not known for one.
    stations = as_text(cells[roles["station"]]).str.rstrip(",;")
    variables = as_text(cells[roles["only"]]) if "only" in roles else [""] * len(cells)
    pairs = dict.fromkeys(zip(stations, variables, strict=True))
    return [(station, variable) for station, variable in pairs if station]
