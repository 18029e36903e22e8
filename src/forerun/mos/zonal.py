"""MOS for a large state whose statistics are the same all along x, its last axis.

A regression on the whole state would need more cases than the state has elements. This one has a few numbers
for each zonal wavenumber, which all rows share, and a mean error for each row.
"""

from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array
from forerun.mos.regression import require_cases

_RIDGE = 1e-3
_BLOCKS = 5


@dataclass(frozen=True, eq=False)
class ZonalRegression:
    """Each wave's error at each lead is a sum over the same wave of each predictor, shifted and scaled.

    Attributes:
        intercept: ``(lead, row)``.
        coefficients: ``(wavenumber, predictor, lead, 2)``: the real and imaginary parts.
    """

    intercept: Array
    coefficients: Array

    def correction(self, predictors: Array) -> Array:
        """Return the ``(lead, size)`` error that ``(predictor, size)`` fields foretell."""
        rows = predictors.reshape(len(predictors), self.intercept.shape[1], -1)
        factors = self.coefficients[..., 0] + 1j * self.coefficients[..., 1]
        waves = np.einsum("prk,kpl->lrk", np.fft.rfft(rows), factors)
        return (np.fft.irfft(waves, rows.shape[-1]) + self.intercept[..., None]).reshape(len(waves), -1)


def fit_zonal(predictors: Array, errors: Array, columns: int) -> ZonalRegression:
    """Fit ``(case, lead, size)`` errors to ``(case, predictor, size)`` fields with so many points along x.

    Cases are in the order of time. Each lead's correction is damped to the share that held on blocks of them
    that the fit had not seen, so that a short archive leaves the forecast nearly raw.
    """
    require_cases(*predictors.shape[:2])
    unseen = np.empty_like(errors)
    for block in np.array_split(np.arange(len(errors)), min(_BLOCKS, len(errors))):
        trial = _fit(np.delete(predictors, block, 0), np.delete(errors, block, 0), columns)
        unseen[block] = [trial.correction(each) for each in predictors[block]]
    held = np.clip((unseen * errors).sum(axis=(0, 2)) / ((unseen**2).sum(axis=(0, 2)) + 1e-300), 0, 1)
    whole = _fit(predictors, errors, columns)
    return ZonalRegression(whole.intercept * held[:, None], whole.coefficients * held[:, None])


def _fit(predictors: Array, errors: Array, columns: int) -> ZonalRegression:
    count = predictors.shape[1]
    predictors, errors = (each.reshape(*each.shape[:2], -1, columns) for each in (predictors, errors))
    climate, bias = (each.mean(axis=(0, 3), keepdims=True) for each in (predictors, errors))
    waves, wanted = np.fft.rfft(predictors - climate), np.fft.rfft(errors - bias)
    gram, products = (np.einsum("cprk,clrk->kpl", waves.conj(), other) for other in (waves, wanted))
    # Predictors that repeat one another, and waves that they hardly have, are shrunk toward no correction.
    power = np.einsum("kpp->kp", gram).real
    ridge = _RIDGE * power + 1e-9 * power.max() + 1e-300
    factors = np.linalg.solve(gram + ridge[:, :, None] * np.eye(count), products)
    intercept = bias[0, ..., 0] - factors[0].real.T @ climate[0, ..., 0]
    return ZonalRegression(intercept, np.stack([factors.real, factors.imag], axis=-1))
