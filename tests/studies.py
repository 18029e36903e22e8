"""Small studies, run through Snakemake or, much faster, in this process."""

import multiprocessing
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
import yaml

import forerun
from forerun.engine.document import Document
from forerun.engine.plan import Ledger
from forerun.engine.registry import STAGES
from forerun.engine.study import RerunDay, plan_folder
from forerun.engine.sweeps import merge

ROOT = Path(__file__).parents[1]
RING = """
import numpy as np
import forerun
time_step, geometry, variable, units = "1h", forerun.Ring(12), "height", "m"
def initial_state(generator):
    return generator.standard_normal(12)
def step(x, forcing=8):
    slope = lambda x: np.roll(x, 1, -1) * (np.roll(x, -1, -1) - np.roll(x, 2, -1)) - x + forcing
    return x + 0.01 * slope(x + 0.005 * slope(x))
"""


def shipped(name, root=ROOT, /, **changes):
    """Return the values of a study that comes with Forerun, with changes laid over them."""
    return merge(yaml.safe_load((root / "config/studies" / f"{name}.yaml").read_text("utf-8")), changes)


def tiny(**changes):
    """The study `preemptive` on a quarter of the grid, for a week, without the methods that learn."""
    values = shipped(
        "preemptive",
        days=8,
        days_per_job=7,
        training_days=4,
        model={"points": 16, "spacing": "200km", "time_step": "30min"},
        nature={"spin_up": "20d"},
        climatology={"samples": 12},
        observing={"per_side": 3},
        cycle={"members": 6, "rescaling_cycles": 3},
        verification={"burn_in": "1d"},
    )
    learning = ["ensemble", "preemptive_learned_members", *values["update"].pop("learned")]
    for methods in values["analysis"]["methods"], values["update"]["methods"]:
        for name in [name for name, each in methods.items() if "tune" in each]:
            learning.append(name)
            del methods[name]
    values["report"]["names"] = {k: v for k, v in values["report"]["names"].items() if k not in learning}
    for each in values["report"]["published"]:
        each["method"] = each["method"].replace("hindsight", "localized_q")
    values["verification"]["methods"] = [
        each for each in values["verification"]["methods"] if each not in learning
    ]
    values["comparisons"] = [
        each for each in values["comparisons"] if each["reference_method"] not in learning
    ]
    return merge(values, changes)


def write_study(folder, values, name="tiny"):
    path = Path(folder) / "config/studies" / f"{name}.yaml"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(yaml.safe_dump(values, sort_keys=False), "utf-8")
    return path


def workspace(folder, values):
    """Return a workspace whose only listed study is `tiny`."""
    forerun.init_workspace(folder)
    (folder / "config/config.yaml").write_text("studies: [tiny]\n")
    write_study(folder, values)
    return folder


def example(name, folder, **changes):
    """Return the example's study, after laying the example over a workspace."""
    values = Document.read(ROOT / f"examples/{name}/config/studies/{name}.yaml").values
    values = merge(values, changes)
    made = shutil.ignore_patterns(".*", "results", "*.nc", "*.npz", "reports.csv")  # by a run in the checkout
    shutil.copytree(ROOT / "examples" / name, workspace(folder, values), dirs_exist_ok=True, ignore=made)
    return values


def snakemake(folder, *arguments, cores=1, succeeds=True):
    """Run Snakemake, and return what it printed."""
    command = [sys.executable, "-m", "snakemake", "--cores", str(cores), *arguments]
    done = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert (done.returncode == 0) == succeeds, done.stdout
    return done.stdout


def jobs(output):
    """Return the number of jobs by rule that Snakemake planned."""
    table = re.search(r"Job stats:\n.*\n-[- ]*\n((?:\w+ +\d+\n)+)", output)
    counts = Counter({rule: int(n) for rule, n in map(str.split, table[1].splitlines())} if table else {})
    return {rule: count for rule, count in counts.items() if rule not in ("all", "total")}


def run_here(folder, values, *, page=False):
    """Run every job of a study in this process, and return the folder of its results."""
    write_study(folder, values)
    plan = plan_folder(Path(folder) / "results/tiny")
    for name, job in plan.jobs.items():
        if page or name != "report":
            job.write()
    return plan.root


def run_outdated(root, page=False):
    """Do what Snakemake would, in this process, and return the stores of forecasts that it made."""
    plan, done = plan_folder(root), set()
    for name, job in plan.jobs.items():
        stale = not Ledger(root).is_current(job)
        if (stale or done & set(job.input_names())) if name not in ("summarize", "report") else page:
            # A job's process gets its settings as JSON.
            assert type(job.step).model_validate(job.step.model_dump(mode="json")) == job.step
            job.write()
            done.add(name)
    return done & set(plan.stores()) - {"ingest/observations"}


def run_apart(name):
    """Do a job of the working directory's study unless it is current, in a new process. Say if it ran."""
    context = multiprocessing.get_context("forkserver")
    stages = [f"forerun.stages.{path.parent.name}.stage" for path in STAGES.glob("*/stage.py")]
    context.set_forkserver_preload([*stages, "forerun.stages.simulated", "dask.array", "pint", "yaml"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_run_unless_current, name, Path.cwd()).result()


def _run_unless_current(name, folder):
    os.chdir(folder)
    sys.dont_write_bytecode = False
    plan = plan_folder(Path("results/tiny"))
    if Ledger(plan.root).is_current(plan.jobs[name]):
        return False
    plan.jobs[name].write()
    return True


def rerun_day(root, day):
    RerunDay.job(plan_folder(root), day).write()


def scores(root, name="scores"):
    table = pd.read_csv(root / f"{name}.csv", dtype={"experiment": str})
    return table.set_index(["experiment", "method", "lead_hours", "metric"]).sort_index()


def assert_same_bits(first, second):
    """Compare all that two studies stored, but for wall-clock times."""
    trees = [forerun.open_study(root) for root in (first, second)]
    nodes = [{node.path: node for node in tree.subtree if "/time_" not in node.path} for tree in trees]
    assert nodes[0].keys() == nodes[1].keys()
    assert sum(len(node.data_vars) for node in nodes[0].values()) > 5
    for path, node in nodes[0].items():
        assert node.to_dataset().equals(nodes[1][path].to_dataset()), path
    for table in ("scores.csv", "comparisons.csv"):
        assert (first / table).read_bytes() == (second / table).read_bytes()


def ring(**changes):
    """A study of few, quick jobs of every kind: chains with memory, side branches and learning."""
    values = {
        "days": 8,
        "days_per_job": 4,
        "training_days": 3,
        "seed": 1,
        "interval": "6h",
        "model": {"kind": "lorenz96", "size": 10},
        "climatology": {"samples": 30},
        "observing": {"network": "regular", "error": 1.0},
        "cycle": {"scheme": "enkf", "members": 8, "inflation": "adaptive"},
        "forecast": {"leads": ["6h", "12h"]},
        "update": {
            "after": "6h",
            "methods": {"updated": {"model_error": True, "localization_radius": "4points"}},
        },
    }
    return merge(values, changes)
