"""MOS for a whole state: at each lead, a linear map from the forecast (Hansen and Emanuel 2003, eqs. 4–5)."""

from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array
from forerun.errors import InputError


@dataclass(frozen=True, eq=False)
class Regression:
    """x(l) = intercept(l) + Σₖ forecast(l − k) · coefficients(l, k), over the lead itself and earlier ones.

    Attributes:
        intercept: ``(lead, size)``.
        coefficients: ``(lead, lag, size, size)``, from predictor to predictand.
    """

    intercept: Array
    coefficients: Array

    def apply(self, forecasts: Array) -> Array:
        """Correct ``(case, lead, size)`` forecasts."""
        corrected = np.tile(self.intercept, (len(forecasts), 1, 1))
        for lead, by_lag in enumerate(self.coefficients):
            for lag, matrix in enumerate(by_lag[: lead + 1]):
                # A stack of single rows, so that a case's bits do not depend on the others.
                corrected[:, lead] += (forecasts[:, lead - lag, None] @ matrix)[:, 0]
        return corrected


def require_cases(cases: int, predictors: int) -> None:
    """Refuse a sample that a regression would fit exactly, or nearly so."""
    if cases < 2 * (predictors + 1):
        raise InputError(
            f"{cases} training cases are too few for {predictors} predictors and an intercept: "
            f"give at least {2 * (predictors + 1)}, by more training days, or use fewer leads or lags"
        )


def fit_regression(forecasts: Array, targets: Array, *, lags: int = 2) -> Regression:
    """Fit every element at each lead to every element at that lead and at ``lags`` earlier ones.

    Both arguments are ``(case, lead, size)``.
    """
    cases, leads, size = forecasts.shape
    require_cases(cases, min(lags + 1, leads) * size)
    mean, intercept = forecasts.mean(axis=0), targets.mean(axis=0)
    coefficients = np.zeros((leads, min(lags + 1, leads), size, size))
    for lead in range(leads):
        used = np.arange(lead, max(lead - lags, 0) - 1, -1)
        predictors = (forecasts[:, used] - mean[used]).reshape(cases, -1)
        solution = np.linalg.lstsq(predictors, targets[:, lead] - intercept[lead])[0]
        coefficients[lead, : len(used)] = solution.reshape(-1, size, size)
        intercept[lead] -= mean[used].ravel() @ solution
    return Regression(intercept, coefficients)


def fit_climatology(targets: Array) -> Regression:
    """Return the forecast that is always the mean of ``(case, lead, size)`` targets."""
    cases, leads, size = targets.shape
    require_cases(cases, 0)
    return Regression(np.tile(targets.mean(axis=(0, 1)), (leads, 1)), np.zeros((leads, 0, size, size)))


def fit_blend(forecasts: Array, targets: Array) -> Regression:
    """Fit one weight a lead on the forecast, and give the rest to the climatology."""
    require_cases(len(forecasts), 1)
    climate = fit_climatology(targets).intercept
    anomalies = forecasts - climate
    weights = (anomalies * (targets - climate)).sum(axis=(0, 2)) / (anomalies**2).sum(axis=(0, 2))
    return Regression(
        (1 - weights[:, None]) * climate, weights[:, None, None, None] * np.eye(targets.shape[2])
    )
