"""The period that a training's reports of an amount stated, for later tables that state none.

On a dry morning, nothing in the values tells hourly amounts from totals since the start.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from forerun.formats.tables.table import ObservationTable
from forerun.options import Option
from forerun.progress import note
from forerun.real.forecast.periods import statistic
from forerun.real.matching.report_times import report_interval
from forerun.real.mos.stored import unpack_trained_mos


def stated_report_period(array: xr.DataArray, table: ObservationTable) -> float | None:
    """Return the hours that all reports of a sum state, which are infinite for totals, or else None."""
    if statistic(array) != "sum" or "period" not in table.rows:
        return None
    periods = table.rows["period"].unique()
    return float(periods[0]) if len(periods) == 1 and not np.isnan(periods[0]) else None


def with_trained_periods(
    tables: Mapping[str, ObservationTable], forecasts: xr.Dataset, trained: xr.Dataset | None
) -> dict[str, ObservationTable]:
    """Return each variable's rows, with the training's period if they state none and come as far apart."""
    result = dict(tables)
    for name, table in tables.items():
        is_stated = "period" in table.rows and table.rows["period"].notna().any()
        if is_stated or statistic(forecasts[name]) != "sum":
            continue
        mos = unpack_trained_mos(trained, forecasts[name])
        if mos is None or mos.report_period is None:
            continue
        hours = mos.report_period
        interval = report_interval(table.rows)
        if np.isinf(hours) or np.isnan(interval) or interval == hours:
            meaning = "totals since the start" if np.isinf(hours) else f"amounts of {hours:g} h"
            note(
                f"{name}: the observations state no period, and are taken as {meaning}, as in the training. "
                f"{Option('periods')} sets another."
            )
            result[name] = table.with_rows(table.rows.assign(period=hours))
    return result
