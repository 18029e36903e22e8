"""A finished study, as the report's sections read it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from forerun.store.archive import Archive
from forerun.store.results import Results
from forerun.verification.tables import Subject


@dataclass(frozen=True)
class View:
    """The stores and the tables of a study."""

    results: Results

    def _table(self, name: str) -> pd.DataFrame:
        names = dict.fromkeys(("experiment", "method", "variable", "metric"), str)
        return pd.read_csv(
            self.results.root / f"{name}.csv", dtype=names, keep_default_na=False, na_values=[""]
        )

    @cached_property
    def scores(self) -> pd.DataFrame:
        return self._table("scores")

    @cached_property
    def comparisons(self) -> pd.DataFrame:
        return self._table("comparisons")

    @cached_property
    def timings(self) -> pd.DataFrame:
        return self._table("timings")

    @cached_property
    def cases(self) -> dict[Subject, xr.Dataset]:
        return self.results.cases()

    @property
    def day(self) -> int:
        """The day of the maps."""
        settings = self.results.settings
        return int(settings["report"]["day"] or (settings["days"] + 1) // 2)

    def read(self, run: str, role: str) -> Archive:
        """Return one of a run's stores. An experiment's first run has its name."""
        return self.results.archive(run, role)

    def value(self, experiment: str, method: str, metric: str, lead_hours: float) -> float:
        """Return a score of the first variable that has it, or NaN."""
        found = rows(self.scores, experiment=experiment, method=method, metric=metric, lead_hours=lead_hours)
        return float(found["value"].iloc[0]) if len(found) else float("nan")

    def cases_of(self, experiment: str, variable: str | None = None) -> dict[str, xr.Dataset]:
        """Return the statistics of an experiment's first seed by method, by default of its first variable."""
        variable = variable or next(
            (each.variable for each in self.cases if each.experiment == experiment), None
        )
        return {
            subject.method: statistics.isel(seed=0, missing_dims="ignore")
            for subject, statistics in self.cases.items()
            if (subject.experiment, subject.variable) == (experiment, variable)
        }


def rows(table: pd.DataFrame, **values: Any) -> pd.DataFrame:
    """Return the rows that have the given values."""
    for column, value in values.items():
        table = table[table[column] == value]
    return table
