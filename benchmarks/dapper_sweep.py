"""A sweep of DAPPER's filters in a pool of two processes, with the work of `dapper_filters`.

Usage, in DAPPER's own environment: python dapper_sweep.py CYCLES INFLATION ... > scores.csv
"""

import sys
from multiprocessing import get_context

import dapper.da_methods as methods
from dapper_filters import BURN_IN, assimilate, simulate


def score(scheme: str, inflation: float) -> str:
    """Return an experiment's row: its analyses' mean error and spread."""
    options = {"infl": inflation, "rot": True}
    method = (
        methods.EnKF("Sqrt", N=24, **options)
        if scheme == "etkf"
        else methods.LETKF(N=7, loc_rad=4, **options)
    )
    error, spread = assimilate(method, *TWIN)[BURN_IN:, 1].mean(axis=0)
    return f"{scheme},{error},{spread}"


if __name__ == "__main__":
    TWIN = simulate(int(sys.argv[1]))
    # The slow ones first, and one at a time, so that both processes end together.
    experiments = [(scheme, float(each)) for scheme in ("letkf", "etkf") for each in sys.argv[2:]]
    with get_context("fork").Pool(2) as pool:
        print("scheme,error,spread", *pool.starmap(score, experiments, chunksize=1), sep="\n")
