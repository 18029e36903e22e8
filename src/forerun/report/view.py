"""A finished study, as the report's sections read it."""

from collections.abc import Collection
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array
from forerun.models.space import Space
from forerun.report.words import METRICS, Names, Span, labelled, swept_in_words, units_of
from forerun.store.archive import Archive
from forerun.store.blocks import Series
from forerun.store.layout import flat
from forerun.store.results import Results
from forerun.verification.tables import Subject


class View:
    """The stores and the tables of a study."""

    def __init__(self, results: Results) -> None:
        names = dict.fromkeys(("experiment", "method", "variable", "metric"), str)
        self.results = results
        settings = results.settings
        self.scores, self.comparisons, self.timings = (
            pd.read_csv(results.root / f"{name}.csv", dtype=names, keep_default_na=False, na_values=[""])
            for name in ("scores", "comparisons", "timings")
        )
        cycles = (stores.get("cycle") for stores in results.runs.values())
        self.last_day = max((each.last for each in cycles if isinstance(each, Series)), default=0)
        self.day: int = settings["report"].get("day") or (self.last_day + 1) // 2  # of the maps
        self.units: dict[str, str] = {}  # by variable

    def of_experiments(self, names: Collection[str]) -> "View":
        """Return the view that has only some experiments' scores and cases."""
        view = copy(self)
        view.scores = self.scores[self.scores["experiment"].isin(names)]
        view.comparisons = self.comparisons[self.comparisons["experiment"].isin(names)]
        view.cases = {subject: each for subject, each in self.cases.items() if subject.experiment in names}
        return view

    @cached_property
    def name(self) -> Names:
        """Called with a method, an experiment or a metric, it returns that in words."""
        used = [*self.scores["method"].unique(), *self.timings["method"].unique(), *self.results.experiments]
        settings = self.results.settings
        swept = {
            name: swept_in_words(name, each["values"]) for name, each in settings.get("swept", {}).items()
        }
        return Names(swept | (settings["report"].get("names") or {}), used)

    def unit(self, metric: str, variable: str) -> str:
        """Return the units of a score."""
        return units_of(metric, self.units.get(variable, ""))

    def label(self, metric: str, variable: str, exponent: int = 0) -> str:
        """Return a score's name with its units, and the power of ten that its values are divided by."""
        return labelled(METRICS.get(metric, [metric])[0], self.unit(metric, variable), exponent)

    @cached_property
    def cases(self) -> dict[Subject, xr.Dataset]:
        return self.results.cases()

    def read(self, run: str, role: str) -> Archive:
        """Return one of a run's stores. An experiment's first run has its name."""
        return self.results.archive(run, role)

    def climate(self, run: str, space: Space) -> Array:
        """Return the ``(sample, size)`` states of a run's climatology."""
        return np.nan_to_num(flat(self.read(run, "climatology").open(), space.variable, space))

    def value(self, experiment: str, method: str, metric: str, lead_hours: float) -> float:
        """Return a score of the first variable that has it, or NaN."""
        found = rows(self.scores, experiment=experiment, method=method, metric=metric, lead_hours=lead_hours)
        return float(found["value"].iloc[0]) if len(found) else float("nan")

    def scores_of(self, experiment: str) -> pd.DataFrame:
        """Return the scores of an experiment's first variable."""
        own = rows(self.scores, experiment=experiment)
        return rows(own, variable=own["variable"].iloc[0]) if len(own) else own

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


def records(table: pd.DataFrame, **values: Any) -> list[dict[Any, Any]]:
    """Return those rows as cells by column, with their ``lead`` and 95% ``interval`` in words."""
    found = rows(table, **values).to_dict("records")
    return [
        row | {"lead": f"{row['lead_hours']:g} h", "interval": span(row["ci_low"], row["ci_high"])}
        for row in found
    ]


def span(low: float, high: float) -> str:
    """Return a range in words."""
    return Span(low, high)
