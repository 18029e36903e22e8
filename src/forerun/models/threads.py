"""Members shared among threads. Kernels release the interpreter's lock, and each member is computed alone."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from forerun.errors import InputError


def thread_count() -> int:
    """Return ``NUMBA_NUM_THREADS``, or else ``OMP_NUM_THREADS``, or else the number of usable cores."""
    for name in "NUMBA_NUM_THREADS", "OMP_NUM_THREADS":
        # OpenMP allows a list, whose first entry is for the outermost level.
        if value := os.environ.get(name, "").partition(",")[0].strip():
            if not value.isdecimal() or int(value) < 1:
                raise InputError(f"{name} must be a whole number from 1 up, not '{value}'")
            return int(value)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def share_out(task: Callable[[range], None], members: int, *, at_least: int = 1) -> None:
    """Call ``task`` on ranges that together cover the members, with ``at_least`` so many for a thread."""
    threads = min(thread_count(), members // at_least)
    if threads <= 1:
        task(range(members))
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(task, [range(first, members, threads) for first in range(threads)]))
