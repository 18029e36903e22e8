import os
import subprocess
import sys

CALLER = """
from forerun.compiled import kernel
from forerun_inner import inner

@kernel
def outer():
    return inner()
"""
INNER = """
from forerun.compiled import kernel

@kernel
def inner():
    return {}
"""


def test_a_cached_kernel_follows_an_edit_of_one_that_it_calls_in_another_module(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    command = [sys.executable, "-Bc", "from caller import outer; print(outer(), len(outer.stats.cache_hits))"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for value, hits in ((1, 0), (1, 1), (2, 0)):
        if not hits:
            (tmp_path / "forerun_inner.py").write_text(INNER.format(value))
        printed = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
        assert printed.split() == [str(value), str(hits)]
