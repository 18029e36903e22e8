import os
import subprocess
import sys

PROGRAM = """
import hashlib, sys
import numpy as np
import forerun
for n in map(int, sys.argv[1:]):
    states = 1e-4 * np.random.default_rng(0).standard_normal((2, n * n))
    print(hashlib.sha256(forerun.Barotropic(points=n).forecast(states, [7200]).tobytes()).hexdigest())
"""


def test_kernels_that_two_processes_cached_for_two_sizes_stay_apart_in_a_third(tmp_path):
    def forecasts(*sizes):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", PROGRAM, *sizes], env=environment).split()

    apart = forecasts("16") + forecasts("32")
    assert len(set(apart)) == 2
    assert forecasts("16", "32") == apart
