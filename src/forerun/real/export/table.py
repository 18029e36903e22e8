"""Products as a table, with a row for each start, lead, place and variable."""

from collections.abc import Iterator, Sequence
from datetime import tzinfo

import numpy as np
import pandas as pd
import xarray as xr

from forerun.formats.names import position_name
from forerun.real.export.statistics import LazyArray, Product, in_blocks
from forerun.real.forecast.blocks import slices
from forerun.real.forecast.places import Places
from forerun.real.forecast.windows import local_times
from forerun.real.verify.site_names import station_names

# So many rows are built at once. More take more memory, and fewer take more calls of pandas.
_ROWS_AT_ONCE = 200_000
# A grid's positions are written to about a metre.
_POSITION_DECIMALS = 5


def table_parts(
    products: Sequence[Product], values: Sequence[LazyArray], zone: tzinfo | None = None
) -> Iterator[pd.DataFrame]:
    """Yield the table some rows at a time, in the order of start, lead, place and variable.

    Each statistic is a column, which is empty in the rows of the variables that lack it. A variable has
    rows only at its own times. With a ``zone``, times are text with their offset.
    """
    forecast = products[0].array
    places = Places.of(forecast)
    names = np.array(place_names(forecast, places), object)
    variable_names = np.array([str(product.array.name) for product in products], object)
    statistic_names = _statistic_columns(products)
    is_given = np.stack([product.is_given for product in products], axis=-1)
    period_starts = None
    if any(product.derived for product in products):
        period_starts = np.stack([product.period_starts for product in products], axis=-1)
    for starts, leads, fields in in_blocks(values):
        block_starts = forecast["init"].to_numpy()[starts]
        block_leads = forecast["lead"].to_numpy()[leads]
        flat_fields = [field.reshape(*field.shape[:3], -1) for field in fields]
        shape = (len(block_starts), len(block_leads), len(names), len(products))
        for rows in slices(int(np.prod(shape)), _ROWS_AT_ONCE):
            start, lead, place, variable = np.unravel_index(np.arange(rows.start, rows.stop), shape)
            columns = {
                "init": block_starts[start],
                "lead_hours": block_leads[lead] / np.timedelta64(1, "h"),
                "time": block_starts[start] + block_leads[lead],
                "station": names[place],
                "variable": variable_names[variable],
            }
            for name in statistic_names:
                columns[name] = np.full(len(start), np.nan, np.float32)
            for number, product in enumerate(products):
                own = variable == number
                for statistic, name in enumerate(product.names):
                    columns[name][own] = flat_fields[number][start[own], lead[own], statistic, place[own]]
            if places.is_grid:
                columns["lat"], columns["lon"] = places.positions[place].round(_POSITION_DECIMALS).T
            if period_starts is not None:
                columns["period_start"] = period_starts[starts, leads][start, lead, variable]
            if zone is not None:
                for name in columns.keys() & {"init", "time", "period_start"}:
                    columns[name] = local_times(columns[name], zone, " ")
            yield pd.DataFrame(columns)[is_given[starts, leads][start, lead, variable]]


def place_names(forecast: xr.DataArray, places: Places) -> list[str]:
    """Return the stations' names or, if the forecast has none, names made from the positions."""
    if "station" in forecast.coords:
        return station_names(forecast)
    if places.stations and not places.located:
        return list(places.stations)
    return [position_name(lat, lon) for lat, lon in places.positions.tolist()]


def _statistic_columns(products: Sequence[Product]) -> list[str]:
    """Return the name of every statistic once: the quantiles, and then the probabilities."""
    quantiles = [name for product in products for name in product.quantile_names]
    probabilities = [name for product in products for name in product.probability_names]
    return list(dict.fromkeys([*quantiles, *probabilities]))
