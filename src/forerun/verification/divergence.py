"""Whether a filter has lost the truth, from its cycles' diagnostics."""

import numpy as np
import xarray as xr

from forerun.arrays import Array

# A filter has diverged where its innovations or errors stay this many times as large as it expects.
DIVERGED = 3.0
WINDOW = 50


def running_mean(values: Array, width: int) -> Array:
    """Return a centred mean that skips NaN and narrows at the ends."""
    known, window = np.isfinite(values), np.ones(max(min(width, len(values)), 1))
    counts = np.convolve(known, window, "same")
    return np.asarray(
        np.convolve(np.where(known, values, 0), window, "same") / np.where(counts, counts, np.nan)
    )


def divergence(cycles: xr.Dataset) -> int | None:
    """Return the first cycle round which the filter has lost the truth, if there is one."""

    def smooth(name: str) -> Array:
        return running_mean(cycles[name].to_numpy(), WINDOW)

    lost = smooth("innovation_variance") > DIVERGED**2 * smooth("expected_variance")
    lost |= smooth("rejected") > smooth("observations")
    if "variance" in cycles:
        lost |= smooth("squared_error") > DIVERGED**2 * smooth("variance")
    return int(lost.argmax()) if lost.any() else None
