"""Ten times the days, in time and in each step's memory."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from harness import Row
from studies import tiny, workspace
from workspaces import peak_memory, timed_run, warm_up

DAYS = 50


def run() -> Iterator[Row]:
    """Run the paper's methods of `preemptive` on a quarter of its grid, in blocks of equal length."""
    seconds, memory = [], []
    for days in (DAYS, 10 * DAYS):
        with tempfile.TemporaryDirectory() as name:
            values = tiny(
                days=days,
                days_per_job=DAYS // 2,
                cycle={"members": 16},
                observing={"per_side": 4},
                climatology={"samples": 40},
            )
            folder = workspace(Path(name), values)
            if not seconds:
                warm_up(folder)
            seconds.append(timed_run(folder, 2))
            memory.append(peak_memory(Path(name)))
    short, long = memory
    steps = ", ".join(f"{step} {short[step]:.0f} → {long[step]:.0f}" for step in short)
    note = f"It takes {seconds[1] / seconds[0]:.1f} times as long. Peak MB: {steps}."
    yield Row("days_10x", seconds[1], "a tenth of the days", seconds[0], note)
