"""Each observation's share of the change in a forecast's error that the analysis made. Negative is helpful.

With e_a and e_b the errors of the forecasts from the analysis and from the background, the change is
‖e_a‖² − ‖e_b‖² = (e_a − e_b)ᵀ W (e_a + e_b), and e_a − e_b ≈ L K d is a sum over the innovations d.
"""

from functools import lru_cache

import numpy as np

from forerun.analysis.cycling import System
from forerun.analysis.solvers import Solver, exact
from forerun.analysis.static_schemes import ThreeDVar
from forerun.analysis.variational import require_adjoint
from forerun.arrays import Array
from forerun.covariance.ensemble import Ensemble
from forerun.covariance.hybrid import HybridCovariance
from forerun.covariance.localization import Localization
from forerun.covariance.seen import seen_by
from forerun.covariance.static import FactoredCovariance
from forerun.models.norms import Norm
from forerun.observing.observations import ObservationSet
from forerun.sensitivity.gradient import Sensitivity


def analysis_impacts(
    system: System,
    norm: Norm,
    lead: int,
    observations: ObservationSet,
    background: Array,
    analyses: Array,
    members: Array | None = None,
    taper: Localization | None = None,
    time: int = 0,
    forecasts: Array | None = None,
    unrelaxed: Array | None = None,
) -> tuple[Array, float]:
    """Return the impacts in one cycle, by FSOI for 3D-Var and else by EFSOI, and the actual change.

    ``analyses`` are the cycle's own and the one ``lead`` later, and ``members`` those of the first. Their
    ``forecasts`` are made, unless they are given. ``unrelaxed`` is their spread before any relaxation.
    """
    model = system.model
    scheme = system.scheme
    (analysis, later) = analyses
    errors = model.at(time, system.seed, 0).forecast(np.array([analysis, background]), [lead])[0] - later
    change = float(np.subtract(*norm.squared(errors)))
    if isinstance(scheme, ThreeDVar):
        sensitivity = Sensitivity(require_adjoint(model).at(time, system.seed, 0), [lead], norm)
        static = scheme.static
        states = background, analysis, later[None]
        return adjoint_impacts(sensitivity, static, observations, *states, solver=scheme.solver), change
    assert members is not None
    timed = model.at(time, system.seed, np.arange(len(members)) + (not scheme.has_control))
    both = timed.forecast(members, [0, lead]) if forecasts is None else np.array([members, forecasts], float)
    first, last = (Ensemble(each, scheme.has_control) for each in both)
    impacts = ensemble_impacts(norm, observations, background, first, last, errors.sum(axis=0), radius=taper)
    if unrelaxed is not None:
        # The gain is that of the spread before the relaxation, which would overstate it. Both of its factors
        # are scaled back as at the observation.
        spread = np.sqrt(first.variance)
        narrow = first.estimate + first.perturbations * unrelaxed / np.where(spread > 0, spread, np.inf)
        before, after = (observations.network.operator(each).var(axis=0) for each in (narrow, first.members))
        impacts *= before / np.where(after > 0, after, np.inf)
    return impacts, change


def adjoint_impacts(
    sensitivity: Sensitivity,
    static: FactoredCovariance,
    observations: ObservationSet,
    background: Array,
    analysis: Array,
    references: Array,
    *,
    solver: Solver = exact,
) -> Array:
    """Return d ∘ Kᵀ (∇J_a + ∇J_b) for a 3D-Var analysis: the FSOI of Langland and Baker (2004).

    ``references`` are the ``(lead, size)`` states that the errors are measured against. For a nonlinear
    operator, K and d are those of the last outer loop, whose K d is the increment.
    """
    gradient = sum(sensitivity.gradient(x, sensitivity.errors(x, references)) for x in (analysis, background))
    network = observations.network.linearized(analysis)
    innovation = observations.innovation(background)
    if network is not observations.network:
        innovation = observations.innovation(analysis) + network.operator(analysis - background)
    seen = network.operator(static.multiply(np.asarray(gradient)[None]))
    return np.asarray(innovation * solver(HybridCovariance(network, static, seen[:0]), seen)[0])


def ensemble_impacts(
    norm: Norm,
    observations: ObservationSet,
    background: Array,
    analyses: Ensemble,
    forecasts: Ensemble,
    summed_errors: Array,
    *,
    radius: float | Localization | None = None,
) -> Array:
    """Return d ∘ R⁻¹ Y_a X_fᵀ W (e_a + e_b) / (K − 1): the EFSOI of Kalnay et al. (2012), with no adjoint.

    Args:
        norm: W.
        observations: Those of the analysis.
        background: The prior's mean.
        analyses: The members after the update.
        forecasts: The same members at the verification time.
        summed_errors: e_a + e_b.
        radius: Localizes the covariance of an observation with the forecast; or is that taper.
    """
    network = observations.network
    seen = (
        network.errors.solve(seen_by(analyses, observations).network.differences(analyses.perturbations))
        / analyses.divisor
    )
    terms = norm.field.apply(forecasts.perturbations) * (norm.weights * norm.field.apply(summed_errors))
    if radius is None:
        return np.asarray(observations.innovation(background) * (terms.sum(axis=1) @ seen))
    taper = radius if isinstance(radius, Localization) else _localization(norm, radius)
    sums = np.zeros(len(network))
    for block in taper.blocks(network, terms.shape[1]):
        by_place = np.array(
            [np.bincount(block.places, row, block.values.shape[1]) for row in terms[:, block.elements]]
        )
        sums[block.observations] += (
            (by_place @ block.values.T)[:, block.stations] * seen[:, block.observations]
        ).sum(axis=0)
    return np.asarray(observations.innovation(background) * sums)


@lru_cache(maxsize=1)
def _localization(norm: Norm, radius: float) -> Localization:
    return Localization.on(norm.field.space, radius)
