"""A shipped study on several nature runs, and the words for a figure over them."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

import forerun
from forerun.engine.document import Document
from forerun.engine.sweeps import merge
from forerun.report.view import rows
from forerun.report.words import number

ROOT = Path(__file__).resolve().parents[2]


class Unavailable(Exception):
    """A table needs data that are not here."""


def samples() -> Path:
    """Return the folder of public data."""
    if not os.environ.get("FORERUN_SAMPLES"):
        raise Unavailable("FORERUN_SAMPLES does not name a folder of sample data")
    return Path(os.environ["FORERUN_SAMPLES"]).resolve()


@dataclass
class Runs:
    """The folders of a study's results, by seed."""

    folders: dict[int, Path]

    def table(self, name: str = "scores") -> pd.DataFrame:
        """Return ``scores``, ``comparisons`` or ``timings`` of all runs, by seed."""
        parts = {
            seed: pd.read_csv(folder / f"{name}.csv", dtype={"experiment": str})
            for seed, folder in self.folders.items()
        }
        return pd.concat(parts, names=["seed"]).droplevel(1)

    def value(self, table: str = "scores", column: str = "value", **labels: Any) -> pd.Series:
        """Return by seed the one figure that has some labels, such as ``method="mos", metric="mse"``."""
        found = rows(self.table(table), **labels)
        if list(found.index) != list(self.folders):
            raise LookupError(f"{labels} picks {len(found)} rows of {table} for {len(self.folders)} runs")
        return found[column]


@dataclass
class Workspace:
    """Where the studies run, as ``STUDY-seedN``. Without ``cores``, the results that are there are read.

    A table whose figures are not means over the runs sets ``means`` to false.
    """

    folder: Path
    seeds: list[int]
    cores: str | None
    used: set[int] = field(default_factory=set)
    done: set[str] = field(default_factory=set)
    means: bool = True

    def runs(self, study: str, changes: dict[str, Any] | None = None, name: str | None = None) -> Runs:
        """Return a shipped study's runs, or under another name those of a variant.

        A study with ``replicates`` has several nature runs of its own, and runs once.
        """
        values = merge(Document.read(ROOT / f"config/studies/{study}.yaml").values, changes or {})
        seeds = self.seeds[:1] if values.get("replicates", 1) > 1 else self.seeds
        self.used.update(seeds if values.get("replicates", 1) == 1 else ())
        names = {seed: f"{name or study}-seed{seed}" for seed in seeds}
        if self.cores and (wanted := {seed: each for seed, each in names.items() if each not in self.done}):
            self._prepare()
            for seed, each in wanted.items():
                text = yaml.safe_dump(values | {"seed": seed}, sort_keys=False)
                (self.folder / f"config/studies/{each}.yaml").write_text(text, "utf-8")
            targets = [f"results/{each}/report.html" for each in wanted.values()]
            command = [
                sys.executable,
                "-m",
                "snakemake",
                *targets,
                "--cores",
                self.cores,
                "--rerun-incomplete",
            ]
            subprocess.run(command, cwd=self.folder, check=True)
            self.done.update(wanted.values())
        return Runs({seed: self.folder / "results" / each for seed, each in names.items()})

    def example(self, name: str, *variables: str) -> Runs:
        """Return the one run of a study in ``examples``, which has a workspace of its own."""
        folder = ROOT / "examples" / name
        if self.cores:
            subprocess.run(["make", "-C", folder, f"CORES={self.cores}", *variables], check=True)
        self.used.add(1)
        return Runs({1: folder / "results" / name})

    def _prepare(self) -> None:
        if not (self.folder / "Snakefile").exists():
            forerun.init_workspace(self.folder)
        shutil.copytree(ROOT / "workflow", self.folder / "workflow", dirs_exist_ok=True)

    def begin_table(self) -> None:
        """Forget what the last table rested on."""
        self.used.clear()
        self.means = True

    def footnote(self) -> str:
        """Return what the last table rests on."""
        if not (seeds := [str(seed) for seed in sorted(self.used)]):
            return ""
        if len(seeds) == 1:
            return f"\nOne nature run, of seed {seeds[0]}.\n"
        listed = f"{', '.join(seeds[:-1])} and {seeds[-1]}"
        if not self.means:
            return f"\nFrom the nature runs of seeds {listed}.\n"
        return f"\nMeans over the nature runs of seeds {listed}, with their range in brackets.\n"


def mean(values: pd.Series, scale: float = 1, digits: int = 3) -> str:
    """Return the mean over runs, in units of ``scale``."""
    return number(values.mean() / scale, digits).replace("-", "−")


def ranged(values: pd.Series, scale: float = 1, digits: int = 3) -> str:
    """Return the mean over runs and their range, such as ``2.11 (2.05 to 2.19)``."""
    low, high = (mean(values.iloc[[place]], scale, digits) for place in (values.argmin(), values.argmax()))
    return mean(values, scale, digits) + f" ({low} to {high})" * (len(values) > 1)


def percent(shares: pd.Series) -> str:
    """Return the same for shares, such as ``72% (70 to 75)``."""
    middle, low, high = (
        f"{round(100 * each)}".replace("-", "−") for each in (shares.mean(), shares.min(), shares.max())
    )
    return f"{middle}%" + f" ({low} to {high})" * (len(shares) > 1)
