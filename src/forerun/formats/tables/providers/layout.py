"""A table with what its provider's layout tells of it."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from forerun.formats.tables.titles import Titles


class Column(NamedTuple):
    """What a provider's column holds.

    Attributes:
        meaning: A usual name, such as ``t2m``. If empty, the column is none of the usual variables, whatever
            its header suggests. If None, it is known by its header.
        units: Such as ``0.1 degC``. If empty, the units in the header are used.
        period: The hours that a value covers, or NaN for an instant.
        delay: The hours from the row's time to the end of that period.
    """

    meaning: str | None = None
    units: str = ""
    period: float = math.nan
    delay: float = 0.0


@dataclass
class ProviderLayout:
    """A table of texts, with what its provider's description adds to it.

    Attributes:
        cells: The table. A decoder may change, add and drop columns.
        titles: The rows above its header.
        remarks: By line, the comments and footers below its header.
        provider: The provider's name, or nothing if the layout is not known.
        columns: By header, what the columns hold. The others are read as in any table.
        roles: Headers by role, where the usual ones would not find them. ``options.ROLES`` lists the roles.
        standard_time: Whether the times are local, and without summer time.
        timezone: That of the times, if the layout or the titles give it.
        understood: The headers of the flags that the layout has dealt with.
        notes: What was assumed or left out, for the user.
    """

    cells: pd.DataFrame
    titles: Titles = field(default_factory=list)
    remarks: dict[int, str] = field(default_factory=dict)
    provider: str = ""
    columns: dict[str, Column] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)
    standard_time: bool = False
    timezone: str | None = None
    understood: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)

    def column_or_blanks(self, header: str) -> pd.Series:
        """Return a column, or empty texts if the table lacks it."""
        if header in self.cells:
            return self.cells[header]
        return pd.Series("", self.cells.index)
