"""The time and the memory that a table of a million rows takes."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from harness import Row

HOURS = 5000
STATIONS = 200
# Linux gives the peak of this process alone, where ``getrusage`` may give that of its parent.
READER = """
import re, sys, time
import pandas
from forerun import read_observations
begun = time.process_time()
{read}(sys.argv[1])
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())
print(time.process_time() - begun, int(peak[1]) / 1024)
"""


def tables() -> dict[str, pd.DataFrame]:
    """Return hourly reports of some stations: with two variables to a row, and with one."""
    generator = np.random.default_rng(0)
    rows = HOURS * STATIONS
    times = pd.date_range("2021-01-01", periods=HOURS, freq="h").strftime("%Y-%m-%d %H:%M")
    stations = pd.DataFrame(generator.uniform(40, 50, (STATIONS, 2)).round(4), columns=["lat", "lon"])
    stations.insert(0, "station", [f"S{number:03}" for number in range(STATIONS)])
    places = pd.DataFrame({"time": times}).merge(stations, how="cross")
    temperature = generator.normal(10, 8, rows).round(2)
    return {
        "wide": places.assign(t2m=temperature, ws10=generator.gamma(2, 2, rows).round(1)),
        "long": places.assign(variable=generator.choice(["t2m", "d2m"], rows), value=temperature, units="C"),
    }


def measured(read: str, path: Path) -> tuple[float, float]:
    """Return the processor time of a function on a file, and the peak memory in MB of its whole process."""
    command = [sys.executable, "-c", READER.format(read=read), str(path)]
    seconds, megabytes = subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()
    return float(seconds), float(megabytes)


def run() -> Iterator[Row]:
    """Time ``read_observations`` beside pandas, which only splits the file and checks nothing."""
    with TemporaryDirectory() as folder:
        for form, table in tables().items():
            path = Path(folder) / f"{form}.csv"
            table.to_csv(path, index=False)
            ours, memory = measured("read_observations", path)
            theirs, _ = measured("pandas.read_csv", path)
            yield Row(f"{form}_table", ours, "pandas.read_csv", theirs, f"The process took {memory:.0f} MB.")
