"""A user's function of the states and of a table's reports, as an observation operator."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property
from inspect import signature
from itertools import islice
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np

from forerun.arrays import Array, Mask
from forerun.errors import InputError
from forerun.models.calling import arguments_of, call, handed, numbers
from forerun.models.space import Space
from forerun.observing.derivatives import Differentiable, JacobianMatrix, estimated_derivative
from forerun.observing.operators import NOT_LINEAR, Interpolation, Leading, LinearizedFunction, Operator
from forerun.progress import warn

if TYPE_CHECKING:
    import pandas as pd

ReportFunction = Callable[[Any, "pd.DataFrame"], Any]
"""``observe(states, reports)``, which returns ``(member, row)`` values."""


_IS_TRIAL = ContextVar("is_trial", default=False)
# If an operator fails on more than this share of a cycle's rows, the fault is likely its own.
_MOST_FAILING = 0.1
# A run warns of so many rows on which it fails.
_MOST_WARNINGS = 3


@contextmanager
def trying_states() -> Iterator[None]:
    """Within this context a report without a value is no fault: the state is a trial, and will be dropped."""
    token = _IS_TRIAL.set(True)
    try:
        yield
    finally:
        _IS_TRIAL.reset(token)


def check_arguments(observe: ReportFunction) -> None:
    """Refuse a function that is not ``observe(states, reports)``."""
    if "time" in arguments_of(observe):
        raise InputError("observe is not given a 'time', since each report has its own: use reports['time']")
    try:
        signature(observe).bind("states", "reports")
    except TypeError:
        raise InputError("the operator of a table must be a function observe(states, reports)") from None
    except ValueError:  # a compiled function may not tell its arguments
        pass


@dataclass(frozen=True, eq=False)
class ReportOperator:
    """The values that a user's function gives for some reports. Each must depend on its own row alone.

    Attributes:
        function: Takes the states as a model's ``step`` does, and a frame of reports.
        space: The model's own. Any estimated parameters that follow it in a state are not handed over.
        reports: The rows that are observed, labelled by their positions among the cycle's.
        chosen_from: All of the cycle's rows, if those are only some of them.
        warned: Holds the warnings about missing values that were given. The operators of a run share it.
    """

    function: ReportFunction
    space: Space
    reports: "pd.DataFrame"
    chosen_from: "pd.DataFrame | None" = None
    warned: list[str] = field(default_factory=list)

    linear = False

    def __call__(self, states: Array) -> Array:
        shape = (*states.shape[:-1], len(self.reports))
        if not len(self.reports):
            return np.zeros(shape)
        values = self._values(states.reshape(-1, states.shape[-1])[:, : self.space.size])
        self._tell_of_gaps(np.isfinite(values))
        return values.reshape(shape)

    def _values(self, own: Array) -> Array:
        """Return the ``(member, row)`` values of the model's own states."""
        try:
            result = self._call(own, self.reports)
        except InputError as error:
            return self._without_failing_rows(own, error)
        return self._checked(result, len(own), len(self.reports))

    def _call(self, own: Array, reports: "pd.DataFrame") -> Any:
        members = handed(self.space, self.space.clip(own.astype(np.float64)))
        return call(self.function, "observe", members, reports.reset_index(drop=True).copy())

    def _failures(self, own: Array, reports: "pd.DataFrame") -> Iterator[tuple[int, InputError]]:
        """Find by bisection each row on which the function fails, and yield its label with the error."""
        try:
            self._call(own, reports)
        except InputError as error:
            half = len(reports) // 2
            if half:
                yield from self._failures(own, reports.iloc[:half])
                yield from self._failures(own, reports.iloc[half:])
            else:
                yield reports.index[0], error

    def _without_failing_rows(self, own: Array, error: InputError) -> Array:
        """Return the values with NaN for the rows on which the function fails, if a cycle has few such."""
        whole = self.reports if self.chosen_from is None else self.chosen_from
        most = min(ceil(_MOST_FAILING * len(whole)), len(whole) - 1)
        failures = dict(islice(self._failures(own, whole), most + 1))
        if not failures:
            raise error
        if len(failures) > most:
            label, first = next(iter(failures.items()))
            raise InputError(
                f"{str(first).rstrip('.')}. It fails on at least {len(failures)} of the cycle's "
                f"{len(whole)} reports, such as that with {_in_words(whole.iloc[label])}"
            ) from error
        for label, failure in failures.items():
            warning = f"the report with {_in_words(whole.iloc[label])} is left out, since {failure}"
            if warning not in self.warned and len(self.warned) < _MOST_WARNINGS:
                self.warned.append(warning)
                warn(warning)
        works = ~self.reports.index.isin(list(failures))
        values = np.full((len(own), len(works)), np.nan)
        if works.any():
            values[:, works] = self._checked(self._call(own, self.reports[works]), len(own), int(works.sum()))
        return values

    @staticmethod
    def _checked(result: Any, members: int, rows: int) -> Array:
        values = numbers(result, "observe")
        if values.shape != (members, rows):
            raise InputError(
                f"observe was given {members} members and {rows} reports, and returned the "
                f"shape {values.shape}: it must return (member, row), with a value for each row of reports"
            )
        return values

    @cached_property
    def _probed(self) -> dict[int | None, JacobianMatrix]:
        return {}

    def linearized(self, state: Array) -> Operator:
        count = len(self.reports)
        if not count:
            return Interpolation.at(np.arange(0), len(state))
        own = state[: self.space.size]
        clipped = self.space.clip(own.astype(np.float64))
        if isinstance(self.function, Differentiable):
            derivative = self.function.derivative(
                self.space, clipped, self.reports.reset_index(drop=True).copy()
            )
        else:
            derivative = estimated_derivative(self._values, self.space, clipped, self._probed, None)
        operator = LinearizedFunction(derivative, count, np.arange(count), clipped == own)
        return operator if len(own) == len(state) else Leading(operator, len(own), len(state))

    def _tell_of_gaps(self, is_number: Mask) -> None:
        """Warn that a report without a value is left out. If several reports have none at all, stop."""
        if is_number.all() or _IS_TRIAL.get():
            return
        row = _in_words(self.reports.iloc[int(is_number.all(axis=0).argmin())])
        if self.chosen_from is None and len(self.reports) > 1 and not is_number.any():
            raise InputError(
                f"observe returned NaN or infinity for every member and all {len(self.reports)} reports, "
                f"such as that with {row}: it must return numbers"
            )
        if not self.warned:
            self.warned.append(
                f"observe returned NaN or infinity for some reports, such as that with {row}. They are left "
                "out, and counted as missing."
            )
            warn(self.warned[0])

    def adjoint(self, values: Array) -> Array:
        raise InputError(NOT_LINEAR)

    def select(self, keep: Mask) -> "ReportOperator":
        whole = self.reports if self.chosen_from is None else self.chosen_from
        return replace(self, reports=self.reports[keep], chosen_from=whole)


def _in_words(report: "pd.Series[Any]") -> str:
    """Return a report's cells that are not empty, with their headers."""
    return ", ".join(f"{header}={cell}" for header, cell in report.dropna().items() if cell != "")
