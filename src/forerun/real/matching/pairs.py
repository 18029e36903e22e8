"""Lay observations out as ``(start, lead, site)``, beside the forecasts that they verify."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices, Mask
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.periods import period_lengths, seconds
from forerun.real.matching.observed import Matched

NOT_AT_A_LEAD = "not at a time of the forecasts"
TOLERANCE = np.timedelta64(30, "m")
"""A report this near to a valid time verifies it. So every report has a lead in an hourly forecast."""

_NO_PERIOD = -1  # hours: the length of a lead at which nothing is compared, which no observation has


def valid_times(array: xr.DataArray) -> np.ndarray:
    """Return the ``(start, lead)`` times that are forecast."""
    return np.asarray(array["init"].to_numpy()[:, None] + array["lead"].to_numpy(), dtype="datetime64[ns]")


def _closest(valid: np.ndarray, times: np.ndarray) -> tuple[Indices, np.ndarray]:
    """Return the nearest of some sorted valid times to each time, the later of two, and how far off it is."""
    after = np.minimum(np.searchsorted(valid, times), len(valid) - 1)
    before = np.maximum(after - 1, 0)
    before_is_nearer = np.abs(times - valid[before]) < np.abs(times - valid[after])
    closest = np.where(before_is_nearer, before, after)
    return closest, np.abs(times - valid[closest])


def near_a_lead(array: xr.DataArray) -> Callable[[np.ndarray], Mask]:
    """Return the test of which times are within half an hour of one that is forecast."""
    valid = np.unique(valid_times(array))

    def is_near(times: np.ndarray) -> Mask:
        _, offsets = _closest(valid, times)
        return np.asarray(offsets <= TOLERANCE)

    return is_near


def _tagged(times: np.ndarray, lengths: Array) -> np.ndarray:
    """Return times that also tell the length in hours of the period that ends at each.

    One time may end several periods, as the totals from two starts do. A nanosecond is added for each second
    of the length, which tells them apart, and is too little to change which time is nearest.
    """
    return np.asarray(times + seconds(lengths).astype("timedelta64[ns]"))


def paired_rows(array: xr.DataArray, matched: Matched) -> tuple[Indices, Indices]:
    """Return which observation verifies each case. Of several, it is the one nearest to the valid time.

    Returns:
        ``rows``, the number of the observation at each ``(valid time, site)``, or −1; and ``times``, the
        number of the valid time of each ``(start, lead)``. So ``rows[times]`` is ``(start, lead, site)``.
        That can be large, and is left to the caller to form a few starts at a time.
    """
    lead_lengths = np.nan_to_num(period_lengths(matched.spans(lead_hours(array))), nan=_NO_PERIOD)
    valid, time_of_case = np.unique(_tagged(valid_times(array), lead_lengths), return_inverse=True)
    time_of_observation, offsets = _closest(valid, _tagged(matched.times, matched.lengths))
    site_count = len(matched.sites.numbers)
    # A cell is one (valid time, site), flattened. ``np.unique`` finds the first observation in each.
    cell_of_observation = time_of_observation * site_count + matched.site
    nearest_first = np.argsort(offsets, kind="stable")
    cells, first_in_cell = np.unique(cell_of_observation[nearest_first], return_index=True)
    rows = np.full(len(valid) * site_count, -1, np.int32)
    rows[cells] = nearest_first[first_in_cell]
    return rows.reshape(len(valid), site_count), time_of_case.reshape(array.shape[:2])
