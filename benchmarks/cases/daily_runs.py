"""What a run by cron costs a daily study of 1,000 files: with nothing new, and with a new table."""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from archives import archive
from harness import Row
from studies import workspace

DAYS = 500
STATIONS = 20
HOURS = list(range(0, 24, 3))
STUDY = {"forecasts": "in/f*.nc", "observations": "in/o*.csv", "train_until": "2021-09-01"}
SNAKEMAKE = [sys.executable, "-m", "snakemake", "--cores", "1"]
RUN = [*SNAKEMAKE, "results/tiny/latest.nc"]
# A file that is younger than this is not yet trusted to stay as it is.
SETTLING_SECONDS = 2.1


def processor_time(command: list[str], folder: Path) -> float:
    """Return the seconds that a command and all its processes took."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def build(folder: Path) -> pd.DataFrame:
    """Write and run a study with a start and a table a day. Return the last day's reports, which it lacks."""
    forecasts, table = archive(0, starts=DAYS, hours=HOURS, stations=STATIONS, bias=1)
    (workspace(folder, STUDY) / "in").mkdir()
    tables = [rows for _, rows in table.groupby(table["time"].dt.date)]
    for day in range(DAYS):
        forecasts.isel(init=[day]).to_netcdf(folder / f"in/f{day:03}.nc")
    for day, rows in enumerate([*tables[:-1], tables[-1][:STATIONS]]):
        rows.to_csv(folder / f"in/o{day:03}.csv", index=False)
    time.sleep(SETTLING_SECONDS)
    processor_time(RUN, folder)
    return tables[-1][STATIONS:]


def measure(folder: Path, reports: pd.DataFrame) -> Iterator[Row]:
    """Yield the least of three times. Each round brings one hour's reports in a table of their own."""
    empty = folder / "empty"
    empty.mkdir(exist_ok=True)
    (empty / "Snakefile").write_text("rule all:\n    input: []\n")
    update = [str(Path(sys.executable).with_name("forerun")), "update", f"in/f{DAYS - 1}.nc"]
    options = ["--trained", "results/tiny/train_update/standard.zarr", "-o", "updated.nc"]
    rounds = []
    for hour, rows in list(reports.groupby(reports["time"].dt.hour))[:3]:
        table = f"in/o{DAYS - 1}-{hour:02}.csv"
        rows.to_csv(folder / table, index=False)
        time.sleep(SETTLING_SECONDS)
        rounds.append(
            {
                "new": processor_time(RUN, folder),
                "idle": processor_time(RUN, folder),
                "update": processor_time([*update, table, *options], folder),
                "empty": processor_time(SNAKEMAKE, empty),
            }
        )
    best = pd.DataFrame(rounds).min()
    yield Row("idle_run", best["idle"], "twice an empty workflow", 2 * best["empty"])
    allowed = 2 * best["update"] + 2 * best["empty"]
    note = f"`forerun update` takes {best['update']:.2f} s, and the empty workflow {best['empty']:.2f} s."
    yield Row("new_table", best["new"], "twice `forerun update` and twice an empty workflow", allowed, note)


def run() -> Iterator[Row]:
    """Time both kinds of run beside what they may take."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name, "work")
        yield from measure(folder, build(folder))
