"""Which of a cycle's reports go on to MOS, the update and their scores."""

import numpy as np
import pandas as pd
from pydantic import Field

from forerun.engine.settings import Settings
from forerun.formats.names import name_key
from forerun.real.cycle_reports.instruments import BiasGroups
from forerun.real.matching.model_rows import station_names
from forerun.streams import stream


class ReportSelection(Settings):
    """Some of a table's rows.

    Attributes:
        variables: Those to keep, by default all. An operator's other rows observe no forecast variable.
        bias_by: The column that names the instruments, if only the ``anchors`` among them are to be kept.
        draws: Keeps the stations whose names draw from the first number up to the second. The cycle withholds
            those with the lowest draws.
    """

    variables: list[str] = Field(default=[])
    bias_by: str | None = None
    anchors: list[str] = Field(default=[])
    draws: list[float] = Field(default=[0.0, 1.0])

    def of(self, rows: pd.DataFrame, source: str) -> pd.DataFrame:
        """Return those of some tidy rows that are kept."""
        if self.variables:
            wanted = set(map(name_key, self.variables))
            rows = rows[
                rows["variable"].isin([n for n in rows["variable"].unique() if name_key(n) in wanted])
            ]
        if self.bias_by is not None and len(rows):
            groups = BiasGroups(self.bias_by, tuple(self.anchors))
            rows = rows[groups.is_anchor(groups.values(rows, source))]
        low, high = self.draws
        if low > 0 or high < 1:
            station_of_row, names = pd.factorize(station_names(rows, ["lat", "lon"]))
            draws = np.array([stream(0, name).random() for name in names])
            rows = rows[((low <= draws) & (draws < high))[station_of_row]]
        return rows
