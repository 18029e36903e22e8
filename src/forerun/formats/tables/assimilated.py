"""What the files of other assimilation systems share: long tables with errors, flags and levels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from forerun.formats.tables.kept_columns import KEPT
from forerun.formats.tables.options import TableOptions
from forerun.formats.tables.table import ObservationTable
from forerun.formats.tables.tidy import Carried, tidy
from forerun.units.physical import split_units

WORST_FLAG = 3
"""The highest quality flag of a usable report. It is DART's default, and JEDI's usual limit of PreQC."""
UNFLAGGED = "unflagged"
"""What the user names as the column of values, to have the reports whatever their flags."""

# The columns that the tidy table has whether or not they are asked for, as far as the file does.
_DESCRIBING = ("x", "y", "level", "channel", "elevation", "error", "qc")


@dataclass(frozen=True)
class SystemReports:
    """The reports in a file of DART or JEDI.

    Attributes:
        rows: A long table, with ``time``, ``station``, ``variable``, ``value`` and ``units``, and some of
            ``lat``, ``lon`` and the ``_DESCRIBING`` columns. A report at the surface has no ``level``.
        further: Whatever else the file says of each row.
        at_surface: The usual names of those variables that are observed at the surface, such as ``t2m``.
        aloft: The same for those that are observed on levels, such as ``t``. It is empty if none is known.
        notes: What was assumed or left out.
    """

    rows: pd.DataFrame
    further: pd.DataFrame
    at_surface: Mapping[str, str]
    aloft: Mapping[str, str]
    notes: list[str]


def tidy_reports(
    reports: SystemReports, options: TableOptions, carried: Carried | None, *, among_many: bool
) -> ObservationTable:
    """Return the tidy table of a file's reports, in which a flagged one has no value."""
    carried = carried or {}
    rows = reports.rows
    notes = list(reports.notes)
    if options.columns.get("value") == UNFLAGGED:
        rows = rows.rename(columns={"value": UNFLAGGED})
    elif "qc" in rows:
        is_flagged = ((rows["qc"] < 0) | (rows["qc"] > WORST_FLAG)) & rows["value"].notna()
        rows = rows.assign(value=rows["value"].mask(is_flagged))
        if is_flagged.any():
            notes.append(f"left out {is_flagged.sum()} values whose flag is not from 0 to {WORST_FLAG}")
    present = {split_units(header)[0] for header in rows.columns}
    own = {role: [role] for role in _DESCRIBING if role in present}
    if options.columns or any(key.startswith(KEPT) for key in carried):
        rows = pd.concat([rows, reports.further], axis=1)

    in_utc = replace(options, timezone="UTC", time_format=None)
    table = tidy(rows, in_utc, {**carried, **own}, among_many=among_many)
    # Where no level is asked for, a report from aloft must not pass for one at the surface.
    aloft = reports.aloft if "level" in carried else dict.fromkeys(reports.aloft, "")
    renamed = set(options.columns.values())
    meanings = {name: each for name, each in {**reports.at_surface, **aloft}.items() if name not in renamed}
    # Several platforms may observe one variable, and the user need not choose among them.
    together = [[str(name)] for name in np.unique(table.rows["variable"].to_numpy(str))]
    told = [note for note in table.reading.notes if note not in table.reading.column_notes]
    return table.with_reading(notes=[*notes, *told], column_notes=[], meanings=meanings, together=together)
