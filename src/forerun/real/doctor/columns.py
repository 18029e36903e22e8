"""A column that observes another of the forecast's variables than the one it was taken for."""

import numpy as np
import xarray as xr

from forerun.errors import InputError
from forerun.options import Option
from forerun.real.doctor.evidence import (
    gain,
    is_clearly_better,
    on_common_cases,
    rmse,
    squared_error,
    unexplained,
    value_of,
)
from forerun.real.doctor.findings import Rereading, Suspicion
from forerun.real.doctor.sample import VariableSample
from forerun.real.forecast.quantities import is_direction
from forerun.units.physical import known_unit

# Another variable must halve the squared error. It must also follow the reports' changes clearly better: a
# wind that is merely too weak is nearer to the forecast's gusts too.
_LEAST_GAIN = 0.5
_LEAST_GAIN_IN_CHANGES = 0.3
# Each variable that is tried must be read.
_MOST_TRIED = 4


def other_variables(sample: VariableSample, forecasts: xr.Dataset) -> list[Rereading]:
    """Return the variables of like units that fit a variable's reports clearly better than it does."""
    if not sample.units or not _fits_badly(sample):
        return []
    sampled = {axis: sample.array[axis].to_numpy() for axis in ("init", "lead")}
    members = slice(sample.array.sizes["member"])
    rereadings = []
    for array in _alike(sample, forecasts)[:_MOST_TRIED]:
        try:
            rival = VariableSample.of(array.sel(sampled).isel(member=members), sample.places, sample.rows)
        except InputError:  # the reports' units or periods rule that variable out
            continue
        if rival.pairs.observed.shape != sample.pairs.observed.shape:
            continue
        as_read, other = on_common_cases(sample.pairs, rival.pairs)
        changes = (as_read.anomalies(), other.anomalies())
        if not is_clearly_better(unexplained, *changes, least_gain=_LEAST_GAIN_IN_CHANGES):
            continue
        if gain(squared_error, as_read, other) < _LEAST_GAIN:
            continue
        header = str(sample.rows["variable"].iloc[0])
        suspicion = Suspicion(
            kind="column",
            variables=(sample.name,),
            claim=f"the column '{header}' holds {rival.name}",
            evidence=f"Its RMSE would be {rmse(other):.3g}, not {rmse(as_read):.3g}, in {other.count} pairs",
            remedy=f"Give {Option('columns', {rival.name: header})}",
        )
        rereadings.append(Rereading(suspicion, value_of(unexplained, other.anomalies())))
    return rereadings


def _fits_badly(sample: VariableSample) -> bool:
    """Say whether the RMSE is above an ordinary error, or above the reports' deviation."""
    pairs = sample.pairs
    if not pairs.count:
        return False
    return bool(rmse(pairs) > min(sample.quantity.error or np.inf, float(np.nanstd(pairs.observed))))


def _alike(sample: VariableSample, forecasts: xr.Dataset) -> list[xr.DataArray]:
    return [
        array
        for name, array in forecasts.data_vars.items()
        if name != sample.name
        and _spelled(str(array.attrs.get("units", ""))) == _spelled(sample.units)
        and not is_direction(array)
    ]


def _spelled(units: str) -> str:
    return known_unit(units) or units
