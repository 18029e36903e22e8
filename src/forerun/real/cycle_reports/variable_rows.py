"""The rows of a table that observe a model's own variables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from forerun.errors import InputError
from forerun.formats.tables.table import ObservationTable
from forerun.models.space import Space
from forerun.observing.networks import observed_variables
from forerun.options import Option
from forerun.real.cycle_reports.operator_rows import Errors
from forerun.real.cycle_reports.variable_checks import as_forecast
from forerun.real.matching.columns import variable_rows
from forerun.real.matching.model_rows import model_rows


def own_variables_rows(
    space: Space, table: ObservationTable, error: Errors, variables: Sequence[str] | None, required: list[str]
) -> pd.DataFrame:
    """Return the rows that observe some of the model's variables, by default any."""
    wanted = observed_variables(space, variables)
    # Every variable is looked for, so that the column of an unobserved one is not taken for another's.
    stand_ins = {name: as_forecast(each, np.zeros((1, 2))) for name, each in space.variables.items()}
    found = variable_rows(xr.Dataset(stand_ins), table)
    absent = [name for name in required if name not in found]
    if absent:
        raise InputError(
            f"{table.source} has no reports of {absent[0]}: name their column, as in ",
            Option("columns", {absent[0]: "HEADER"}),
        )
    parts = [model_rows(space, space.variables[name], found[name], error) for name in wanted if name in found]
    if not parts:
        raise InputError(f"{table.source} has no reports of {', '.join(wanted)}")
    return pd.concat(parts, ignore_index=True)
