"""The barotropic kernel against its batched NumPy twin."""

from collections.abc import Iterator

import numpy as np
from harness import Row, best_times
from twins import BarotropicTwin

from forerun.models.barotropic import Barotropic
from forerun.models.climate import spin_up
from forerun.units import DAY

MEMBERS, STEPS = 64, 48


def run() -> Iterator[Row]:
    """Time one step of an ensemble."""
    model, generator = Barotropic(), np.random.default_rng(0)
    states = spin_up(model, 20 * DAY, generator) + 1e-6 * generator.standard_normal(
        (MEMBERS, model.space.size)
    )
    twin = BarotropicTwin(model)
    ours, theirs = best_times(
        lambda: model.forecast(states, [STEPS * model.step]), lambda: twin.forecast(states, STEPS)
    )
    note = f"{ours / STEPS / MEMBERS * 1e6:.1f} µs a member."
    yield Row("barotropic_step", ours / STEPS, "batched NumPy/SciPy", theirs / STEPS, note)
