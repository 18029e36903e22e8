"""Whether a method knows any more than the climate does."""

from collections.abc import Mapping

import numpy as np

from forerun.arrays import Array
from forerun.models.space import Space

NO_SKILL = 0.8
"""The share of the climate's standard deviation from which an RMSE shows little or no skill.

Always giving the climate's mean has a share of 1. At 0.8 the anomaly correlation is at best 0.6, the usual
limit of a useful forecast.
"""


def climate_deviations(space: Space, climate: Array) -> dict[str, float]:
    """Return by variable the RMSE of always giving the mean of some ``(sample, size)`` states."""
    variance = np.var(climate, axis=0, dtype=np.float64)
    return {
        name: float(np.sqrt(np.average(variance[space.slices[name]], weights=variable.areas)))
        for name, variable in space.variables.items()
    }


def lack_of_skill(errors: Mapping[str, float], deviations: Mapping[str, float]) -> str | None:
    """Return the evidence in words, if a method's RMSE is near the climate's in every variable."""
    judged = [name for name in errors if deviations.get(name, 0) > 0 and np.isfinite(errors[name])]
    if not judged or any(errors[name] < NO_SKILL * deviations[name] for name in judged):
        return None
    name = judged[0]
    return f"an RMSE of {errors[name]:.3g} for {name}, where the climate's mean has {deviations[name]:.3g}"
