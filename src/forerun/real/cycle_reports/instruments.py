"""Which instrument made each report of a table, and which instruments have a bias to estimate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from forerun.errors import InputError, suggest
from forerun.formats.names import name_key, station_key
from forerun.formats.tables.kept_columns import KEPT, OBSERVED, as_labels, header_of
from forerun.real.cycle_reports.spellings import first_spellings

# Without a bias, the first of these columns that a table has names its instruments, for the monitor.
_USUAL_HEADERS = ("instrument", "sensor", "channel", "platform")


@dataclass(frozen=True)
class BiasGroups:
    """A bias for each value of the column ``by``, but for the ``anchors``, which are taken as unbiased."""

    by: str
    anchors: tuple[str, ...] = ()

    @classmethod
    def of(cls, bias: Mapping[str, Any]) -> "BiasGroups":
        """Return the groups of a mapping with the keys of a study's ``observing.bias``."""
        if not isinstance(bias, Mapping) or "by" not in bias or set(bias) - {"by", "anchors"}:
            raise InputError(f"bias must be such as {{'by': 'instrument', 'anchors': ['sonde']}}, not {bias}")
        anchors = bias.get("anchors", ())
        is_list = isinstance(anchors, Sequence) and not isinstance(anchors, str)
        return cls(str(bias["by"]), tuple(map(str, anchors if is_list else [anchors])))

    @property
    def carried(self) -> dict[str, list[str]]:
        """What has a table's reader keep the column."""
        return {KEPT + self.by: []}

    def values(self, rows: pd.DataFrame, source: str) -> np.ndarray:
        """Return each row's value of the column, as a text."""
        column = _column(rows, self.by)
        if column is None:
            headers = [header for header in map(header_of, rows.columns) if header]
            advice = f" {suggest(self.by, headers)}" if headers else ""
            raise InputError(
                f"{source} has no column '{self.by}', by which the biases are told apart.{advice}"
            )
        return as_labels(rows[column])

    def is_anchor(self, values: np.ndarray) -> np.ndarray:
        """Say which values of the column are anchors. They are compared as stations' names are."""
        anchors = set(map(station_key, self.anchors))
        codes, distinct = pd.factorize(values)
        return np.array([station_key(each) in anchors for each in distinct], bool)[codes]

    def require_anchors(self, rows: pd.DataFrame, source: str) -> None:
        """Refuse an anchor that is no value of the column, since its instrument would be corrected too."""
        found = set(self.values(rows, source))
        unknown = [name for name in self.anchors if station_key(name) not in set(map(station_key, found))]
        if unknown:
            raise InputError(
                f"the anchor '{unknown[0]}' is not in the column '{self.by}' of {source}. "
                f"{suggest(unknown[0], found)}"
            )


def _column(rows: pd.DataFrame, header: str) -> str | None:
    """Return what the tidy rows call a table's column, if they have it."""
    kept = [name for name in rows.columns if name_key(header_of(name) or "") == name_key(header)]
    if kept:
        return kept[0]
    return name_key(header) if name_key(header) in ("station", "variable") else None


def with_instruments(
    rows: pd.DataFrame, bias: BiasGroups | None, source: str, *, by_variable: bool
) -> pd.DataFrame:
    """Return rows with their ``instrument`` and, given a bias, with whether it is ``biased``.

    Args:
        rows: Tidy ones.
        bias: Its column names the instruments. A row whose cell is empty is of the instrument ``unnamed``.
        source: What messages call the table.
        by_variable: Whether an instrument may observe several variables. Each then counts as one of its
            own, such as ``buoy t2m``, since one bias cannot serve two units.
    """
    if bias is None:
        column = next(filter(None, (_column(rows, header) for header in _USUAL_HEADERS)), "variable")
        names = as_labels(rows[column])
    else:
        names = bias.values(rows, source)
        column = str(_column(rows, bias.by))
        rows = rows.assign(biased=~bias.is_anchor(names))
    spelled = first_spellings(pd.Series(names, rows.index, object), rows["time"]).to_numpy(object)
    if header_of(column) and (spelled != names).any():
        rows = rows.assign(**{column: spelled})  # for an operator
    names = spelled
    names = np.where(names == "", "unnamed", names)
    variables = rows["variable"].to_numpy(object)
    if by_variable:
        names = np.where((variables == OBSERVED) | (variables == names), names, names + " " + variables)
    return rows.assign(instrument=names)
