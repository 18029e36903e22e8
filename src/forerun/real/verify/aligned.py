"""Bring several methods' forecasts to the same starts, leads, sites and units, to be compared.

The first method's forecast is the *reference*: observations are matched to it, and the others follow it.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.errors import InputError
from forerun.formats.forecasts import as_forecasts
from forerun.formats.gridded.periods import stated_periods
from forerun.formats.tables.times import parse_time
from forerun.options import Option
from forerun.progress import quietly
from forerun.real.forecast.periods import with_periods
from forerun.real.forecast.places import Places
from forerun.real.matching.observed import Matched
from forerun.units.physical import conversion

Ensemble = xr.Dataset | xr.DataArray

# Periods whose ends differ by less than this many hours, a few seconds, differ only by rounding.
_PERIOD_ROUNDING = 1e-3


def laid_out(forecasts: Mapping[str, Ensemble]) -> dict[str, xr.Dataset]:
    """Return each method's forecasts in the usual layout, with their amounts' periods stated."""
    return {method: with_periods(as_forecasts(each)) for method, each in forecasts.items()}


def at_common_times(forecasts: Mapping[str, Ensemble], since: object = None) -> dict[str, xr.Dataset]:
    """Return each method's forecasts at the starts and leads that all have, from the start ``since`` on."""
    methods = laid_out(forecasts)
    starts = _common_values(methods, axis="init", noun="start")
    leads = _common_values(methods, axis="lead", noun="lead")
    if since is not None:
        starts = starts[starts >= parse_time(since)]
    if not len(starts):
        raise InputError(f"the forecasts have no start from {since} to score: choose an earlier one")
    return {method: each.sel(init=starts, lead=leads) for method, each in methods.items()}


def _common_values(methods: Mapping[str, xr.Dataset], *, axis: str, noun: str) -> np.ndarray:
    values = [set(each[axis].to_numpy()) for each in methods.values()]
    common = set.intersection(*values)
    if not common:
        raise InputError(f"the forecasts have no {noun} in common: 'forerun inspect FILE' lists them")
    return np.array(sorted(common))


class AlignedForecast:
    """One method's forecast of a variable, read at the sites and in the units of the reference forecast.

    Attributes:
        array: The forecast, as it was given.
        places: Its own grid or stations.
        matched: The reference's observations, with their sites located among these places.
    """

    def __init__(
        self, array: xr.DataArray, *, reference: xr.DataArray, matched: Matched, sites: pd.DataFrame
    ) -> None:
        """``matched`` are the observations of the ``reference``, and ``sites`` is their ``site_table``."""
        self.array = array
        self.places = Places.of(array)
        self.matched = matched
        self._factor, self._offset = _conversion_between(array, reference)
        if matched.periods is None:
            _require_same_periods(array, reference)
        # For each of the reference's sites, its position among this forecast's, or −1. None if all agree.
        self._own_site: Indices | None = None
        if not _are_same_places(self.places, Places.of(reference)):
            with quietly():
                own_sites, self._own_site = self.places.locate(sites)
            if not len(own_sites.numbers):
                raise InputError("the two have no observed place in common: score them one at a time")
            self.matched = replace(matched, sites=own_sites, site=self._own_site[matched.site])

    def members(self, like: Matched, starts: slice, leads: slice = slice(None)) -> Array:
        """Return ``(start, lead, member, site)`` values, NaN at the sites that this forecast lacks.

        Amounts are taken over the periods of the observations ``like``.
        """
        array = self.array.isel(init=starts, lead=leads)
        values = replace(self.matched, periods=like.periods).forecast(array)
        if self._own_site is not None:
            values = np.where(self._own_site >= 0, values[..., self._own_site], np.nan)
        if self._factor != 1 or self._offset != 0:
            values = values.astype(np.float64) * self._factor + self._offset
        return values


def _conversion_between(array: xr.DataArray, reference: xr.DataArray) -> tuple[float, float]:
    """Return the factor and the offset to the reference's units. Units that are not stated count as equal."""
    own_units = str(array.attrs.get("units", ""))
    reference_units = str(reference.attrs.get("units", ""))
    if own_units and reference_units:
        return conversion(own_units, reference_units)
    return 1.0, 0.0


def _require_same_periods(array: xr.DataArray, reference: xr.DataArray) -> None:
    """Refuse forecasts of different periods, which only an observed period could bring to a common one."""
    own_periods = stated_periods(array)
    reference_periods = stated_periods(reference)
    if own_periods is None or reference_periods is None:
        return
    if (np.abs(own_periods - reference_periods) > _PERIOD_ROUNDING).any():
        raise InputError(
            "the two cover different periods: say what a report covers, as with ",
            Option("periods", {str(reference.name): "6h"}),
        )


def _are_same_places(first: Places, second: Places) -> bool:
    return (
        first.sizes == second.sizes
        and first.stations == second.stations
        and np.array_equal(first.positions, second.positions, equal_nan=True)
    )
