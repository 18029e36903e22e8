"""Observations as one ensemble sees them: through any operator, and at their own times.

An ensemble method needs only each member's own value of each observation. So those are computed once, and
stand in for H wherever it meets the ensemble's members, its estimate or its perturbations.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from forerun.arrays import Array, Mask
from forerun.covariance.ensemble import Ensemble
from forerun.errors import InputError
from forerun.observing.observations import Network, ObservationSet
from forerun.observing.operators import NOT_LINEAR, Operator, is_nonlinear
from forerun.observing.quality import background_check
from forerun.units import MINUTE

ON_TIME = 30 * MINUTE
"""Where no earlier state is at hand, a report up to so much older counts as of the analysis's time."""


@dataclass(frozen=True, eq=False)
class Seen:
    """An operator whose values for the members of ``prior`` are ``values``, and for all else ``own``'s."""

    own: Operator
    linear: bool
    prior: Ensemble
    values: Ensemble

    def _known(self, states: Array, *names: str) -> Array | None:
        same = (name for name in names if np.array_equal(states, getattr(self.prior, name)))
        return next((getattr(self.values, name).copy() for name in same), None)

    def __call__(self, states: Array) -> Array:
        if (known := self._known(states, "estimate", "states", "perturbations")) is not None:
            return known
        if (
            not self.linear
            and states.ndim == 2
            and np.abs(states.sum(axis=0)).max() < 1e-9 * np.abs(states).max()
        ):
            raise InputError(f"the observation operator is applied to perturbations, so {NOT_LINEAR}")
        return self.own(states)

    def differences(self, perturbations: Array) -> Array:
        if (known := self._known(perturbations, "perturbations")) is not None:
            return known
        if self.linear:
            return self.own(perturbations)
        return self.own(self.prior.estimate + perturbations) - self.own(self.prior.estimate)

    def adjoint(self, values: Array) -> Array:
        if not self.linear:
            raise InputError(NOT_LINEAR)
        return self.own.adjoint(values)

    def on(self, network: Network) -> Network:
        """Return the network of ``own`` with this in its place."""
        return replace(network, operator=self, origin=(network, np.ones(len(network), bool)))

    def select(self, keep: Mask) -> "Seen":
        values = self.values.like(self.values.states[:, keep])
        return replace(self, own=self.own.select(keep), values=values)


def _is_linear(operator: Operator, state: Array) -> bool:
    if (declared := getattr(operator, "linear", None)) is not None:
        return bool(declared)
    other = state * np.cos(np.arange(len(state)))
    with np.errstate(all="ignore"):
        first, second, both = operator(np.array([state, other, other - state / 2]))
    return bool(
        np.all(np.abs(second - first / 2 - both) <= 1e-9 * (np.abs(first) + np.abs(second)).max(initial=0))
    )


def seen_by(
    prior: Ensemble, observations: ObservationSet, path: Iterable[Array] = (), ages: Sequence[int] = ()
) -> ObservationSet:
    """Return observations whose operator knows an ensemble's values of them. One that it lacks is missing.

    Args:
        prior: The members at the time of the analysis.
        observations: Of that time or, by their ``lag``, of earlier ones.
        path: The same members at earlier times, between which the values are linear.
        ages: The seconds by which those precede the analysis, ascending.
    """
    network = observations.network
    operator = network.operator
    lags = network.labels.get("lag")
    linear = getattr(operator, "linear", None) or _is_linear(operator, prior.estimate)
    if isinstance(operator, Seen) or (linear and (lags is None or not lags.any())):
        return observations
    values = operator(prior.states)
    if lags is not None:
        position = np.interp(lags, [0, *ages], np.arange(len(ages) + 1))
        values = values * np.maximum(1 - position, 0)
        for number, states in enumerate(path, 1):
            if (near := np.abs(position - number) < 1).any():
                values[:, near] += (1 - np.abs(position[near] - number)) * operator.select(near)(states)
    seen = Seen(operator, linear, prior, prior.like(values))
    return ObservationSet(
        np.where(np.isfinite(values).all(axis=0), observations.values, np.nan), seen.on(network)
    )


def unseen(observations: ObservationSet) -> ObservationSet:
    """Return the observations with their own operator, which knows no ensemble."""
    if not isinstance(seen := observations.network.operator, Seen):
        return observations
    return replace(observations, network=replace(observations.network, operator=seen.own))


def linearized_network(network: Network, state: Array) -> Network:
    """Return the network of the operator's derivative at a ``(size,)`` state.

    Of an earlier report, each member keeps what sets its value then apart from its value now.
    """
    seen = network.operator
    if not (isinstance(seen, Seen) and is_nonlinear(seen)):
        return network.linearized(state)
    if not is_nonlinear(seen.own):  # it does not say so itself, so it has no derivative to offer
        raise InputError(NOT_LINEAR)
    # What is known of a network, such as its taper, is found through its origin.
    if network.origin and network.origin[0].operator is seen.own:
        plain = network.origin[0]
    else:
        plain = replace(network, operator=seen.own, origin=(network, np.ones(len(network), bool)))
    linear = plain.linearized(state)
    lags = network.labels.get("lag")
    if lags is None or not lags.any() or len(seen.prior.states) == 1:
        return linear
    members = seen.prior.states
    values = linear.operator(members) + seen.values.states - seen.own(members)
    return Seen(linear.operator, True, seen.prior, seen.prior.like(values)).on(linear)


def on_time(observations: ObservationSet, slack: float = ON_TIME) -> ObservationSet:
    """Return the observations that are no older than that, as if they were of the analysis's time."""
    if (lags := observations.network.labels.get("lag")) is None or not lags.any():
        return observations
    some = observations.select(lags <= slack)
    labels = {**some.network.labels, "lag": np.zeros(len(some), int)}
    return replace(some, network=replace(some.network, labels=labels))


def plausible(prior: Ensemble, observations: ObservationSet) -> ObservationSet:
    """Return real reports without their gross errors. Simulated ones have none."""
    if (network := observations.network).labels.get("scale") is None:
        return observations
    seen = Ensemble(network.operator(prior.states), prior.has_control)
    variance = seen.variance + network.errors.variance + network.labels["scale"] ** 2
    return observations.select(background_check(observations.values - seen.estimate, variance))


def inflated(
    prior: Ensemble, observations: ObservationSet, factors: Array
) -> tuple[Ensemble, ObservationSet]:
    """Return an ensemble with each element's perturbations scaled, and the observations as it sees them."""
    wider = Ensemble(prior.estimate + factors * prior.perturbations)
    seen = observations.network.operator
    if not isinstance(seen, Seen):
        return wider, observations
    before, after = (seen.own(each.states).std(axis=0) for each in (prior, wider))
    growth = np.divide(after, before, out=np.ones(len(before)), where=(before > 0) & np.isfinite(after))
    seen = replace(
        seen, prior=wider, values=Ensemble(seen.values.estimate + growth * seen.values.perturbations)
    )
    return wider, replace(observations, network=replace(observations.network, operator=seen))
