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
    "/forerun/store/",
    "/forerun/engine/registry",
    "/forerun/engine/study",
    "/numba/core/dispatcher",  # which compiles a kernel, or loads it
)
last = 0.0


def sample(_: int, frame: FrameType | None) -> None:
    """Count the time since the last sample. A signal waits for a compiled call to return."""
    global last
    codes = []
    while frame:
        codes.append(frame.f_code)
        frame = frame.f_back
    now = time.process_time()
    inside = any(code.co_qualname == "Job.content" for code in codes)
    if inside and not any(part in code.co_filename for code in codes for part in OVERHEAD):
        os.write(log, b"%f\n" % (now - last))
    last = now


def start() -> None:
    """Begin to sample. A forked process inherits no timer."""
    global last
    last = time.process_time()
    signal.setitimer(signal.ITIMER_PROF, 0.005, 0.005)


if {"forerun.engine.worker", "forerun.engine.process"} & set(sys.orig_argv):
    log = os.open(os.environ["COMPUTING_LOG"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    signal.signal(signal.SIGPROF, sample)
    os.register_at_fork(after_in_child=start)
    start()
