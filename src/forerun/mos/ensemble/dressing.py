"""Dress a single forecast: give its members an order in time and space that comes from past errors.

EMOS gives a single forecast a distribution, but there are no raw members whose ranks its quantiles could
take. As in the Schaake shuffle, they take the ranks of past errors instead. Here those ranks come from
Gaussian *scores* that have the errors' correlations, so that an archive of any length serves any number of
members. At one lead and place, the score of member k is

    zₖ = w Σⱼ gₖⱼ Pⱼ + √(1 − w²) fₖ.

- The *templates* Pⱼ are random mixtures of the archive's standardized errors, with Σⱼ Pⱼ² = 1. They hold the
  correlations between all leads and observed stations, whether or not those have positions.
- The weights g are standard normal. They depend on the start's time alone, and so are the same for all
  variables, whose members then go together as their errors did.
- The *field* f is random too, with the correlation exp(−lag / T) exp(−distance / L). T and L are fitted.
- w is 1 at a well observed station. It is less where the archive is short, and 0 on a grid.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from forerun.arrays import Array, Indices
from forerun.streams import stream

USUAL_HOURS = 12.0
"""T, where no errors tell it: half a day, a round figure for the weather at the ground."""
USUAL_METRES = 150_000.0
"""L, likewise."""

# So many templates give a correlation of 0 to within 0.09, and one of 0.9 to within 0.02. That is well below
# the sampling error of 21 members. Each takes four bytes for every lead and station.
_TEMPLATES = 128
# A station that was observed after fewer starts has w² in proportion, since its correlations are noisy.
_STARTS_FOR_FULL_WEIGHT = 30
# Standardized errors are clipped to this size, lest one flood set all the correlations.
_LARGEST_ERROR = 3.0
# The field is a sum of so many waves, which gives its correlations about as well as the templates do theirs.
_WAVES = 64
# L is fitted to the pairs of at most so many sites.
_MOST_SITES = 300
# T and L are sought among these multiples of their usual values. A weak penalty on the squared logarithm of
# the multiple decides where the errors do not, as between two stations that are far apart.
_MULTIPLES = np.geomspace(1 / 64, 64, 49)
_PENALTY = 1e-4
# The scores are made for about so many values at a time, which bounds the memory.
_VALUES_AT_A_TIME = 2**21


@dataclass(frozen=True, eq=False)
class ErrorStructure:
    """How one variable's errors go together in time and space.

    Attributes:
        hours: ``(lead,)``: the templates' leads.
        templates: ``(template, lead, site)``. A grid has no sites.
        weights: ``(site,)``: w.
        decay_hours: T.
        decay_metres: L.
    """

    hours: Array
    templates: Array
    weights: Array
    decay_hours: float
    decay_metres: float

    @classmethod
    def assumed(cls) -> "ErrorStructure":
        """Return the structure for a variable without past errors: the field alone, with the usual scales."""
        return cls(np.zeros(1), np.zeros((0, 1, 0)), np.zeros(0), USUAL_HOURS, USUAL_METRES)


class DressedPlaces(NamedTuple):
    """The places that are to get scores.

    Attributes:
        points: ``(place, 3)``: Cartesian positions in metres.
        sites: ``(place,)``: the site whose templates each takes. It means nothing where the weight is 0.
        weights: ``(place,)``: w.
    """

    points: Array
    sites: Indices
    weights: Array

    def take(self, places: slice | Indices) -> "DressedPlaces":
        """Return some of the places."""
        return DressedPlaces(self.points[places], self.sites[places], self.weights[places])


def fit_error_structure(
    errors: Array, starts: NDArray[np.datetime64], hours: Array, points: Array
) -> ErrorStructure:
    """Return the structure of an archive's errors.

    Args:
        errors: ``(start, lead, site)``, each divided by its predicted deviation. NaN where unknown.
        starts: ``(start,)`` times.
        hours: ``(lead,)``.
        points: ``(site, 3)``: Cartesian positions in metres.
    """
    errors = np.clip(errors, -_LARGEST_ERROR, _LARGEST_ERROR)
    by_lead = errors.swapaxes(1, 2).reshape(-1, len(hours))
    decay_hours = _decay_scale(by_lead, hours[:, None], USUAL_HOURS)

    counts = np.isfinite(errors).any(axis=1).sum(axis=0)
    best_observed = np.argsort(-counts, kind="stable")[:_MOST_SITES]
    by_site = errors[..., best_observed].reshape(-1, len(best_observed))
    decay_metres = _decay_scale(by_site, points[best_observed], USUAL_METRES)

    mixtures = np.array([_stream("templates", start).standard_normal(_TEMPLATES) for start in starts])
    templates = np.tensordot(mixtures.T, _without_gaps(errors, hours, decay_hours), axes=1)
    lengths = np.linalg.norm(templates, axis=0)
    templates /= np.where(lengths > 0, lengths, 1.0)
    weights = np.sqrt(np.minimum(counts / _STARTS_FOR_FULL_WEIGHT, 1.0))
    return ErrorStructure(hours, templates.astype(np.float32), weights, decay_hours, decay_metres)


def _stream(purpose: str, start: np.datetime64) -> np.random.Generator:
    """Return a generator that depends on a start's time alone."""
    return stream(0, f"dressing: {purpose}", cycle=int(start.astype("datetime64[m]").astype(np.int64)))


def _decay_scale(errors: Array, points: Array, usual: float) -> float:
    """Return the S for which exp(−separation / S) best fits the correlations of ``(case, point)`` errors.

    Each pair of points weighs by its number of cases, and by 1 / separation: near pairs are few, and are
    those that show in a member.
    """
    known = np.isfinite(errors).astype(float)
    filled = np.nan_to_num(errors)
    squares = (filled**2).T @ known  # of the first point, over the cases that both have
    separations = np.linalg.norm(points[:, None] - points, axis=-1)
    pairs = (separations > 0) & (squares * squares.T > 0)
    if not pairs.any():
        return usual
    correlations = (filled.T @ filled)[pairs] / np.sqrt((squares * squares.T)[pairs])
    separations = separations[pairs]
    weights = (known.T @ known)[pairs] / np.maximum(separations, usual * _MULTIPLES[0])

    def cost(multiple: float) -> float:
        misfits = correlations - np.exp(-separations / (usual * multiple))
        return float(np.average(misfits**2, weights=weights) + _PENALTY * np.log(multiple) ** 2)

    return usual * float(min(_MULTIPLES, key=cost))


def _without_gaps(errors: Array, hours: Array, decay_hours: float) -> Array:
    """Return ``(start, lead, site)`` errors with each gap filled by a draw, given the leads on either side.

    Zeros in the gaps would weaken the correlations in time. With the error a at the lead before and the next
    known one b, whose correlations with the missing one are p and q, it is normal with

        mean = [p (1 − q²) a + q (1 − p²) b] / (1 − p² q²),    variance = (1 − p²) (1 − q²) / (1 − p² q²).

    A start after which a site was never observed gets zeros there, and so does not count.
    """
    known = np.isfinite(errors)
    lead_count = len(hours)
    known_leads = np.where(known, np.arange(lead_count)[:, None], lead_count)
    next_known = np.minimum.accumulate(known_leads[:, ::-1], axis=1)[:, ::-1]
    filled = np.nan_to_num(errors)
    is_observed = known.any(axis=1)
    generator = stream(0, "dressing: gaps")
    for lead in range(lead_count):
        start, site = np.nonzero(is_observed & ~known[:, lead])
        following = next_known[start, lead, site]
        a = filled[start, max(lead - 1, 0), site]
        b = filled[start, np.minimum(following, lead_count - 1), site]
        p = np.exp(-(hours[lead] - hours[lead - 1]) / decay_hours) if lead else 0.0
        q = np.exp(-(np.append(hours, np.inf)[following] - hours[lead]) / decay_hours)
        mean = (p * (1 - q**2) * a + q * (1 - p**2) * b) / (1 - p**2 * q**2)
        variance = (1 - p**2) * (1 - q**2) / (1 - p**2 * q**2)
        filled[start, lead, site] = mean + np.sqrt(variance) * generator.standard_normal(len(start))
    return filled


@dataclass(frozen=True, eq=False)
class Shuffle:
    """Orders the members of one forecast. The result does not depend on how that is cut into blocks.

    Attributes:
        structure: That of the variable's errors.
        name: The variable's name, which gives it a field of its own.
        hours: ``(lead,)``: all the forecast's leads.
    """

    structure: ErrorStructure
    name: str
    hours: Array

    def __call__(
        self, members: Array, starts: NDArray[np.datetime64], leads: slice, places: DressedPlaces
    ) -> Array:
        """Return ``(start, lead, member, place)`` members in the order of their scores."""
        _, lead_count, size, place_count = members.shape
        shuffled = np.empty_like(members)
        width = max(_VALUES_AT_A_TIME // max(lead_count * size, _WAVES), 1)
        for first in range(0, place_count, width):
            band = slice(first, first + width)
            some = places.take(band)
            templates = self._templates(leads, some)
            field_weights = np.sqrt(1 - some.weights**2)
            for row, start in enumerate(starts):
                scores = _stream("members", start).standard_normal((size, templates.shape[1])) @ templates
                if field_weights.any():
                    scores += field_weights * self._field(start, leads, size, some.points)
                rising = np.sort(members[row, :, :, band], axis=1)
                np.put_along_axis(shuffled[row, :, :, band], scores.argsort(axis=1), rising, axis=1)
        return shuffled

    def _templates(self, leads: slice, places: DressedPlaces) -> Array:
        """Return w P as ``(lead, template, place)``: interpolated between leads, and held beyond them."""
        hours = self.hours[leads]
        if not places.weights.any():
            return np.zeros((len(hours), 0, len(places.weights)))
        trained = self.structure.hours
        position = np.interp(hours, trained, np.arange(len(trained)))
        at_places = self.structure.templates[:, :, places.sites].swapaxes(0, 1)
        before = at_places[np.floor(position).astype(int)]
        after = at_places[np.ceil(position).astype(int)]
        fraction = (position % 1)[:, None, None]
        return np.asarray(places.weights * (before + fraction * (after - before)))

    def _field(self, start: np.datetime64, leads: slice, size: int, points: Array) -> Array:
        """Return f as ``(lead, member, place)``.

        It is a sum of waves, Σₘ (aₘ cos kₘ·x + bₘ sin kₘ·x) / √M. Wave vectors k from a Cauchy distribution
        give the correlation exp(−distance / L). Amplitudes a and b that are autoregressive from lead to lead
        give exp(−lag / T).
        """
        generator = _stream(f"field of {self.name}", start)
        normal = generator.standard_normal((4, _WAVES))
        wave_vectors = normal[:3] / (np.abs(normal[3]) * self.structure.decay_metres)
        phases = (points @ wave_vectors).T
        waves = np.concatenate([np.cos(phases), np.sin(phases)]) / np.sqrt(_WAVES)

        hours = self.hours[: leads.stop]
        amplitudes = generator.standard_normal((len(hours), size, len(waves)))
        for lead, kept in enumerate(np.exp(-np.diff(hours) / self.structure.decay_hours), start=1):
            amplitudes[lead] = kept * amplitudes[lead - 1] + np.sqrt(1 - kept**2) * amplitudes[lead]
        return np.asarray(amplitudes[leads] @ waves)


def spread_around(
    values: Array, size: int, deviation: Array | float, low: Array | float, high: Array | float
) -> Array:
    """Return ``size`` Gaussian quantiles around each of ``(start, lead, 1, place)`` values, as members.

    Near a bound the deviation is cut, so that all stay within it and their mean is still the value.
    """
    from scipy.special import ndtri

    quantiles = ndtri((np.arange(size) + 0.5) / size)
    room = np.maximum(np.minimum(values - low, high - values), 0)
    deviation = np.minimum(deviation, room / quantiles[-1]).astype(values.dtype)
    members = values + deviation * quantiles[:, None].astype(values.dtype)
    # Only rounding is clipped. A value that came beyond a bound stays there.
    return np.asarray(np.clip(members, np.minimum(low, values), np.maximum(high, values)), values.dtype)
