"""Every score, as a function of the cases' statistics."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array


@dataclass(frozen=True)
class Sample:
    """The cases of one method at one lead, drawn several times over.

    Attributes:
        statistics: ``(case,)`` values by name, as ``case_statistics`` gives them.
        draws: ``(resample, case)``, how often each case is drawn.
    """

    statistics: Mapping[str, Array]
    draws: Array

    def pooled(self, name: str) -> Array:
        """Return the mean of a statistic over all places of all cases."""
        return self.mean(self.statistics[name], self.statistics["places"])

    def mean(self, values: Array, weights: Array | float = 1.0) -> Array:
        """Return the mean over cases of ``(case,)`` values, skipping NaN."""
        known = np.isfinite(values) * weights
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.asarray((self.draws @ (np.nan_to_num(values) * known)) / (self.draws @ known))


@dataclass(frozen=True)
class Metric:
    """A score.

    Attributes:
        description: What it measures.
        needs: The statistic without which a method has no such score.
        evaluate: Gives one value a resample.
    """

    description: str
    needs: str
    evaluate: Callable[[Sample], Array]


METRICS: dict[str, Metric] = {
    "mse": Metric("mean squared error of the ensemble mean", "error", lambda s: s.pooled("squared_error")),
    "rmse": Metric("root of the mean squared error", "error", lambda s: np.sqrt(s.pooled("squared_error"))),
    "bias": Metric("mean of forecast less truth", "error", lambda s: s.pooled("error")),
    "spread": Metric(
        "root of the mean ensemble variance", "variance", lambda s: np.sqrt(s.pooled("variance"))
    ),
    "crps": Metric("continuous ranked probability score", "crps", lambda s: s.pooled("crps")),
    "crps_fair": Metric(
        "CRPS expected of an infinite ensemble", "crps_fair", lambda s: s.pooled("crps_fair")
    ),
}

DEFAULT_METRICS = ("mse", "rmse", "bias", "spread", "crps", "crps_fair")
