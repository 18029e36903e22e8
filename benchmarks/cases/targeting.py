"""A summary map at the size of Majumdar et al. (2002), against transforming the ensemble for each probe."""

from collections.abc import Iterator

import numpy as np
from harness import Row, best_times

from forerun.targeting.signal import Uncertainty, region_norm

FIELDS, ROWS, COLUMNS, MEMBERS = 9, 73, 144, 35


def run() -> Iterator[Row]:
    """Time 231 probes of 9 sondes, 5° apart, each of which measures u, v and t on three levels."""
    generator, grid = np.random.default_rng(0), np.arange(FIELDS * ROWS * COLUMNS).reshape(FIELDS, ROWS, -1)
    now, later = generator.standard_normal((2, MEMBERS, grid.size))
    now, later = now - now.mean(axis=0), later - later.mean(axis=0)
    variances, error = np.repeat(generator.uniform(1, 20, FIELDS), ROWS * COLUMNS), 2.0
    weights = np.isin(grid, grid[:, 16:25, 92:101]).ravel() / 81
    corners = [(row, column) for row in range(10, 32, 2) for column in range(56, 98, 2)]
    probes = np.array([grid[:, row : row + 3, column : column + 3].ravel() for row, column in corners])

    def etkf() -> np.ndarray:
        whitened = now.take(probes, axis=1).swapaxes(0, 1) / error
        routine = Uncertainty.from_variances(now, variances)
        return routine.signal_variance_of(whitened, region_norm(later, weights))

    def anew() -> np.ndarray:
        """Scale the state once, and give each probe one symmetric product of it in BLAS, with no copy."""
        scaled, norm = now / np.sqrt(variances), region_norm(later, weights)

        def variance() -> float:
            return Uncertainty.from_error_norm(scaled @ scaled.T, grid.size).variance(norm)

        routine, signals = variance(), []
        for probe in probes:
            kept = scaled[:, probe]
            scaled[:, probe] *= np.sqrt(1 + variances[probe] * grid.size / (MEMBERS - 1) / error**2)
            signals.append(routine - variance())
            scaled[:, probe] = kept
        return np.array(signals)

    difference = np.abs(etkf() / anew() - 1).max()
    if difference > 1e-8:
        raise AssertionError(f"the two techniques differ by {difference:.1e}")
    note = (
        f"{grid.size:,} variables, {MEMBERS} members, {len(probes)} probes; they agree to {difference:.0e}."
    )
    ours, theirs = best_times(etkf, anew, repeats=3)
    yield Row("targeting", ours, "transforming anew for each probe", theirs, note)
