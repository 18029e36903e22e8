"""Choose an update from an archive, by cross-validation over blocks of time.

Each trial updates one past start with what was observed up to some lead, using past errors from the other
blocks, and scores the later leads. A setting changes only if the gain stands out from its own noise.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from forerun.arrays import Array, Indices
from forerun.preemptive.blended.defaults import Caution
from forerun.preemptive.blended.hyperparameters import Hyperparameters
from forerun.preemptive.blended.past_errors import PastErrors, fit_past_errors, lead_step, site_spacing
from forerun.preemptive.blended.terrain_errors import differ_in_depth, fit_with_terrain
from forerun.preemptive.blended.trials import (
    FEWEST_SERIES,
    LATER,
    Hindcasts,
    TooLittleDataError,
    Trials,
    advantage,
    draw_trials,
)
from forerun.preemptive.blended.update import BlendedUpdate, variance_left
from forerun.progress import track

_FOLDS = 5
# An update that was learned from fewer series than this, each a start at a site, must beat the defaults by so
# many standard errors. It is the best of many that were tried, and so may lead by luck.
_SERIES_BEYOND_DOUBT = 60
_EVIDENCE_AGAINST_DEFAULTS = 2.0


def learn_update(
    archive: Hindcasts,
    *,
    after: float | None = None,
    fixed: Mapping[str, float] | None = None,
    terms: int = 1,
    reach: float = np.inf,
    effort: float = 1.0,
    caution: Caution | None = None,
) -> BlendedUpdate:
    """Return the update that did best on an archive. The model is never run.

    Args:
        archive: The forecasts should be calibrated, if their spread is to be.
        after: The lead in hours up to which observations will be used. By default a range of leads.
        fixed: Fields of ``Hyperparameters`` that are given, not chosen.
        terms: The most increments to blend. Each costs an update of its own.
        reach: The largest radius to consider.
        effort: Multiplies the number of trials, and the time and memory that they take.
        caution: The defaults, which stand unless an update of one term clearly beats them.
    """
    errors = archive.errors
    series = np.isfinite(errors).sum(axis=1) > 1
    if series.sum() < FEWEST_SERIES:
        raise TooLittleDataError(f"fewer than {FEWEST_SERIES} forecasts were observed at two leads or more")
    starts = np.flatnonzero(np.isfinite(errors).any(axis=(1, 2)))
    # A few starts at many sites make no blocks of time. They can still fix the few numbers of pooled errors.
    blocked = series.any(axis=1).sum() >= _FOLDS
    folds = np.array_split(starts, _FOLDS if blocked else 1)
    fixed = {**({} if blocked else {"detail": 0.0}), **(fixed or {})}
    past, others = fit_past_errors(errors, archive.hours, archive.points, archive.geometry, folds, reach)
    first, choices = hyperparameter_choices(archive, reach)
    if blocked and differ_in_depth(archive.depths):
        past, others = _with_terrain_if_better(archive, folds, (past, others), reach, after)
    past_of = _by_start(folds, others)

    choices = {name: values for name, values in choices.items() if name not in fixed}
    tried = Trials(draw_trials(archive, past_of, after, effort))
    recipes = search(tried, replace(first, **fixed), choices, terms)
    if caution is not None:
        (recipe,) = recipes
        untrained = caution.untrained(past)
        if series.sum() < _SERIES_BEYOND_DOUBT and not _beats(untrained, recipe, tried):
            return untrained
        if "observation_variance" in choices:
            # The loss is smooth and flat in R, so that its least is a safe choice.
            near = [replace(recipe, observation_variance=each) for each in choices["observation_variance"]]
            recipe = near[np.argmin([losses.sum() for losses in map(tried.score, near)])]
        for fold, other in zip(folds, others, strict=True):
            _, shrunken = caution.shrunken(recipe, other)
            past_of.update(dict.fromkeys(fold.tolist(), shrunken))
        recipes[0], past = caution.shrunken(recipe, past)
    del tried
    # Trials that did not choose the hyperparameters join in, where the archive has more of them.
    trials = Trials(draw_trials(archive, past_of, after, 3 * effort), reused=False)
    return finished(trials, recipes, past, caution)


def _by_start(folds: Sequence[Indices], others: Sequence[PastErrors]) -> dict[int, PastErrors]:
    """Return for each start the past errors of the folds that it is not in."""
    return {int(start): other for fold, other in zip(folds, others, strict=True) for start in fold}


def _with_terrain_if_better(
    archive: Hindcasts,
    folds: Sequence[Indices],
    plain: tuple[PastErrors, list[PastErrors]],
    reach: float,
    after: float | None,
) -> tuple[PastErrors, list[PastErrors]]:
    """Return past errors with a part for the terrain, if those beat the ``plain`` ones on the other folds."""
    assert archive.depths is not None
    past, others = fit_with_terrain(
        archive.errors,
        archive.hours,
        archive.points,
        archive.geometry,
        folds,
        reach=reach,
        depths=archive.depths,
    )
    if not all(each.radii.any() for each in (past, *others)):
        return plain
    trials = draw_trials(archive, _by_start(folds, plain[1]), after, effort=1.0)
    past_of = _by_start(folds, others)
    with_terrain = [trial.part(past=past_of[trial.start]) for trial in trials]
    by_past_errors = Hyperparameters(radius=1.0, time_radius=1.0, ensemble_weight=0.0)
    old, new = (Trials(each, reused=False).score(by_past_errors) for each in (trials, with_terrain))
    return (past, others) if _stands_out(old, new) else plain


def _beats(untrained: BlendedUpdate, recipe: Hyperparameters, tried: Trials) -> bool:
    """Say whether some hyperparameters and the learned past errors clearly beat the default update."""
    by_default = Trials([trial.part(past=untrained.past) for trial in tried.trials], reused=False)
    return advantage(by_default.score(untrained.leading), tried.score(recipe)) > _EVIDENCE_AGAINST_DEFAULTS


def finished(
    trials: Trials, recipes: Sequence[Hyperparameters], past: PastErrors, caution: Caution | None = None
) -> BlendedUpdate:
    """Return the update of some hyperparameters, with weights, damping and spread to suit the trials."""
    weights, increment = trials.combine([trials.increments(recipe) for recipe in recipes])
    damping = trials.damping(increment)
    gaps = lead_step(past.hours) * LATER[: len(damping)]
    exponent = _spread_exponent(trials, recipes[0], increment, damping[trials.gap])
    return BlendedUpdate(
        tuple(zip(map(float, weights), recipes, strict=True)),
        past,
        np.array([0, *gaps, 2 * gaps[-1]]),
        np.array([1.0, *damping, 0.0]),  # beyond the longest gap that was tried, the increment fades
        exponent if caution is None else caution.exponent(recipes[0], past, exponent),
    )


def hyperparameter_choices(
    archive: Hindcasts, reach: float
) -> tuple[Hyperparameters, dict[str, Sequence[float]]]:
    """Return the hyperparameters to begin with, and the values to try for each of them."""
    step = lead_step(archive.hours)
    sites = archive.points[np.isfinite(archive.observed).any(axis=(0, 1))][:2000]
    spacing = min(site_spacing(archive.geometry.distance(sites, sites)), reach / 4)
    choices: dict[str, Sequence[float]] = {
        "ensemble_weight": (0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0),
        "detail": (0.0, 0.5, 0.9, 1.0),
        "observation_variance": (0.001, 0.01, 0.03, 0.1, 0.3, 0.6, 1.0, 2.0),
        "time_radius": [step * factor for factor in (4, 8, 16, 64)],
    }
    if len(archive.points) > 1 and np.isfinite(spacing):
        if archive.wind is not None:
            choices["advection"] = (0.0, 0.25, 0.5, 0.75, 1.0, 1.5)
        choices["radius"] = sorted({min(spacing * factor, reach) for factor in (1, 2, 3, 4, 6, 8, 16, 32)})
        choices["widening"] = (0.7, 1.0, 1.4, 2.0)
    return Hyperparameters(
        radius=4 * spacing if np.isfinite(spacing) else 1.0, time_radius=16 * step
    ), choices


def search(
    trials: Trials, first: Hyperparameters, choices: Mapping[str, Sequence[float]], terms: int = 1
) -> list[Hyperparameters]:
    """Return each term's hyperparameters, found one at a time to add most to the terms before it."""
    recipes: list[Hyperparameters] = []
    increments: list[Array] = []
    for _ in range(terms):
        best = recipes[0] if recipes else first
        losses = {best: trials.losses([*increments, trials.increments(best)])}
        for name in track([*choices] * 3, "Choosing the update"):
            if best.ensemble_weight == 0 and name in ("radius", "time_radius", "widening", "coupling"):
                continue
            candidates = [replace(best, **{name: value}) for value in choices[name]]
            for recipe in candidates:
                if recipe not in losses:
                    losses[recipe] = trials.losses([*increments, trials.increments(recipe)])
            better = [recipe for recipe in candidates if _stands_out(losses[best], losses[recipe])]
            best = min(better, key=lambda recipe: losses[recipe].sum(), default=best)
        if best in recipes:
            break
        recipes.append(best)
        increments.append(trials.increments(best))
    return recipes


def _stands_out(old: Array, new: Array) -> bool:
    """Say whether the groups' total gain exceeds both its standard error and 0.05% of the old loss."""
    gain = old - new
    return bool(gain.sum() > max(np.sqrt(len(gain)) * gain.std(), 5e-4 * old.sum()))


def _spread_exponent(trials: Trials, recipe: Hyperparameters, increment: Array, damping: Array) -> float:
    """Return the exponent under which the errors that the update left are likeliest."""
    prior = np.concatenate([trial.across.targets.variance.ravel() for trial in trials.trials])
    explained = trials.collect(lambda trial: trial.explained(recipe))
    scored = (trials.weight > 0) & (prior > 0)
    left = variance_left(explained, damping, 1.0)[scored]
    squares = (trials.error - damping * increment)[scored] ** 2 / prior[scored]
    exponents = np.linspace(0, 2, 41)
    # The last term keeps the exponent near 1 where little is explained, and so little can be told.
    costs = [
        np.sum(power * np.log(left) + squares / left**power) + 10 * (power - 1) ** 2 for power in exponents
    ]
    return float(exponents[np.argmin(costs)])
