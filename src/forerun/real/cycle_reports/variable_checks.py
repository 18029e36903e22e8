"""Quality control of a table's reports of a model's own variables, before any cycle."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array
from forerun.formats.tables.table import ObservationTable
from forerun.models.space import Space
from forerun.observing.quality.series import MEMORY
from forerun.progress import note
from forerun.real.forecast.quantities import quantity_of
from forerun.real.forecast.vocabulary import Quantity
from forerun.real.matching.model_rows import ModelLocator, coordinates_of
from forerun.real.matching.observed import Matched
from forerun.real.matching.quality import near_climate, with_positive_error
from forerun.real.matching.rejections import Tally
from forerun.real.matching.rows import match
from forerun.real.matching.series_checks import without_plain_faults
from forerun.real.matching.units import MisfitError

# A model's ordinary error is taken as at least this share of its climate's standard deviation. The usual
# errors of quantities are those of a good weather forecast. A cycle that starts from the climate errs more.
_SHARE_OF_CLIMATE = 0.5
# A Gaussian's quartiles are so many standard deviations apart: 2 Φ⁻¹(¾).
_QUARTILES_APART = 1.349


def checked_variable(
    space: Space, name: str, table: ObservationTable, states: Array, is_climate: bool
) -> tuple[pd.DataFrame, Tally]:
    """Return one variable's usable rows, with their ``value`` in the model's units and their ``scale``.

    Args:
        space: The model's.
        name: The variable's.
        table: Its rows, from ``model_rows``.
        states: Its ``(sample, element)`` values in some states of the model.
        is_climate: Whether those sample the climate. If not, no report is judged by them.
    """
    variable = space.variables[name]
    rows = table.rows
    mean = states.mean(axis=0, dtype=np.float64)
    deviation = states.std(axis=0, dtype=np.float64)
    quantity = model_quantity(variable, states, deviation if is_climate else np.zeros(1))
    locator = ModelLocator(variable, coordinates_of(space), by_instrument="biased" in rows)
    is_biased = rows["biased"] if "biased" in rows else pd.Series(False, rows.index)

    def matched_with(members: Array) -> Matched:
        return match(as_forecast(variable, members), locator, table, limits={}, quantity=quantity)

    try:
        # These two members have the climate's mean and standard deviation.
        matched = matched_with(np.array([mean - deviation, mean + deviation])) if is_climate else None
    except MisfitError:
        if not is_biased.any():
            raise
        is_climate = False  # It may be the bias that keeps the reports from it.
        matched = None
    if matched is None:
        matched = matched_with(np.full((2, len(mean)), np.nan))
        if (rows["units"] == "").any():
            note(f"{name}: the units of the observations are taken as the model's.")

    matched = without_plain_faults(matched)
    matched = with_positive_error(matched, rows["error"][matched.row].to_numpy())
    if is_climate:
        margins = rows["error"].mask(is_biased, np.inf)
        matched = near_climate(matched, margins[matched.row].to_numpy(), states)
    matched.tally.used = len(matched.values)
    usable = rows.loc[matched.row].assign(value=matched.values, scale=matched.scale)
    if not is_climate:
        usable["scale"] = np.maximum(quantity.error, scale_of_reports(usable))
    return usable, matched.tally


def scale_of_reports(rows: pd.DataFrame) -> Array:
    """Return an ordinary forecast error for each row, where no climate of the model tells one.

    The values of its variable and instrument in the ``MEMORY`` up to its time stand for the climate. Their
    standard deviation is taken from their quartiles, which a few gross errors do not move.
    """
    scales = np.zeros(len(rows))
    keys = [name for name in ("variable", "instrument") if name in rows]
    times = rows["time"].to_numpy()
    for members in rows.groupby(keys).indices.values():
        in_time = np.asarray(members)[times[members].argsort(kind="stable")]
        recent = pd.Series(rows["value"].to_numpy()[in_time], times[in_time]).rolling(pd.Timedelta(MEMORY))
        deviation = (recent.quantile(0.75) - recent.quantile(0.25)).to_numpy() / _QUARTILES_APART
        last_of_time = np.searchsorted(times[in_time], times[in_time], side="right") - 1
        scales[in_time] = _SHARE_OF_CLIMATE * deviation[last_of_time]
    return scales


def as_forecast(variable: Space, members: Array) -> xr.DataArray:
    """Return a variable's ``(member, element)`` values as a forecast of one start and one lead."""
    return xr.DataArray(
        members[None, None],
        coords={"init": [np.datetime64(0, "ns")], "lead": [np.timedelta64(0, "ns")]},
        dims=("init", "lead", "member", "element"),
        name=variable.variable,
        attrs=dict(variable.attributes),
    )


def model_quantity(variable: Space, states: Array, deviation: Array) -> Quantity:
    """Return what is known of a model's variable, as far as its states bear that out."""
    quantity = quantity_of(as_forecast(variable, states[:1]))
    low, high = quantity.possible
    if not low <= states.min() <= states.max() <= high:
        return Quantity()  # the name is that of a quantity, but the model's values are not
    if not quantity.error:
        return quantity
    typical_deviation = float(np.mean(deviation**2)) ** 0.5
    return replace(quantity, error=max(quantity.error, _SHARE_OF_CLIMATE * typical_deviation))
