"""On PYTHONPATH, this makes every job append the processor time that it spends computing to a file.

The stack is sampled. Computing is what happens inside a step, outside imports, compiling and storage.
"""

import os
import signal
import sys
import time
from types import FrameType

OVERHEAD = (
    "<frozen importlib",
    "/zarr/",
    "/xarray/backends/",
    "/forerun/store/",
    "/numba/",
    "/forerun/study/files",
)
STEPS = ("/forerun/steps/", "/forerun/report/")
last = time.process_time()


def sample(_: int, frame: FrameType | None) -> None:
    """Count the time since the last sample. A signal waits for a compiled call to return."""
    global last
    files = []
    while frame:
        files.append(frame.f_code.co_filename)
        frame = frame.f_back
    now = time.process_time()
    inside = any(
        part in file and not file.endswith(("__main__.py", "store.py")) for file in files for part in STEPS
    )
    if inside and not any(part in file for file in files for part in OVERHEAD):
        os.write(log, b"%f\n" % (now - last))
    last = now


if "forerun.steps" in sys.orig_argv:
    log = os.open(os.environ["COMPUTING_LOG"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    signal.signal(signal.SIGPROF, sample)
    signal.setitimer(signal.ITIMER_PROF, 0.01, 0.01)
