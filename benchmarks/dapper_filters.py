"""Time DAPPER's filters, in its own environment: each name on the input is answered with a line."""

import json
import sys
from time import process_time

import dapper
import dapper.da_methods as methods
import dapper.tools.progressbar
from dapper.mods.Lorenz96.sakov2008 import HMM

SETUPS = {
    "enkf": lambda: methods.EnKF("PertObs", N=40, infl=1.06),
    "etkf": lambda: methods.EnKF("Sqrt", N=20, infl=1.04, rot=True),
    "serial": lambda: methods.SL_EAKF(N=7, infl=1.07, rot=True, loc_rad=6),
    "letkf": lambda: methods.LETKF(N=7, infl=1.04, rot=True, loc_rad=4),
}

# All that can be switched off without losing the spread is.
dapper.tools.progressbar.disable_progbar = True
dapper.tools.progressbar.disable_user_interaction = True
dapper.rc.comps["max_spectral"] = 0
dapper.set_seed(1)
HMM.tseq.Ko = int(sys.argv[1]) - 1
truth, observations = HMM.simulate()
for line in sys.stdin:
    method = SETUPS[line.strip()]()
    start = process_time()
    method.assimilate(HMM, truth, observations, liveplots=False)
    seconds = process_time() - start
    print("result", json.dumps([seconds, float(method.stats.err.rms.a[400:].mean())]), flush=True)
