"""Read a table of real reports for a cycle, as one is read for an update.

The ``TableNetwork`` that results checks its reports and sorts them into cycles.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from forerun.errors import InputError, require, suggest
from forerun.formats.observations import as_table, read_tables
from forerun.formats.tables.options import TableOptions
from forerun.formats.tables.table import ObservationTable
from forerun.formats.user_code.python_file import function_in
from forerun.models.base import Model, observed_space
from forerun.models.frameworks.functions import in_framework
from forerun.models.space import Space
from forerun.observing.derivatives import WithAdjoint
from forerun.observing.networks import observed_variables, withheld_stations
from forerun.observing.report_operator import ReportFunction, check_arguments
from forerun.progress import note
from forerun.real.cycle_reports.instruments import BiasGroups, with_instruments
from forerun.real.cycle_reports.listed_reports import (
    operator_network,
)
from forerun.real.cycle_reports.network import TableNetwork
from forerun.real.cycle_reports.operator_rows import (
    Errors,
    in_given_spelling,
    operator_columns,
    operator_rows,
)
from forerun.real.cycle_reports.variable_rows import own_variables_rows
from forerun.real.matching.exclusions import Exclusions, with_exclusions
from forerun.real.matching.model_rows import coordinates_of, further_columns


def carried_columns(
    space: Space, error: Errors, variables: Sequence[str] | None, has_operator: bool, bias: BiasGroups | None
) -> dict[str, list[str]]:
    """Return the columns that a table's reader must carry for a cycle."""
    if has_operator:
        return operator_columns(space)
    wanted = [space.variables[name] for name in observed_variables(space, variables)]
    return further_columns(space, wanted, with_error=error is None) | (bias.carried if bias else {})


def table_network(
    space: Space | Model,
    table: str | Path | pd.DataFrame | xr.Dataset | ObservationTable,
    error: float | str | Mapping[str, float | str] | None = None,
    *,
    variables: Sequence[str] | None = None,
    withhold: float = 0.0,
    options: TableOptions | None = None,
    exclude: Exclusions = None,
    operator: ReportFunction | str | Path | None = None,
    bias: Mapping[str, Any] | None = None,
    adjoint: Callable[..., Any] | None = None,
    framework: str | None = None,
) -> TableNetwork:
    """Return real observations to cycle on. The arguments mean what the keys of ``network: table`` do.

    Args:
        space: The model, or its space.
        table: The reports: a path or a glob, a frame or a dataset.
        error: Their standard deviation, for all or by variable, such as ``1hPa``. By default the table's
            column ``error``.
        variables: Those to observe, which the table must then hold. By default all that it holds.
        withhold: The share of the stations that no analysis uses, so that they can judge it.
        options: How to read the table.
        exclude: Stations never to use: names, or a table of them.
        operator: ``observe(states, reports)``, or a Python file that defines it. It is given a frame of the
            table's rows, and returns what each member would show in each: ``(member, row)``.
        bias: Such as ``{"by": "instrument", "anchors": ["sonde"]}``. A bias is estimated for each value of
            that column, but for the anchors.
        adjoint: The operator's, as ``adjoint(states, gradients, reports)``.
        framework: ``jax`` or ``torch``, if ``operator`` is a function of that library's arrays.
    """
    if adjoint is not None:
        if operator is None:
            raise InputError("an adjoint belongs to an operator: give that too")
        operator = WithAdjoint(report_function(operator, framework), adjoint)
        framework = None  # It takes NumPy's arrays from here on.
    require(withhold=withhold, least=0, most=1)
    space = observed_space(space)
    groups = None if bias is None else BiasGroups.of(bias)
    through = None
    if operator is not None:
        through = operator_network(space, report_function(operator, framework), variables)
    carried = carried_columns(space, error, variables, through is not None, groups)
    if isinstance(table, str | Path):
        tidy = read_tables(table, options, carried=carried)
    else:
        tidy = as_table(table, options, carried)
    tidy = with_exclusions(tidy, exclude)
    # A tidy table may be a few days of a longer one, and lack a variable in that time.
    required = [] if isinstance(table, ObservationTable) else list(variables or ())

    unobserved = pd.DataFrame()
    if tidy.rows.empty:
        rows = _no_rows(space, tidy, groups)
    elif through is None:
        rows = own_variables_rows(space, tidy, error, variables, required)
    else:
        tidy = in_given_spelling(tidy, error, variables)
        absent = sorted(set(required) - set(tidy.rows["variable"]))
        if absent:
            choices = suggest(absent[0], tidy.rows["variable"].unique())
            raise InputError(f"{tidy.source} has no rows whose 'variable' is {absent[0]}. {choices}")
        rows = operator_rows(space, tidy, error, variables)
        if variables:
            unobserved = tidy.rows.loc[~tidy.rows["variable"].isin(variables), ["time", "variable"]]
            for name, count in sorted(unobserved["variable"].value_counts().items()):
                note(f"{name}: left out {count} rows, since it is not among the observed variables.")
    if len(tidy.rows) and (through is not None or groups is not None):
        by_variable = through is not None or bool(space.parts)
        rows = with_instruments(rows, groups, tidy.source, by_variable=by_variable)
    rows["withheld"] = rows["name"].isin(_withheld_names(rows, withhold))
    return TableNetwork(space, rows, tidy.reading, through, groups, unobserved)


def report_function(operator: ReportFunction | str | Path, framework: str | None = None) -> ReportFunction:
    """Return a user's ``observe(states, reports)``, which may be given as its file."""
    if isinstance(operator, str | Path):
        advice = "An operator's file defines observe(states, reports), which returns (member, row)"
        function, defined = function_in(operator, "observe", ["observe_adjoint"], advice)
        if "observe_adjoint" in defined:
            function = WithAdjoint(function, defined["observe_adjoint"])
    else:
        function = in_framework(operator, "observe", framework)
    check_arguments(function)
    return function


def _no_rows(space: Space, table: ObservationTable, bias: BiasGroups | None) -> pd.DataFrame:
    """Return the rows of an empty table, with all the columns that a cycle needs."""
    numbers = dict.fromkeys([*coordinates_of(space), "level", "error"], np.nan)
    rows = table.rows.assign(**numbers, name="", instrument="", inside=False)
    return rows if bias is None else rows.assign(biased=False)


def _withheld_names(rows: pd.DataFrame, share: float) -> list[str]:
    """Return the names of the stations to withhold: a share of those that have a value inside the grid."""
    if not share or rows.empty:
        return []
    names = np.unique(rows["name"][rows["inside"]].to_numpy(str))
    return list(names[withheld_stations(list(names), share)])
