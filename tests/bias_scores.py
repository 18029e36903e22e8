"""Prints the table of docs/operators.md: the bias correction beside a filter with biases in its state."""

import numpy as np
from instruments import (
    BIAS,
    INTERVAL,
    START,
    advection,
    augmented_filter,
    kuramoto,
    lorenz63,
    lorenz96,
    observe,
    world,
)

import forerun
from forerun.analysis.cycling import Restart, System

SECONDS = 21600
# The model, its size, the inflation, any localization radius, and the reports.
CASES = {
    "Lorenz 96": (
        lorenz96,
        40,
        1.03,
        None,
        {"biases": {"a": 8, "b": -1}, "sondes": 2, "count": 15, "members": 30},
    ),
    "Lorenz 96, LETKF": (
        lorenz96,
        40,
        1.04,
        12,
        {"biases": {"a": 2}, "sondes": 5, "count": 30, "members": 12},
    ),
    "Lorenz 63": (lorenz63, 3, 1.03, None, {"biases": {"a": 3}, "sondes": 1, "count": 1, "error": 1.0}),
    "Kuramoto–Sivashinsky": (
        kuramoto,
        48,
        1.02,
        None,
        {"biases": {"a": 1}, "sondes": 2, "count": 30, "members": 30, "error": 0.3, "spread": 0.5},
    ),
    "linear advection": (advection, 15, 1.0, None, {"biases": {"a": 1}, "sondes": 2, "count": 12}),
}


def ring(step, size):
    return forerun.function_model(step, lambda g: g.standard_normal(size), "6h", geometry=forerun.Ring(size))


def cycled(step, members, reports, scheme=None, operator=observe, **settings):
    model = ring(step, members.shape[1])
    network = forerun.table_network(model.space, reports, operator=operator, **settings)
    system = System(model, scheme or forerun.Etkf(inflation=1.03), SECONDS)
    last = -((START - reports["time"].max()) // INTERVAL)
    return list(system.run(Restart(0, members), network.observer(START, "6h", members), last))


def analyses(outcomes):
    return np.array([each.analysis.estimate for each in outcomes])


def compared(case, seed, cycles=300):
    """Return the ratio of the two filters' errors after 50 cycles, and the worst error of a last bias."""
    step, size, inflation, radius, settings = CASES[case]
    made = world(step, size, seed, cycles=cycles, **settings)
    taper = radius and forerun.Localization.on(ring(step, size).space, radius)
    scheme = forerun.Letkf(inflation=inflation, localization=taper)
    outcomes = cycled(step, made.members, made.reports, scheme, bias=BIAS)
    rival, _ = augmented_filter(step, made, inflation, radius)
    missed = max(abs(outcomes[-1].biases[name] - bias) for name, bias in settings["biases"].items())
    return made.error(analyses(outcomes), after=50) / made.error(rival, after=50), missed


if __name__ == "__main__":
    for name in CASES:
        ratios, misses = np.transpose([compared(name, seed) for seed in range(1, 6)])
        print(f"| {name} | {ratios.min():.2f}–{ratios.max():.2f} | {misses.max():.3f} |")
