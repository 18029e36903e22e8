"""Replay past starts of an archive, to score an update on the leads that followed its observations."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from forerun.analysis.kalman import explained_variance, kalman_increment
from forerun.arrays import Array, Indices, Mask
from forerun.covariance.drift import Wind, follow_wind
from forerun.covariance.moments import ensemble_mean
from forerun.errors import InputError
from forerun.geometry import Geometry
from forerun.options import Option
from forerun.preemptive.blended.covariance import BlendedCovariance, Pairs
from forerun.preemptive.blended.evidence import EnsembleSlice, Evidence
from forerun.preemptive.blended.hyperparameters import Hyperparameters
from forerun.preemptive.blended.past_errors import PastErrors, lead_step
from forerun.streams import stream

FEWEST_SERIES = 10
GROUPS = 20
_SITES_IN_TRIAL = 150
_OBSERVATIONS_IN_TRIAL = 300
_TARGETS_IN_TRIAL = 1024
# Trials are drawn until they hold this many pairs; a trial's fixed cost is that of `_OVERHEAD` pairs.
_PAIRS = 5e6
_OVERHEAD = 8e3
LATER = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256])


class TooLittleDataError(InputError):
    """An archive from which no update can be learned.

    Attributes:
        reason: The message without its advice, for a caller that goes on untrained.
    """

    def __init__(self, reason: str, *advice: str | Option) -> None:
        super().__init__(reason, *advice)
        self.reason = reason


@dataclass(frozen=True, eq=False)
class Hindcasts:
    """Past forecasts and what followed. Starts are in the order of time, and NaN marks what is unknown.

    Attributes:
        members: ``(start, lead, member, place)``.
        observed: ``(start, lead, place)``.
        hours: ``(lead,)``, rising.
        points: ``(place, dimensions)``.
        geometry: Measures their distances.
        truth: ``(start, lead, place)`` to score against. By default the observations, and then a fifth of
            the sites is withheld from each trial, so that places without a station count too.
        variance: The observations' known error variance.
        at_sites: Whether the forecast is one for the sites themselves, rather than for a grid around them.
        wind: Gives a start's wind.
        sites: ``(place,)`` numbers, if several places are one site's.
        variables: ``(place,)``: 0 for the scored variable, and k for its kth cross-variable predictor.
        depths: ``(place,)`` metres below the model's ground, if they are known.
    """

    members: Array
    observed: Array
    hours: Array
    points: Array
    geometry: Geometry
    truth: Array | None = None
    variance: float = 0.0
    at_sites: bool = True
    wind: Callable[[int], Wind] | None = None
    sites: Indices | None = None
    variables: Indices | None = None
    depths: Array | None = None

    @cached_property
    def errors(self) -> Array:
        """The ``(start, lead, place)`` truth less the ensemble mean."""
        truth = self.observed if self.truth is None else self.truth
        return np.asarray(truth - np.array([ensemble_mean(members) for members in self.members]))


@dataclass(frozen=True, eq=False)
class Trial:
    """One update to score. ``error``, ``weight`` and ``gap`` follow the targets, flat."""

    evidence: Evidence
    among: Pairs
    across: Pairs
    error: Array
    weight: Array
    gap: Indices
    group: int
    start: int

    def part(self, kept: Mask | None = None, past: PastErrors | None = None) -> "Trial":
        """Return this trial with only some of its observations, or with other past errors."""
        evidence = self.evidence
        drift = self.across.drift
        past = past or self.among.past
        if kept is not None:
            evidence = evidence.take(np.flatnonzero(kept))
            drift = None if drift is None else drift[kept]
        among = Pairs(evidence.seen, evidence.seen, self.among.geometry, past)
        across = replace(self.across, observed=evidence.seen, past=past, drift=drift)
        return replace(self, evidence=evidence, among=among, across=across)

    def increment(self, recipe: Hyperparameters) -> Array:
        """Return the undamped increment of the mean at each target."""
        if not len(self.evidence.innovation):
            return np.zeros(len(self.error))
        network = self.evidence.network(recipe, self.among.past)
        covariance = BlendedCovariance(recipe, self.among, self.across)
        return kalman_increment(covariance, network, self.evidence.innovation)

    def explained(self, recipe: Hyperparameters) -> Array:
        """Return the share of each target's variance that the observations explain."""
        if not len(self.evidence.innovation):
            return np.zeros(len(self.error))
        total = self.among.covariance(recipe) + self.evidence.network(recipe, self.among.past).errors.dense()
        variance = np.maximum(self.across.target_variance(recipe), 1e-300)
        return explained_variance(total, self.across.covariance(recipe)) / variance


class Trials:
    """Trials with their targets laid end to end."""

    def __init__(self, trials: Sequence[Trial], *, reused: bool = True) -> None:
        if not trials:
            raise TooLittleDataError("no start has both observations to update with and later ones to score")
        self.trials = trials
        self.reused = reused
        self.error = np.concatenate([trial.error for trial in trials])
        self.weight = np.concatenate([trial.weight for trial in trials])
        self.gap = np.concatenate([trial.gap for trial in trials])
        groups = np.unique([trial.group for trial in trials], return_inverse=True)[1]
        self.group = np.repeat(groups, [len(trial.error) for trial in trials])

    def increments(self, recipe: Hyperparameters) -> Array:
        """Return the undamped increments of all the trials, end to end."""
        return self.collect(lambda trial: trial.increment(recipe))

    def collect(self, function: Callable[[Trial], Array]) -> Array:
        """Return a function's values for all trials, end to end. Unless ``reused``, free their caches."""
        parts = []
        for trial in self.trials:
            parts.append(function(trial))
            if not self.reused:
                trial.among.forget()
                trial.across.forget()
        return np.concatenate(parts)

    def combine(self, increments: Sequence[Array]) -> tuple[Array, Array]:
        """Return the least-squares weights of several increments, and their sum. One alone has weight 1."""
        if len(increments) == 1:
            return np.ones(1), increments[0]
        columns = np.array(increments)
        gram = (columns * self.weight) @ columns.T
        gram += np.diag(1e-3 * gram.diagonal() + 1e-300)
        weights = np.linalg.solve(gram, (columns * self.weight) @ self.error)
        return weights, weights @ columns

    def damping(self, increment: Array) -> Array:
        """Return each gap's least-squares factor, shrunk by its uncertainty and never rising with the gap."""
        from scipy.optimize import isotonic_regression

        shape = (self.group.max() + 1, self.gap.max() + 1)
        cell = np.ravel_multi_index((self.group, self.gap), shape)
        gain, size = (
            np.bincount(cell, self.weight * increment * other, shape[0] * shape[1]).reshape(shape)
            for other in (self.error, increment)
        )
        total = size.sum(axis=0) + 1e-300
        factor = gain.sum(axis=0) / total
        noise = (((gain - factor * size) / total) ** 2).sum(axis=0)
        shrunk = np.where(factor > 0, factor - noise / np.maximum(factor, 1e-9), 0)
        return np.asarray(isotonic_regression(np.clip(shrunk, 0, 1), weights=total, increasing=False).x)

    def score(self, recipe: Hyperparameters) -> Array:
        """Return the ``losses`` of one set of hyperparameters."""
        return self.losses([self.increments(recipe)])

    def losses(self, increments: Sequence[Array]) -> Array:
        """Return each group's weighted squared error after the damped sum of the increments."""
        increment = self.combine(increments)[1]
        residual = self.error - self.damping(increment)[self.gap] * increment
        return np.asarray(np.bincount(self.group, self.weight * residual**2), dtype=float)


def draw_trials(
    archive: Hindcasts, past_of: Mapping[int, PastErrors], after: float | None, effort: float, fewest: int = 0
) -> list[Trial]:
    """Return as many trials as some effort pays for, at the starts whose past errors are given."""
    trials = []
    pairs = effort * _PAIRS
    for trial in _all_trials(archive, past_of, after):
        trials.append(trial)
        count = len(trial.evidence.innovation)
        if (pairs := pairs - _OVERHEAD - count * (count + len(trial.error))) < 0 and len(trials) >= fewest:
            break
    return trials


def _all_trials(
    archive: Hindcasts, past_of: Mapping[int, PastErrors], after: float | None
) -> Iterator[Trial]:
    """Yield trials in a repeatable random order: a start, a cut-off, and a patch of a large network."""
    hours = archive.hours
    points = archive.points
    step = lead_step(archive.hours)
    generator = stream(0, "update trials")
    errors = archive.errors
    names = np.arange(len(points)) if archive.sites is None else archive.sites
    variables = np.zeros(len(points), int) if archive.variables is None else archive.variables
    leads = np.flatnonzero(np.isfinite(archive.observed[:, :-1]).any(axis=(0, 2)))
    if after is not None:
        cutoffs = leads[hours[leads] <= after][-1:]
    else:
        cutoffs = (
            leads[np.unique(np.geomspace(1, len(leads), 6).round().astype(int)) - 1] if len(leads) else leads
        )
    stations = np.isfinite(archive.observed).any(axis=(0, 1)).sum()
    patches = 2 * -(-stations // _SITES_IN_TRIAL) - 1
    group = {start: GROUPS * rank // len(past_of) for rank, start in enumerate(past_of)}
    plan = list(product(past_of, cutoffs, range(patches)))
    for number in generator.permutation(len(plan)):
        start, cutoff, _ = plan[number]
        usable = np.isfinite(
            archive.observed[start, : cutoff + 1] + ensemble_mean(archive.members[start, : cutoff + 1])
        )
        sites = np.flatnonzero(usable.any(axis=0))
        later = cutoff + LATER[cutoff + LATER < len(hours)]
        places = np.flatnonzero(np.isfinite(errors[start, later]).any(axis=0) & (variables == 0))
        if len(sites) > _SITES_IN_TRIAL:
            distance = archive.geometry.distance(points[generator.choice(sites, 1)], points)[0]
            sites = sites[np.argsort(distance[sites], kind="stable")[:_SITES_IN_TRIAL]]
            places = places[distance[places] <= distance[sites[-1]]]
        if archive.truth is None and (count := len(np.unique(names[sites]))) >= 5:
            sites = generator.permutation(sites)
            first = np.sort(np.unique(names[sites], return_index=True)[1])
            sites = sites[~np.isin(names[sites], names[sites[first[: count // 5]]])]
        places = generator.permutation(places)[:_TARGETS_IN_TRIAL]
        lead, site = (index[-_OBSERVATIONS_IN_TRIAL:] for index in np.nonzero(usable[:, sites]))
        if not (len(lead) and len(places)):
            continue
        site = sites[site]
        members = archive.members[start]
        past = past_of[start]
        values = archive.observed[start, lead, site]
        evidence = Evidence.of(
            members[lead, :, site].T, values, hours[lead], points[site], names[site], archive.variance
        ).as_predictor(variables[site])
        block = members[later][..., places].transpose(1, 0, 2)
        numbers = names[places] if archive.at_sites else np.full(len(places), -1)
        targets = EnsembleSlice.of(block, hours[later, None], points[places], numbers)
        drift = None
        if archive.wind is not None:
            drift = follow_wind(archive.wind(start), points[site], hours[lead], hours[later])
        error = errors[start, later][:, places]
        steps = (hours[later, None] - hours[lead[-1]]) / step
        gap = np.abs(np.log(steps / LATER)).argmin(axis=1)
        yield Trial(
            evidence,
            Pairs(evidence.seen, evidence.seen, archive.geometry, past),
            Pairs(evidence.seen, targets, archive.geometry, past, drift, hours[lead[-1]]),
            np.nan_to_num(error).ravel(),
            # The first leads are where an update can gain, and so count most.
            (np.isfinite(error) / past.variance(targets.hours) / np.sqrt(steps)).ravel(),
            np.repeat(gap, len(places)),
            # Starts near in time share their weather. With few starts, patches must stand in for them.
            group[start] if len(past_of) >= FEWEST_SERIES else int(number),
            start,
        )


def advantage(old: Array, new: Array) -> float:
    """Return the total fall of some groups' losses, in standard errors. Under five groups give 0."""
    gain = old - new
    return (
        float(gain.sum() / (np.sqrt(len(gain)) * gain.std() + 1e-300))
        if len(gain) >= FEWEST_SERIES // 2
        else 0.0
    )
