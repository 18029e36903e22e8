"""An LETKF analysis of a million elements: its time beside a tenth of that, its memory and its arithmetic."""

import resource
from collections.abc import Iterator
from dataclasses import replace
from time import process_time

import numpy as np
from harness import Row

import forerun
from cases.barotropic import peak_rate

MEMBERS, RADIUS, ELEMENTS_AN_OBSERVATION = 40, 40.0, 100


def _case(rows: int, columns: int):
    """Return a system on a torus, its members, and observations at random places."""
    generator, torus = np.random.default_rng(0), forerun.Torus(columns, rows, "points")
    model = forerun.function_model(np.copy, lambda _: np.zeros((rows, columns)), "6h", geometry=torus)
    places = generator.random((rows * columns // ELEMENTS_AN_OBSERVATION, 2)) * [columns, rows]
    network, states = (
        forerun.station_network(model.space, places, 1.0),
        generator.standard_normal((MEMBERS, rows * columns)),
    )
    scheme = forerun.Letkf(localization=forerun.Localization.on(model.space, RADIUS), inflation=1.05)
    return forerun.System(model, scheme, model.step), states, network.observe(states[0], generator)


def _seconds(system, states, observations) -> float:
    start = process_time()
    system.assimilate(states, observations, 1)
    return process_time() - start


def _operations(system, states, observations) -> float:
    """Return the mean operations of a place's products, from a sample of places.

    The count follows the kernel: Y Yᵀ, then three products for each step of the root but one for the last.
    """
    network, space = observations.network, system.model.space
    sample = replace(system.scheme.localization, points=space.points[:: space.size // 200])
    seen = network.operator(states - states.mean(axis=0))
    counts = []
    for taper in sample.to_target(network).T:
        low, products = (1 + np.linalg.norm(seen * taper @ seen.T) / (MEMBERS - 1)) ** -0.5, -2
        while low < 1 - 1e-15:
            stretch = np.sqrt(3 / (1 + low + low * low))
            low, products = low * stretch * (1.5 - 0.5 * (stretch * low) ** 2), products + 3
        counts.append(2 * MEMBERS**2 * (np.count_nonzero(taper) + products * MEMBERS + 3))
    return float(np.mean(counts))


def run() -> Iterator[Row]:
    """Time whole analyses, the spatial index included. Every element has a transform of its own."""
    _seconds(*_case(100, 100))  # which compiles
    before, (system, *given) = _seconds(*_case(250, 400)), _case(1000, 1000)
    whole = _seconds(system, *given)
    tenth = (before + _seconds(*_case(250, 400))) / 2
    rate, peak = _operations(system, *given) * 1e6 / whole, peak_rate()
    note = (
        f"It takes {whole / tenth:.1f} × the time of a tenth, and the process "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB. {rate / 1e9:.1f} GFLOP/s is "
        f"{rate / peak:.0%} of the core's measured peak of {peak / 1e9:.1f}."
    )
    yield Row("letkf_million", whole, "a tenth the size, scaled linearly", 10 * tenth, note)
    coarse = replace(system, scheme=replace(system.scheme, weight_stride=4))
    yield Row("letkf_coarse", _seconds(coarse, *given), "a transform for every element", whole)
