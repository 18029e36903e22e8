"""The physical limits of those rows for an operator that observe a variable of the model as it is."""

import numpy as np
import pandas as pd

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.formats.names import name_key
from forerun.observing.quality import GROSS_ERROR
from forerun.observing.report_operator import ReportOperator, trying_states
from forerun.progress import quietly
from forerun.real.cycle_reports.operator_rows import frame_columns, reports_frame
from forerun.real.cycle_reports.variable_checks import model_quantity
from forerun.real.matching.rejections import IMPOSSIBLE, Tally
from forerun.real.matching.units import MisfitError

# So many rows and states show in which units an operator gives a variable.
_TRIED_ROWS = 20
_TRIED_STATES = 2
# A table is refused if this share of a variable's values is impossible, as a daily study's is if so many are
# far from the forecast.
_NEARLY_ALL = 0.9


def impossible_rows(operator: ReportOperator, rows: pd.DataFrame, states: Array | None) -> "pd.Series[bool]":
    """Mark the rows of the model's own variables whose values cannot be.

    An operator may give such a variable in other units than the model's. So the limits hold only if what it
    gives for some ``(sample, size)`` states is like their own values. Without states, no row is marked.
    """
    space = operator.space
    impossible = pd.Series(False, rows.index)
    if states is None:
        return impossible
    own_names = {name_key(name): name for name in space.variables}
    for variable, group in rows.groupby("variable"):
        name = own_names.get(name_key(variable))
        if name is None:
            continue
        own = states[:, space.slices[name]]
        quantity = model_quantity(space.variables[name], own, np.zeros(1))
        low, high = quantity.possible
        is_outside = (group["value"] < low) | (group["value"] > high)
        if is_outside.any():
            margin = GROSS_ERROR * quantity.error
            shown = _typical_value(operator, group[is_outside], states)
            if max(low, own.min() - margin) <= shown <= min(high, own.max() + margin):
                impossible[group.index] = is_outside
    return impossible


def _typical_value(operator: ReportOperator, rows: pd.DataFrame, states: Array) -> float:
    """Return the median of what an operator gives for the earliest of some rows, or NaN if it gives none."""
    tried = rows.sort_values(["time", "name", "value"])[:_TRIED_ROWS]
    trial = ReportOperator(operator.function, operator.space, reports_frame(frame_columns(tried)))
    try:
        with quietly(), trying_states():
            values = trial(states[:_TRIED_STATES])
    except InputError:  # The cycle tells of it.
        return np.nan
    return float(pd.Series(values.ravel()).median())


def require_possible_values(name: str, tally: Tally, source: str) -> None:
    """Refuse a table if nearly all its values of a variable are physically impossible."""
    count = tally.dropped[IMPOSSIBLE]
    if count and count >= _NEARLY_ALL * (count + tally.used):
        rejected = tally.rejections()
        typical = rejected["value"][rejected["reason"] == IMPOSSIBLE].median()
        raise MisfitError(
            f"{source}: {name} is about {typical:.4g}, which is physically impossible in the model's units. "
            "So the units differ or the values are gross errors: correct the table."
        )
