"""Reports that stand under another station's name or position."""

import numpy as np

from forerun.arrays import Array, Indices, Mask
from forerun.real.doctor.evidence import gain, is_clearly_better, rmse, squared_error, unexplained, value_of
from forerun.real.doctor.findings import Rereading, Suspicion
from forerun.real.doctor.pairs import FEWEST_TO_JUDGE, PairedSeries, pairs_of
from forerun.real.doctor.sample import VariableSample

# Another site's forecast must gain this much. Among many sites some one does by chance, and in a short sample
# more easily still.
_LEAST_GAIN = 0.3
_LEAST_GAIN_AMONG_MANY = 0.6
_LEAST_GAIN_IF_SHORT = 0.9
_MANY = 20
# Two sites are compared if they share so many times.
_FEWEST_TIMES = 6
_MOST_TRIED = 5
# A station is astray if this share of the other sites fits it better than its own. At random, half would.
_SHARE_THAT_FITS_BETTER = 0.25
# The site that fits the level best is seldom the true one, but must follow the weather this much better.
_LEAST_GAIN_IN_CHANGES = 0.15
# So large a share of stations must be astray for a general mix-up.
_SHARE_ASTRAY = 0.2

_REMEDY = "Check the names and positions in the table, in any list of stations, and in the forecast"


def mixed_up_stations(sample: VariableSample) -> list[Rereading]:
    """Return a rereading if many stations fit other sites' forecasts better, or two fit each other's."""
    usable = np.flatnonzero(sample.pairs.present.sum(axis=0) >= _FEWEST_TIMES)
    pairs = sample.pairs.at(usable)
    if len(usable) < 2 or pairs.count < FEWEST_TO_JUDGE:
        return []
    network = _Network(sample.name, pairs, sample.reports.stations[usable])
    # In a mix-up of many, some two always seem exchanged. Among a few, an exchange is a mix-up of many.
    if len(usable) > _MANY:
        return network.mix_up() or network.exchange()
    return network.exchange() or network.mix_up()


class _Network:
    """Sets each station's reports beside the forecasts for all the others."""

    def __init__(self, variable: str, pairs: PairedSeries, names: np.ndarray) -> None:
        self._variable = variable
        self._pairs = pairs
        self._names = names
        self._gains = _gains(pairs.anomalies())
        self._least_gain = _LEAST_GAIN if len(names) <= _MANY else _LEAST_GAIN_AMONG_MANY

    def exchange(self) -> list[Rereading]:
        """Return the two stations, if any, that most clearly have each other's reports."""
        mutual = np.triu(np.minimum(self._gains, self._gains.T), 1)
        candidates = np.argwhere(mutual > self._least_gain)
        best_first = np.argsort(-mutual[tuple(candidates.T)])[:_MOST_TRIED]
        for both in candidates[best_first]:
            as_read, other = _reassigned(self._pairs.at(both), np.array([1, 0]))
            if self._is_clear_exchange(as_read, other):
                first, second = self._names[both]
                return [self._rereading(f"the stations {first} and {second} are exchanged", as_read, other)]
        return []

    def _is_clear_exchange(self, as_read: PairedSeries, other: PairedSeries) -> bool:
        """Say whether both the level and the changes fit better. Either alone does so often by chance."""
        changes = (as_read.anomalies(), other.anomalies())
        if min(gain(unexplained, *changes), gain(squared_error, as_read, other)) < self._least_gain:
            return False
        if as_read.is_short:
            return is_clearly_better(squared_error, as_read, other, least_gain=_LEAST_GAIN_IF_SHORT)
        return is_clearly_better(unexplained, *changes, least_gain=self._least_gain)

    def mix_up(self) -> list[Rereading]:
        """Return a rereading in which each station that is astray has the site that fits it best.

        That site is chosen on the first half of the times and judged on the second, since among many sites
        one always fits by chance.
        """
        astray = self._astray()
        if astray.sum() < max(2, _SHARE_ASTRAY * len(astray)):
            return []
        pairs = self._pairs
        is_early = (np.cumsum(pairs.present.sum(axis=1)) <= pairs.count / 2)[:, None]
        site = _nearest_sites(pairs.where(is_early))
        as_read, other = (each.where(astray) for each in _reassigned(pairs.where(~is_early), site))
        if not is_clearly_better(squared_error, as_read, other, least_gain=self._least_gain):
            return []
        if gain(unexplained, as_read.anomalies(), other.anomalies()) < _LEAST_GAIN_IN_CHANGES:
            return []
        example = self._gains[np.arange(len(site)), site].argmax()
        claim = (
            f"about {astray.sum()} stations are mixed up, and {self._names[example]} fits the forecast for "
            f"{self._names[site[example]]}"
        )
        return [self._rereading(claim, as_read, other)]

    def _astray(self) -> Mask:
        compared = np.maximum(np.isfinite(self._gains).sum(axis=1) - 1, 1)
        return np.asarray((self._gains > 0).sum(axis=1) / compared > _SHARE_THAT_FITS_BETTER)

    def _rereading(self, claim: str, as_read: PairedSeries, other: PairedSeries) -> Rereading:
        evidence = f"Their RMSE would be {rmse(other):.3g}, not {rmse(as_read):.3g}, in {other.count} pairs"
        suspicion = Suspicion("stations", (self._variable,), claim, evidence, _REMEDY)
        return Rereading(suspicion, value_of(unexplained, other.anomalies()))


def _crossed_errors(observed: Array, forecast: Array) -> tuple[Array, Array]:
    """Return Σ(oᵢ − fⱼ)² over the times that sites i and j share, and their number, both as ``(i, j)``."""
    present = np.isfinite(observed).astype(np.float32)
    o = np.nan_to_num(observed).astype(np.float32)
    f = np.nan_to_num(forecast).astype(np.float32)
    return (o**2).T @ present - 2 * o.T @ f + present.T @ f**2, present.T @ present


def _gains(anomalies: PairedSeries) -> Array:
    """Return 1 − Σ(oᵢ − fⱼ)² / Σ(oᵢ − fᵢ)² as ``(i, j)``. It is −∞ where two sites share too few times."""
    # The reports are scaled to the forecast, so that other units do not favour the site that varies most.
    observed = anomalies.observed * np.nanstd(anomalies.forecast) / (np.nanstd(anomalies.observed) or 1)
    crossed, shared = _crossed_errors(observed, anomalies.forecast)
    own_squares = np.nan_to_num((observed - anomalies.forecast) ** 2).astype(np.float32)
    own = own_squares.T @ anomalies.present.astype(np.float32)
    comparable = (shared >= _FEWEST_TIMES) & (own > 0)
    gains = np.where(comparable, 1 - crossed / np.where(comparable, own, 1), -np.inf)
    np.fill_diagonal(gains, 0)
    return gains


def _nearest_sites(pairs: PairedSeries) -> Indices:
    """Return for each station the site whose forecast has the least squared error, over most of its times."""
    centre = np.nansum(pairs.forecast) / max(pairs.count, 1)
    crossed, shared = _crossed_errors(pairs.observed - centre, pairs.forecast - centre)
    shares_most = 2 * shared > pairs.present.sum(axis=0)[:, None]
    return np.asarray(np.where(shares_most, crossed / np.maximum(shared, 1), np.inf).argmin(axis=1))


def _reassigned(pairs: PairedSeries, site: Indices) -> tuple[PairedSeries, PairedSeries]:
    """Return the pairs as they are read, and those in which each station has another site's forecast."""
    other = pairs_of(pairs.times, pairs.observed, pairs.forecast[:, site])
    return pairs.where(other.present), other
