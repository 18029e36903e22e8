"""MOS for a whole state: at each lead, a linear map from the forecast (Hansen and Emanuel 2003, eqs. 4–5)."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array
from forerun.errors import InputError


@dataclass(frozen=True, eq=False)
class Regression:
    """x(l) = intercept(l) + Σₖ forecast(l − k) · coefficients(l, k), over the lead itself and earlier ones.

    Attributes:
        intercept: ``(lead, size)``.
        coefficients: ``(lead, lag, size, size)``, from predictor to predictand; or ``(lead, lag, size)``
            where each element has only itself as a predictor.
    """

    intercept: Array
    coefficients: Array

    def apply(self, forecasts: Array) -> Array:
        """Correct ``(case, lead, size)`` forecasts."""
        corrected = np.tile(self.intercept, (len(forecasts), 1, 1))
        for lead, by_lag in enumerate(self.coefficients):
            for lag, matrix in enumerate(by_lag[: lead + 1]):
                own = forecasts[:, lead - lag]
                # A stack of single rows, so that a case's bits do not depend on the others.
                corrected[:, lead] += own * matrix if matrix.ndim == 1 else (own[:, None] @ matrix)[:, 0]
        return corrected


def require_cases(cases: int, predictors: int) -> None:
    """Refuse a sample that a regression would fit exactly, or nearly so."""
    if cases < 2 * (predictors + 1):
        raise InputError(
            f"{cases} training cases are too few for {predictors} predictors and an intercept: "
            f"give at least {2 * (predictors + 1)}, by more training days, or use fewer leads or lags, or a "
            "regression that is local"
        )


def fit_regression(forecasts: Array, targets: Array, *, lags: int = 2, local: bool = False) -> Regression:
    """Fit each element to all, or if ``local`` to itself, at the same lead and at ``lags`` earlier ones.

    Both arguments are ``(case, lead, size)``.
    """
    cases, leads, size = forecasts.shape
    require_cases(cases, min(lags + 1, leads) * (1 if local else size))
    mean, intercept, deviation = forecasts.mean(axis=0), targets.mean(axis=0), forecasts.std(axis=0)
    # In their own deviations, predictors of any units count alike. A constant one counts for nothing.
    scale = 1 / np.where(deviation > 1e-12 * np.abs(mean), deviation, np.inf)
    coefficients = np.zeros((leads, min(lags + 1, leads), size, *[size] * (not local)))
    for lead in range(leads):
        used = np.arange(lead, max(lead - lags, 0) - 1, -1)
        predictors, wanted = (
            (forecasts[:, used] - mean[used]) * scale[used],
            targets[:, lead] - intercept[lead],
        )
        if local:
            inverses = np.linalg.pinv(predictors.transpose(2, 0, 1), 1e-6)
            solution = np.einsum("ilc,ci->li", inverses, wanted) * scale[used]
            intercept[lead] -= (mean[used] * solution).sum(axis=0)
        else:
            solution = np.linalg.lstsq(predictors.reshape(cases, -1), wanted)[0] * scale[used].reshape(-1, 1)
            intercept[lead] -= mean[used].ravel() @ solution
        coefficients[lead, : len(used)] = solution.reshape(-1, *coefficients.shape[2:])
    return Regression(intercept, coefficients)


def fit_climatology(targets: Array) -> Regression:
    """Return the forecast that is always the mean of ``(case, lead, size)`` targets."""
    cases, leads, size = targets.shape
    require_cases(cases, 0)
    return Regression(np.tile(targets.mean(axis=(0, 1)), (leads, 1)), np.zeros((leads, 0, size)))


def fit_blend(forecasts: Array, targets: Array, variables: Iterable[slice] = (slice(None),)) -> Regression:
    """Fit one weight a lead and a variable on the forecast, and give the rest to the climatology."""
    require_cases(len(forecasts), 1)
    climate = fit_climatology(targets).intercept
    anomalies, weights = forecasts - climate, np.empty(climate.shape)
    products, squares = anomalies * (targets - climate), anomalies**2
    for each in variables:
        weights[:, each] = (
            products[..., each].sum(axis=(0, 2)) / (squares[..., each].sum(axis=(0, 2)) + 1e-300)
        )[:, None]
    return Regression((1 - weights) * climate, weights[:, None])
