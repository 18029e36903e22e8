"""DAPPER's methods on its standard cases, with no statistics but the error and the spread.

This runs in DAPPER's own environment. As a program, it answers each name on its input with a line.
"""

import json
import sys
from functools import cache
from time import process_time

import dapper
import dapper.da_methods as methods
import dapper.stats
import dapper.tools.progressbar
import numpy as np
from dapper.mods.Lorenz63.anderson2010rhf import HMM as FREQUENT_63
from dapper.mods.Lorenz63.sakov2012 import HMM as STANDARD_63
from dapper.mods.Lorenz96.sakov2008 import HMM

# Each has its case, the model's steps in a cycle, and its method.
SETUPS = {
    "enkf": (HMM, 1, lambda: methods.EnKF("PertObs", N=40, infl=1.06)),
    "etkf": (HMM, 1, lambda: methods.EnKF("Sqrt", N=20, infl=1.04, rot=True)),
    "serial": (HMM, 1, lambda: methods.SL_EAKF(N=7, infl=1.07, rot=True, loc_rad=6)),
    "letkf": (HMM, 1, lambda: methods.LETKF(N=7, infl=1.04, rot=True, loc_rad=4)),
    "extkf": (STANDARD_63, 25, lambda: methods.ExtKF(infl=180)),
    "enkf_n_63": (STANDARD_63, 25, lambda: methods.EnKF_N(N=10, rot=True)),
    "ienks_63": (STANDARD_63, 25, lambda: methods.iEnKS("Sqrt", N=10, infl=1.02, rot=True)),
    "particle": (STANDARD_63, 25, lambda: methods.PartFilt(N=800, reg=0.9, NER=0.2)),
    "rank_histogram": (FREQUENT_63, 12, lambda: methods.RHF(N=50, infl=0.95, rot=True)),
    "enkf_n": (HMM, 1, lambda: methods.EnKF_N(N=24, rot=True)),
    "ienks_sparse": (HMM, 12, lambda: methods.iEnKS("Sqrt", N=25, infl=1.2, rot=True)),
    "ienks_window": (HMM, 4, lambda: methods.iEnKS("Sqrt", N=20, Lag=4, xN=2.0)),
    "enks": (HMM, 2, lambda: methods.EnKS("Sqrt", N=25, Lag=4, infl=1.06, rot=True)),
}
BURN_IN = 400


class Ignored:
    """Takes the further series that some methods write."""

    def __setitem__(self, index, value):
        pass


class ErrorAndSpread:
    """Stands in for DAPPER's ``Stats``, which also ranks, weighs, and takes higher moments."""

    trHK = infl = iters = N_eff = wroot = resmpl = innovs = Ignored()

    def __init__(self, method, model, truth, observations, **options):
        self.truth, self.squares = truth, []

    def assess(self, step, cycle=None, kind="fa", E=None, w=None, mu=None, Cov=None):
        if cycle is None or not {"f", "a"} & set(kind):
            return
        if E is None:
            error, variance = mu - self.truth[step], Cov.trace()
        elif w is None:
            mean = np.add.reduce(E) / len(E)
            error, anomalies = mean - self.truth[step], (E - mean).ravel()
            variance = anomalies.dot(anomalies) / (len(E) - 1)
        else:
            error, variance = (mean := w @ E) - self.truth[step], (w @ (E - mean) ** 2).sum()
        self.squares += error.dot(error), variance

    def new_series(self, *arguments, **options):
        pass

    def write(self, *arguments):
        pass


@cache
def simulate(cycles: int, seed: int = 1, name: str = "etkf") -> tuple[object, np.ndarray, np.ndarray]:
    """Switch off all that the comparison does not need, and return a case, a truth and its observations."""
    dapper.tools.progressbar.disable_progbar = True
    dapper.tools.progressbar.disable_user_interaction = True
    dapper.stats.Stats = ErrorAndSpread
    dapper.set_seed(seed)
    case = SETUPS[name][0].copy()
    case.tseq.dko, case.tseq.Ko = SETUPS[name][1], cycles - 1
    return case, *case.simulate()


def assimilate(method, case, truth: np.ndarray, observations: np.ndarray) -> np.ndarray:
    """Return ``(cycle, background or analysis, error or spread)`` roots of mean squares."""
    method.assimilate(case, truth, observations)
    return np.sqrt(np.reshape(method.stats.squares, (-1, 2, 2)) / truth.shape[1])


def main(cycles: int) -> None:
    """Print each method's processor time and its mean analysis error."""
    for name in map(str.strip, sys.stdin):
        given, method, start = simulate(cycles, name=name), SETUPS[name][2](), process_time()
        error = assimilate(method, *given)[BURN_IN:, 1, 0].mean()
        print("result", json.dumps([process_time() - start, float(error)]), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]))
