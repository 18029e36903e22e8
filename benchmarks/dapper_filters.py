"""DAPPER's filters on the standard Lorenz-96 case, with no statistics but the error and the spread.

This runs in DAPPER's own environment. As a program, it answers each name on its input with a line.
"""

import json
import sys
from time import process_time

import dapper
import dapper.da_methods as methods
import dapper.stats
import dapper.tools.progressbar
import numpy as np
from dapper.mods.Lorenz96.sakov2008 import HMM

SETUPS = {
    "enkf": lambda: methods.EnKF("PertObs", N=40, infl=1.06),
    "etkf": lambda: methods.EnKF("Sqrt", N=20, infl=1.04, rot=True),
    "serial": lambda: methods.SL_EAKF(N=7, infl=1.07, rot=True, loc_rad=6),
    "letkf": lambda: methods.LETKF(N=7, infl=1.04, rot=True, loc_rad=4),
}
BURN_IN = 400


class ErrorAndSpread:
    """Stands in for DAPPER's ``Stats``, which also ranks, weighs, and takes higher moments."""

    def __init__(self, method, model, truth, observations, **options):
        self.truth, self.squares = truth, []
        self.trHK = np.empty(len(observations))  # the EnKF writes here

    def assess(self, step, cycle=None, kind=None, E=None):
        if cycle is not None:
            mean = np.add.reduce(E) / len(E)
            error, anomalies = mean - self.truth[step], (E - mean).ravel()
            self.squares += error.dot(error), anomalies.dot(anomalies) / (len(E) - 1)

    def new_series(self, *arguments):
        pass

    def write(self, *arguments):
        pass


def simulate(cycles: int, seed: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Switch off all that the comparison does not need, and return a truth and its observations."""
    dapper.tools.progressbar.disable_progbar = True
    dapper.tools.progressbar.disable_user_interaction = True
    dapper.stats.Stats = ErrorAndSpread
    dapper.set_seed(seed)
    HMM.tseq.Ko = cycles - 1
    return HMM.simulate()


def assimilate(method, truth: np.ndarray, observations: np.ndarray) -> np.ndarray:
    """Return ``(cycle, background or analysis, error or spread)`` roots of mean squares."""
    method.assimilate(HMM, truth, observations)
    return np.sqrt(np.reshape(method.stats.squares, (-1, 2, 2)) / truth.shape[1])


def main(cycles: int) -> None:
    """Print each filter's processor time and its mean analysis error."""
    truth, observations = simulate(cycles)
    for line in sys.stdin:
        method, start = SETUPS[line.strip()](), process_time()
        error = assimilate(method, truth, observations)[BURN_IN:, 1, 0].mean()
        print("result", json.dumps([process_time() - start, float(error)]), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]))
