"""Hand a variable's reports to the checks of ``observing.quality``, and heed what they find.

``match`` only marks the faults of a series, since who may heed one depends on when it became known:

    training                       all of them, by ``upheld_at_sites``
    an update                      those known by the start's cut-off, by ``upheld_at_sites``
    online MOS, and earlier days   those known within the report's own hour, by ``upheld_at_once``
    scores and cycles              the same, by ``without_plain_faults``
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.observing.quality.sensors import Sensor, SensorFault
from forerun.observing.quality.series import Faults, find_faults
from forerun.observing.quality.witnesses import Witnesses
from forerun.real.forecast.heights import height_gradient
from forerun.real.forecast.places import Sites
from forerun.real.forecast.vocabulary import Quantity, usual_names
from forerun.real.matching.observed import Matched
from forerun.real.matching.rejections import REASON_OF_FAULT
from forerun.units.physical import conversion, convertible

_ONE_HOUR = np.timedelta64(1, "h")
# A wind or a humidity differs between sound stations by so many times its ordinary forecast error.
_ROUGHNESS = 2.0
# Within this share of an ordinary error from calm or saturation, a sound sensor may rest for days.
_RESTING_SHARE = 0.5
# A station is acquitted if it is off the forecast by less than this share of what it is off its neighbours.
_CONFIRMING_SHARE = 1 / 3


def sensor_of(array: xr.DataArray, quantity: Quantity) -> Sensor | None:
    """Return how a variable's sound reports behave, or None if too little is known to judge them.

    Temperatures, dew points, pressures, winds and humidities are judged. Rain, gusts, sunshine, cloud and
    unknown quantities are not: any value, run or step of theirs may be real.
    """
    if not quantity.error or quantity.kind or not quantity.names:
        return None
    if convertible(quantity.units, "K"):
        return Sensor(
            quantity.error,
            gradient=height_gradient(array),
            cools_locally=True,
            other_units=(_mending(quantity, "degC", "degF"), _mending(quantity, "degF", "degC")),
        )
    if convertible(quantity.units, "hPa"):
        return Sensor(quantity.error)
    margin = _RESTING_SHARE * quantity.error
    if convertible(quantity.units, "m/s"):
        return Sensor(_ROUGHNESS * quantity.error, is_smooth=False, resting=(-margin, margin))
    if set(quantity.names.split()) == usual_names("rh"):
        return Sensor(
            _ROUGHNESS * quantity.error, is_smooth=False, resting=(quantity.bounds[1] - margin, np.inf)
        )
    return None


def _mending(quantity: Quantity, taken: str, meant: str) -> tuple[float, float]:
    """Return the factor and the offset that mend a value whose number was ``meant`` in another unit."""
    taken_factor, taken_offset = conversion(taken, quantity.units)
    meant_factor, meant_offset = conversion(meant, quantity.units)
    factor = meant_factor / taken_factor
    return factor, meant_offset - factor * taken_offset


def witnesses_at(sites: Sites, *, located: bool) -> Witnesses:
    """Return some sites as witnesses. Unless their points are latitudes and longitudes, none has any."""
    count = len(sites.numbers)
    positions = sites.points if located else np.full((count, 2), np.nan)
    return Witnesses(positions, np.full(count, np.nan) if sites.elevations is None else sites.elevations)


def with_faults(matched: Matched, series: Matched, *, located: bool) -> Matched:
    """Return reports with their ``faults``, as found in a longer ``series`` with the same ``row`` labels."""
    assert matched.sensor is not None
    position = pd.Index(series.row).get_indexer(pd.Index(matched.row))
    if (position < 0).any():  # among more rows, a station without a name may lose its site to a nearer one
        return with_faults(matched, matched, located=located)
    witnesses = witnesses_at(series.sites, located=located)
    faults = find_faults(series.times, series.site, series.values, witnesses, matched.sensor)
    return replace(matched, faults=faults.take(position))


def upheld_at_sites(faults: Faults, site: Indices, innovations: Array) -> Indices:
    """Return each report's fault, but none where the forecast bears a station out against its neighbours.

    A lighthouse, or a valley under a foehn that was forecast, departs from its neighbours and not from the
    forecast. So a verdict that has a size s stands only if the median of (d − d̄) / s over the station's
    reports is above ⅓. The d are the innovations, and d̄ their median where no fault was found.
    """
    has_size = np.isfinite(faults.size + innovations)
    if not has_size.any():
        return faults.kind
    of_sound = innovations[(faults.kind == SensorFault.NONE) & np.isfinite(innovations)]
    common = np.median(of_sound) if len(of_sound) else 0.0
    shares = pd.Series((innovations - common)[has_size] / faults.size[has_size])
    kind = faults.kind.copy()
    is_acquitted = shares.groupby(site[has_size]).transform("median").to_numpy() <= _CONFIRMING_SHARE
    kind[np.flatnonzero(has_size)[is_acquitted]] = SensorFault.NONE
    return kind


def _known_at_once(matched: Matched) -> Indices:
    """Return each report's ``SensorFault`` if that was known by the end of its own hour, and else none."""
    faults = matched.found_faults
    return np.where(faults.known_at - matched.times < _ONE_HOUR, faults.kind, SensorFault.NONE)


def upheld_at_once(matched: Matched, rows: Indices, innovations: Array) -> Indices:
    """Return the ``SensorFault`` of some reports, judged by nothing later and by each one's own innovation.

    ``rows`` are their numbers, or −1 for none, in the shape of the ``innovations``.
    """
    kind = np.append(_known_at_once(matched), SensorFault.NONE)[rows]
    size = np.append(matched.found_faults.size, np.nan)[rows]
    return np.where(innovations / size <= _CONFIRMING_SHARE, SensorFault.NONE, kind)


def without_plain_faults(matched: Matched) -> Matched:
    """Drop the reports whose fault was known at once, and needs no forecast to confirm it.

    A station that is only far from its neighbours stays, since it may be a lighthouse. No forecast is asked,
    so that none chooses the reports by which it is scored.
    """
    for fault, reason in REASON_OF_FAULT.items():
        if fault != SensorFault.OFFSET:
            matched = matched.keep(_known_at_once(matched) != fault, reason)
    return replace(matched, faults=None)
