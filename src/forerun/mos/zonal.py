"""MOS for a large state whose statistics are the same all along x, its last axis.

A regression on the whole state would need more cases than the state has elements. This one has a few numbers
for each zonal wavenumber, which all rows share, and a mean error for each row.
"""

from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array
from forerun.mos.regression import require_cases

_RIDGE = 1e-3


@dataclass(frozen=True, eq=False)
class ZonalRegression:
    """Each wave's error at each lead is a sum over the same wave at all leads, shifted and scaled.

    Attributes:
        intercept: ``(lead, row)``.
        coefficients: ``(wavenumber, predictor's lead, lead, 2)``: the real and imaginary parts.
    """

    intercept: Array
    coefficients: Array

    def correction(self, forecast: Array) -> Array:
        """Return what to add to a ``(lead, size)`` forecast."""
        rows = forecast.reshape(*self.intercept.shape, -1)
        factors = self.coefficients[..., 0] + 1j * self.coefficients[..., 1]
        waves = np.einsum("prk,kpl->lrk", np.fft.rfft(rows), factors)
        return (np.fft.irfft(waves, rows.shape[-1]) + self.intercept[..., None]).reshape(forecast.shape)


def fit_zonal(forecasts: Array, targets: Array, columns: int) -> ZonalRegression:
    """Fit ``(case, lead, size)`` forecasts to their targets, on a grid with so many points along x."""
    cases, leads, _ = forecasts.shape
    require_cases(cases, leads)
    predictors, errors = (
        each.reshape(cases, leads, -1, columns) for each in (forecasts, targets - forecasts)
    )
    climate, bias = (each.mean(axis=(0, 3), keepdims=True) for each in (predictors, errors))
    waves, wanted = np.fft.rfft(predictors - climate), np.fft.rfft(errors - bias)
    gram, products = (np.einsum("cprk,clrk->kpl", waves.conj(), other) for other in (waves, wanted))
    # Waves that the forecasts hardly have are shrunk toward no correction.
    power = np.einsum("kpp->k", gram).real / leads
    ridge = _RIDGE * power + 1e-9 * power.max() + 1e-300
    factors = np.linalg.solve(gram + ridge[:, None, None] * np.eye(leads), products)
    intercept = bias[0, ..., 0] - factors[0].real.T @ climate[0, ..., 0]
    return ZonalRegression(intercept, np.stack([factors.real, factors.imag], axis=-1))
