"""How the hybrid analysis's time and memory grow with the state, for the same observations."""

import tracemalloc
from collections.abc import Iterator

import numpy as np
from harness import Row, best_times

import forerun
from forerun.covariance.hybrid import HybridCovariance

MEMBERS = 25


def _analysis(model):
    generator = np.random.default_rng(0)
    members = 1e-6 * generator.standard_normal((MEMBERS, model.space.size)) * model.free
    network = forerun.soundings(model, forerun.station_places(model.space, "void"))
    static, innovations = forerun.spectral(model.space, members), network.draw_errors(generator, MEMBERS)
    perturbations = members - members.mean(axis=0)
    return lambda: forerun.kalman_increment(
        HybridCovariance(network, static, perturbations, 0.6), network, innovations
    )


def _peak(function) -> int:
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def run() -> Iterator[Row]:
    """Compare the paper's grid with half of it, scaled by the ratio of their sizes."""
    small, large = forerun.QGChannel(64, 33), forerun.QGChannel()
    analyses, ratio = (_analysis(small), _analysis(large)), large.space.size / small.space.size
    before, after = best_times(*analyses)
    memory = _peak(analyses[1]) / _peak(analyses[0])
    note = f"{ratio:.2f} × the state takes {after / before:.2f} × the time and {memory:.2f} × the memory."
    yield Row("hybrid_scaling", after, "half resolution, scaled linearly", before * ratio, note)
