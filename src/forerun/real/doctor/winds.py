"""Winds that are turned or mirrored.

A wind is the complex number w = u + i v. The turn that brings the forecast f nearest to the reports o is
arg Σ o f*, anticlockwise. For mirrored reports it is the same with o* in place of o.
"""

from collections.abc import Sequence

import numpy as np

from forerun.options import Option
from forerun.real.doctor.evidence import is_clearly_better, rmse, squared_error, unexplained, value_of
from forerun.real.doctor.findings import Rereading, Suspicion
from forerun.real.doctor.pairs import FEWEST_TO_JUDGE, PairedSeries
from forerun.real.doctor.sample import VariableSample
from forerun.real.forecast.winds import winds_by_level

# In degrees. Friction and valleys turn one station's wind by tens of degrees, but not a network's all alike.
_LEAST_TURN = 45
_LEAST_TURN_OF_A_NETWORK = 20
_NETWORK = 10
_LEAST_GAIN = 0.2
# A turn within this many degrees of a quarter or half turn is taken for that.
_ABOUT = 25
# By the largest direction that it gives, a unit in which directions may have been.
_DIRECTION_UNITS = {2 * np.pi: "radian", 36: "10 degree"}
# By the turn after mirroring, the usual cause.
_MIRRORS = {
    0: "v has the wrong sign",
    90: "u and v are exchanged, or directions count anticlockwise from east",
    180: "u has the wrong sign, or directions count anticlockwise",
    -90: "u and v are exchanged and reversed, or directions count anticlockwise from east",
}


def turned_winds(samples: Sequence[VariableSample]) -> list[Rereading]:
    """Return a rereading of each wind whose two components fit clearly better once turned or mirrored."""
    by_name = {each.name: each for each in samples}
    rereadings = []
    for wind in winds_by_level(each.array for each in samples).values():
        eastward = by_name[str(wind.eastward.name)]
        northward = by_name[str(wind.northward.name)]
        same_sites = np.array_equal(eastward.reports.sites.points, northward.reports.sites.points)
        if same_sites and np.array_equal(eastward.pairs.times, northward.pairs.times):
            rereadings += _rereadings(eastward, northward)
    return rereadings


def _rereadings(eastward: VariableSample, northward: VariableSample) -> list[Rereading]:
    times = eastward.pairs.times
    observed = eastward.pairs.observed + 1j * northward.pairs.observed
    forecast = eastward.pairs.forecast + 1j * northward.pairs.forecast
    both = np.isfinite(observed)
    if both.sum() < FEWEST_TO_JUDGE:
        return []
    names = (eastward.name, northward.name)
    units = _units_of_directions(observed[both], forecast[both])
    if units:
        suspicion = Suspicion(
            kind="wind",
            variables=names,
            claim=f"the directions are in '{units}'",
            evidence="Every reported wind blows from just east of north, and the forecast's does not",
            remedy=f"Give {Option('units', {'HEADER': units})}, with the directions' header",
        )
        return [Rereading(suspicion, 0.0)]

    as_read = _components(times, observed, forecast, both)
    least_turn = _LEAST_TURN_OF_A_NETWORK if both.any(axis=0).sum() >= _NETWORK else _LEAST_TURN
    rereadings = []
    for mirrored in (False, True):
        reported = observed.conj() if mirrored else observed
        turn = np.angle(np.sum(reported[both] * forecast[both].conj()))
        other = _components(times, reported * np.exp(-1j * turn), forecast, both)
        left = value_of(unexplained, other.anomalies())
        if not mirrored and abs(np.degrees(turn)) < least_turn:
            continue
        if left >= value_of(unexplained, as_read.anomalies()):
            continue
        if is_clearly_better(squared_error, as_read, other, least_gain=_LEAST_GAIN):
            claim, remedy = _in_words(np.degrees(turn), mirrored)
            evidence = f"The RMSE would be {rmse(other):.3g}, not {rmse(as_read):.3g}, in {both.sum()} pairs"
            rereadings.append(Rereading(Suspicion("wind", names, claim, evidence, remedy), left))
    return rereadings


def _components(
    times: np.ndarray, observed: np.ndarray, forecast: np.ndarray, both: np.ndarray
) -> PairedSeries:
    """Return ``(time, site)`` winds as pairs, with the v of each site as a further site."""
    pairs = PairedSeries(
        times, np.hstack([observed.real, observed.imag]), np.hstack([forecast.real, forecast.imag])
    )
    return pairs.where(np.hstack([both, both]))


def _units_of_directions(observed: np.ndarray, forecast: np.ndarray) -> str:
    """Return the unit of the reported directions, if all are so small that it cannot be the degree."""

    def directions(winds: np.ndarray) -> np.ndarray:
        return np.asarray(np.degrees(np.arctan2(-winds.real, -winds.imag))[winds != 0].round(6) % 360)

    reported = directions(observed)
    forecast_agrees = np.mean(directions(forecast) <= 90) > 0.5 if forecast.any() else True
    if len(reported) < FEWEST_TO_JUDGE or forecast_agrees:
        return ""
    return next((units for largest, units in _DIRECTION_UNITS.items() if reported.max() <= largest), "")


def _in_words(turn: float, mirrored: bool) -> tuple[str, str]:
    """Return the claim and the remedy, for reports that are turned anticlockwise by some degrees."""
    remedy = "Give the direction from which the wind blows, in degrees clockwise from north"
    if mirrored:
        # Mirroring comes first, so the reports' own turn is the opposite one.
        nearest = min(_MIRRORS, key=lambda known: abs((-turn - known + 180) % 360 - 180))
        return f"the winds are mirrored, as if {_MIRRORS[nearest]}", remedy
    if abs(turn) > 180 - _ABOUT:
        return "the winds are reversed, as if directions were those to which they blow", remedy
    sense = "anticlockwise" if turn > 0 else "clockwise"
    return (
        f"the reported winds are turned {abs(turn):.0f}° {sense} from the forecast's",
        "If the forecast's are along its grid, give them the standard names x_wind and y_wind. Else "
        "check the vanes' north",
    )
