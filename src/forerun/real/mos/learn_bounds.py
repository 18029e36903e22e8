"""Find a variable's bounds in its archive, and the form of the distribution that MOS is to fit within them.

Wind farms of 12 and 200 MW behave alike only as shares of their capacities. So where stations differ in size,
MOS is given each one's values divided by its size: its maximum if it has one, or else its largest value.
"""

from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array, Indices
from forerun.errors import InputError
from forerun.formats.tables.table import ObservationTable
from forerun.mos.ensemble.distribution import Distribution
from forerun.mos.ensemble.emos import is_night
from forerun.options import Option
from forerun.progress import warn
from forerun.real.forecast.history import is_target
from forerun.real.forecast.quantities import is_output
from forerun.real.matching.archive import Paired
from forerun.real.mos.bounds import GivenBounds, TrainedBounds, listed_maxima

# A station has a maximum if this share of its reports, and this number, lie within `_PLATEAU` of its largest.
# Wider limits would take the noons of one sunny month for the capacity of a solar farm.
_SHARE_AT_MAXIMUM = 0.02
_FEWEST_AT_MAXIMUM = 10
_PLATEAU = 0.005
# An idle farm draws a little power. A report within this share of the largest one counts as zero.
_IDLE = 0.02
# With more than this share of reports at zero, the distribution is censored there. Otherwise it is clipped.
_SHARE_AT_ZERO = 0.05
# Stations without maxima differ in size if one's largest value is more than so many times another's.
_UNLIKE = 1.5
# Sizes are used only if the forecast knows them: to within this factor, at more than this share of the
# stations. One that makes a river a hundred times too large has errors that are no share of its flow.
_OFF_SIZE = 3.0
_KNOWN_SHARE = 0.75
# An output needs daylight if the forecast is zero in the first share of the cases, and is right in the second
# share of those. A calm is never forecast so surely.
_NIGHT_SHARE = 0.2
_SURE_SHARE = 0.99
# Stated bounds are doubted if this share of the reports lie beyond them, and refused if most do. A report may
# be beyond a bound by `_OVERSHOOT` of its own size.
_DOUBTED_SHARE = 0.05
_OVERSHOOT = 0.05


@dataclass(frozen=True, eq=False)
class BoundedForm:
    """What MOS is to fit.

    Attributes:
        distribution: That of the values divided by ``sizes``.
        sizes: ``(site,)``, or None if the values are taken as they are.
        bounds: What to store, or None if the quantity's own bounds are all there is.
    """

    distribution: Distribution
    sizes: Array | None
    bounds: TrainedBounds | None


def learn_bounds(pairs: Paired, given: GivenBounds, table: ObservationTable) -> BoundedForm:
    """Return a variable's bounds and distribution, from its archive and from what its user stated."""
    quantity = pairs.matched.quantity
    places = pairs.places
    plain = Distribution.for_quantity(
        pairs.members, pairs.observed, bounds=quantity.bounds, kind=quantity.kind
    )
    is_unlisted = not (quantity.names or quantity.error or quantity.kind == "rain")
    largest = np.fmax.reduce(np.abs(pairs.observed), axis=(0, 1))
    is_positive = is_unlisted and not (pairs.observed < -_IDLE * largest).any()
    is_positive_output = is_positive and is_output(pairs.array)

    low = 0.0 if is_positive_output else plain.low
    low = low if given.low is None else given.low
    high = plain.high if given.high is None else given.high
    if low >= high:
        raise InputError(
            Option("bounds"),
            f" leave {pairs.array.name} no values, from {low:g} to {high:g}: give both sides",
        )
    listed = listed_maxima(pairs.array, places, table, low=low)
    maxima = np.broadcast_to(listed, len(places.stations)).copy()
    sites = pairs.matched.sites.numbers
    _check_stated(pairs, given, maxima[sites])
    if is_positive and low == 0 and given.high is None:
        maxima[sites] = np.where(np.isnan(maxima[sites]), _plateaus(pairs, largest), maxima[sites])
    maxima = np.minimum(maxima, high)
    has_maxima = bool((maxima < high).any())

    size_of_place = None
    may_differ = has_maxima or is_positive_output or (is_positive and is_target(pairs.array))
    if is_unlisted and may_differ and low in (0, -np.inf):
        largest_forecast = np.fmax.reduce(np.abs(pairs.members), axis=(0, 1, 2))
        either = np.fmax(largest, largest_forecast)
        knows_sizes = np.mean(either <= _OFF_SIZE * np.fmin(largest, largest_forecast)) > _KNOWN_SHARE
        if has_maxima or knows_sizes:
            size_of_place = _sizes(maxima, sites, either)
    sizes = None if size_of_place is None else size_of_place[sites]

    distribution = plain
    is_rain = quantity.kind == "rain" or (plain.is_rain and not may_differ)
    if (may_differ or given != GivenBounds()) and not (is_rain and low == 0):
        site_highs = np.fmin(maxima[sites], high)
        distribution = _distribution(
            pairs, sizes, low=low, site_highs=site_highs, is_given=given.low is not None
        )

    if (low, high) == quantity.bounds and not has_maxima and sizes is None and given == GivenBounds():
        return BoundedForm(distribution, None, None)
    own_maxima = np.where(maxima < high, maxima, np.nan)
    by_station = (_by_station(each, places.stations) for each in (own_maxima, size_of_place))
    return BoundedForm(distribution, sizes, TrainedBounds(low, high, given, *by_station))


def _by_station(values: Array | None, stations: list[str]) -> dict[str, float]:
    """Return the finite ones of ``(place,)`` values, by their stations."""
    if values is None:
        return {}
    return {name: value for name, value in zip(stations, values.tolist(), strict=True) if np.isfinite(value)}


def _check_stated(pairs: Paired, given: GivenBounds, maxima: Array) -> None:
    """Warn of stated bounds that many reports lie beyond, and refuse them if most do."""
    observed = pairs.observed
    margin = _OVERSHOOT * np.abs(observed)
    beyond = observed - margin > np.fmin(maxima, np.inf if given.high is None else given.high)
    if given.low is not None:
        beyond |= observed + margin < given.low
    share = beyond.sum() / np.isfinite(observed).sum()
    units = pairs.array.attrs.get("units") or "the forecast's units"
    problem = f"{pairs.array.name}: {share:.0%} of the observations lie beyond the stated bounds"
    if share > 1 / 2:
        raise InputError(f"{problem}: give them in {units}")
    if share > _DOUBTED_SHARE:
        warn(f"{problem}, which are taken to be in {units}.")


def _plateaus(pairs: Paired, largest: Array) -> Array:
    """Return each site's ``largest`` report if its reports pile up there, and otherwise NaN."""
    # Reports are counted, and not pairs, since one report may verify many starts.
    site = pairs.matched.site
    is_near = np.abs(pairs.matched.values - largest[site]) <= _PLATEAU * largest[site]
    near = np.bincount(site[is_near], minlength=len(largest))
    total = np.bincount(site, minlength=len(largest))
    # A meter that is stuck, or a farm that stands still, is at its largest value throughout.
    piles_up = (near >= np.maximum(_FEWEST_AT_MAXIMUM, _SHARE_AT_MAXIMUM * total)) & (near < total)
    return np.where(piles_up, largest, np.nan)


def _sizes(maxima: Array, sites: Indices, largest: Array) -> Array | None:
    """Return each place's size, NaN where it is unknown, or None if all are alike.

    Args:
        maxima: ``(place,)``, NaN for none.
        sites: ``(site,)``: the observed places.
        largest: ``(site,)``: their largest reports or forecasts.
    """
    sizes = maxima.copy()
    sizes[sites] = np.where(np.isnan(maxima[sites]), largest, maxima[sites])
    sizes[~(sizes > 0)] = np.nan
    ratio = np.fmax.reduce(sizes) / np.fmin.reduce(sizes)
    all_have_maxima = np.isfinite(maxima[sites]).all()
    return sizes if ratio > (1 if all_have_maxima else _UNLIKE) else None


def _distribution(
    pairs: Paired, sizes: Array | None, *, low: float, site_highs: Array, is_given: bool
) -> Distribution:
    """Return the distribution of the values divided by their ``sizes``, if any.

    It has an upper bound only if every site has one. ``is_given`` says that the user gave ``low``.
    """
    divisor = 1.0 if sizes is None else sizes
    observed = pairs.observed / divisor
    forecast = pairs.members[:, :, :1] / divisor
    high = float(np.fmax.reduce(site_highs / divisor))
    quantity = pairs.matched.quantity

    is_known = np.isfinite(observed)
    often_zero = np.mean(observed[is_known] <= 0) > _SHARE_AT_ZERO
    is_reached = is_given or often_zero or np.isfinite(high) or low == quantity.bounds[0]
    if low == -np.inf or not is_reached:
        return Distribution(high=high)
    is_solar = quantity.kind == "sun" or (low == 0 and needs_daylight(forecast[:, :, 0], observed))
    return Distribution.for_quantity(forecast, observed, bounds=(low, high), kind="sun" if is_solar else "")


def needs_daylight(forecast: Array, observed: Array) -> bool:
    """Say whether a forecast is often zero, and the report then surely is too. Both are ``(..., site)``."""
    is_known = np.isfinite(forecast + observed)
    if not is_known.any():
        return False
    night = is_known & is_night(forecast, brightest=float(forecast[is_known].max()))
    largest = np.fmax.reduce(observed.reshape(-1, observed.shape[-1]))
    is_idle = np.abs(observed) <= _IDLE * largest
    return bool(night.sum() > _NIGHT_SHARE * is_known.sum() and is_idle[night].mean() >= _SURE_SHARE)
