"""An update's settings in words, for notes and for ``inspect``."""

import numpy as np

from forerun.preemptive.blended.cross_variable import CrossVariableUpdate
from forerun.preemptive.blended.update import BlendedUpdate
from forerun.real.update.stored import TrainedUpdate
from forerun.real.update.stored_at_sites import TrainedRegression

_KILOMETRE = 1000


def describe_trained_update(trained: TrainedUpdate, in_space: bool) -> str:
    """Return all that was learned in words. ``in_space`` says whether a radius has a meaning."""
    words = describe_update(trained.update, in_space)
    if trained.transform:
        words += ", all for its square root"
    if trained.cross_variable:
        words += f"; it also follows {describe_predictors(trained.cross_variable)}"
    if trained.at_sites:
        words += f"; and {describe_regression(trained.at_sites)}"
    return words


def describe_regression(trained: TrainedRegression) -> str:
    """Return a regression at sites in words."""
    regression = trained.regression
    words = f"a regression at {len(trained.stations)} of the stations, up to {regression.gaps[-1]:.4g}h ahead"
    parts = {"the mean": regression.mean_trees, "the spread": regression.size_trees}
    with_trees = [part for part, trees in parts.items() if trees is not None]
    if with_trees:
        words += f", with trees for {' and '.join(with_trees)}"
    least = f"{regression.shares.min():.2f}"
    most = f"{regression.shares.max():.2f}"
    words += f", at a weight of {least if least == most else f'{least} to {most}'}"
    if regression.carrying is not None:
        words += f"; {regression.carrying.share:.0%} of its correction is carried to places without a report"
    return words


def describe_predictors(cross_variable: CrossVariableUpdate) -> str:
    """Return in words which observations of other variables move a variable, and where."""
    observations = f"the observations of {', '.join(cross_variable.names)}"
    if cross_variable.everywhere:
        return observations
    if cross_variable.beside:
        return f"{observations} where it has none of its own as fresh"
    return f"{observations} when it has none of its own"


def describe_update(update: BlendedUpdate, in_space: bool, observation_error: float | None = None) -> str:
    """Return an update's settings in words.

    Args:
        update: Its first term is described.
        in_space: Whether the forecast has several located places, so that a radius has a meaning.
        observation_error: The standard deviation that the user has stated, in the forecast's units.
    """
    leading = update.leading
    parts = [f"an ensemble weight of {leading.ensemble_weight:.2g}"]
    if leading.ensemble_weight:
        parts.append(f"a time radius of {leading.time_radius:.4g}h")
        if in_space:
            parts.append(f"a radius of {leading.radius / _KILOMETRE:.0f}km")
    if leading.advection:
        parts.append(f"a covariance that travels at {leading.advection:g} times the wind")
    if observation_error is None:
        parts.append(
            f"an observation error of {np.sqrt(leading.observation_variance):.2g} times the forecast's"
        )
    else:
        parts.append(f"an observation error of {observation_error:g}")

    # ``damping`` is the increment's factor at each of the ``gaps``, the hours after the newest observation.
    if update.damping[1:].any():
        end = update.gaps[update.damping == 0].min(initial=update.gaps[-1])
        parts.append(f"and an increment that ends {end:g}h after the newest observation")
    else:
        parts.append("and no increment at later leads")
    return ", ".join(parts)
