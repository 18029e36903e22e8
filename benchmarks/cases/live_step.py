"""What one more cycle's files cost a live study after 300 cycles, beside what they cost it after 30."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from harness import Row
from live_desk import LiveDesk, world

from cases.daily_runs import RUN, SETTLING_SECONDS, processor_time

FEW = 30
# Two more than 300, so that the newest day of both studies holds as many cycles.
MANY = 302
ROUNDS = 2
HOURS_A_CYCLE = 6
ALLOWED = 1.5
# The whole chain of the example, with a training that has ended by the 30th cycle.
CHAIN = {"train_until": "2025-03-07", "update": {"after": "3h"}, "products": {"sites.csv": {}}}


def desk_after(cycles: int, source: Path, folder: Path) -> LiveDesk:
    """Return the example after some cycles. Its forcing reaches as far as the rounds need."""
    desk = LiveDesk(source, folder, **CHAIN).deliver_until(cycles * HOURS_A_CYCLE)
    for boundary in sorted(folder.glob("incoming/boundary-*"))[cycles * HOURS_A_CYCLE // 24 + 3 :]:
        boundary.unlink()
    time.sleep(SETTLING_SECONDS)
    desk.run()
    return desk


def one_more(desk: LiveDesk, cycle: int) -> dict[str, float]:
    """Return the seconds from a cycle's files to `latest.nc`: by the clock, and of the processor."""
    desk.deliver(cycle * HOURS_A_CYCLE - 3, cycle * HOURS_A_CYCLE)
    time.sleep(SETTLING_SECONDS)
    start = time.perf_counter()
    processor = processor_time(RUN, desk.folder)
    return {"wall": time.perf_counter() - start, "processor": processor}


def run() -> Iterator[Row]:
    """Time the next cycles of each study in turn."""
    with tempfile.TemporaryDirectory() as name:
        source = world(Path(name, "world"), (MANY + ROUNDS) * HOURS_A_CYCLE)
        desks = {cycles: desk_after(cycles, source, Path(name, str(cycles))) for cycles in (FEW, MANY)}
        rounds = [
            {"cycles": cycles, **one_more(desk, cycles + step)}
            for step in range(1, ROUNDS + 1)
            for cycles, desk in desks.items()
        ]
    means = pd.DataFrame(rounds).groupby("cycles").mean()
    for clock, case in (("wall", "live_step"), ("processor", "live_step_processor")):
        few, many = means[clock][[FEW, MANY]]
        note = f"After {FEW} cycles it takes {few:.2f} s, so the ratio is {many / few:.2f}."
        yield Row(case, many, f"{ALLOWED} times the step after {FEW} cycles", ALLOWED * few, note)
