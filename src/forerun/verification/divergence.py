"""Whether a filter has lost the truth, from its innovations alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from forerun.arrays import Array, Mask
from forerun.models.space import Space

# A filter has diverged where the background's error, as the innovations show it, stays so many times as
# large as it expects, and larger than the observations' own.
DIVERGED = 3.0
WINDOW = 50
DIAGNOSED = ("observations", "rejected", "innovation_variance", "expected_variance")
BY_VARIABLE = ("count_assimilated", "sum_squared_innovation", "sum_background_variance", "sum_error_variance")
ADVICE = (
    "Try more inflation, a shorter localization radius or more members, and check that the observations' "
    "errors are not stated too small."
)


def running_mean(values: Array, width: int) -> Array:
    """Return a centred mean that skips NaN and narrows at the ends."""
    known = np.isfinite(values)
    window = np.ones(max(min(width, len(values)), 1))
    counts = np.convolve(known, window, "same")
    return np.asarray(
        np.convolve(np.where(known, values, 0), window, "same") / np.where(counts, counts, np.nan)
    )


def _lost(count: Array, rejected: Array, squared: Array, background: Array, error: Array) -> Mask:
    """Return round which cycles that is so, from their counts and sums."""
    count, rejected, squared, background, error = (
        running_mean(np.nan_to_num(each), WINDOW) for each in (count, rejected, squared, background, error)
    )
    # Few innovations may be large by chance: this is four standard deviations of their mean square.
    chance = 1 + 4 * np.sqrt(2 / np.maximum(count * min(len(count), WINDOW / 2), 1))
    wanted = np.maximum(DIVERGED**2 * background, error)
    return np.asarray(
        (squared > np.maximum(error + wanted, chance * (error + background))) | (rejected > count)
    )


def divergence(cycles: Mapping[Any, Any]) -> int | None:
    """Return the first cycle round which the filter has lost the truth, in any observed variable."""
    count, rejected, squared, expected = (np.asarray(cycles[name]) for name in DIAGNOSED)
    if not len(count):
        return None
    lost = _lost(count, rejected, count * squared, count * (expected - 1), count)
    if BY_VARIABLE[0] in cycles:
        for sums in zip(*(np.asarray(cycles[name]).T for name in BY_VARIABLE), strict=True):
            lost |= _lost(sums[0], 0 * sums[0], *sums[1:])
    return int(lost.argmax()) if lost.any() else None


def collapse(cycles: Mapping[Any, Any], diverged: bool) -> str | None:
    """Return a warning if a particle filter's weights fell on one or two particles: often, or for good.

    After a few such cycles the particles may all be alike, and then their weights look sound.
    """
    few = np.asarray(cycles.get("effective_size", np.inf)) < 3
    if not (few.mean() > 0.05 or (diverged and few.any())):
        return None
    return (
        f"The particles' weights collapsed in {few.sum()} of {few.size} cycles: fewer than three particles "
        "carried the analysis. The number that is needed grows exponentially with the observations. Take "
        "far more, or choose an ensemble Kalman filter such as letkf."
    )


def unconverged(cycles: Mapping[Any, Any]) -> str | None:
    """Return a warning if more than one minimization in a hundred stopped short of its tolerance."""
    failed = 1 - np.nanmean(np.asarray(cycles.get("converged", 1), float))
    if not failed > 0.01:
        return None
    return (
        f"{failed:.0%} of the minimizations did not converge. Check the adjoint with 'forerun check-model', "
        "allow more max_iterations, or shorten the window."
    )


def without_values(cycles: Mapping[Any, Any]) -> str | None:
    """Return a warning if over a tenth of the simulated observations were left out for lack of a value."""
    missing, used, rejected = (
        np.sum(np.asarray(cycles[name])) for name in ("missing", "observations", "rejected")
    )
    share = missing / max(missing + used + rejected, 1)
    if share <= 0.1:
        return None
    return (
        f"{share:.0%} of the observations had no value and were left out, as where the operator returns NaN "
        "for the truth or for a member."
    )


def unmoved(space: Space, analysis: Array, spread: Array) -> str | None:
    """Return a warning for elements in which an ensemble has no spread, other than at a bound."""
    counts = []
    for name, each in space.variables.items():
        values = analysis[space.slices[name]]
        own = spread[space.slices[name]]
        if count := int(((own <= 1e-12 * np.abs(values)) & ~np.isin(values, each.bounds)).sum()):
            counts.append(f"{count} of the {each.size} elements of '{name}'")
    if not counts:
        return None
    return (
        f"The members have no spread in {' and in '.join(counts)}, so no observation can move them. That is "
        "right for a fixed boundary; a parameter belongs under cycle.estimate."
    )
