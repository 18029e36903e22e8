"""The process from which local jobs are forked."""

import contextlib
import subprocess
import sys
import time

import psutil
import pytest
from studies import RING, assert_same_bits, ring, run_here, snakemake, workspace

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="there is a worker only on Linux")

# In a job, and not while the study is planned, the model says where it runs and then does something.
MODEL = """
import os, sys, time
if "forerun.engine" in " ".join(sys.orig_argv):
    with open("processes.txt", "a") as file:
        print(os.getpid(), os.getppid(), sys.orig_argv[2], file=file)
    {}
"""
TARGET = "results/tiny/climatology/standard.zarr"


def study(folder, action="pass"):
    (folder / "ring.py").write_text(RING + MODEL.format(action))
    model = {"kind": "python", "file": str(folder / "ring.py")}
    return ring(days=2, training_days=0, forecast=None, update=None, model=model, nature={"spin_up": "5d"})


def processes(folder):
    return [line.split() for line in (folder / "processes.txt").read_text().splitlines()]


def test_each_job_has_a_process_of_its_own_and_the_bits_of_any_other(tmp_path, monkeypatch):
    values = study(tmp_path)
    snakemake(workspace(tmp_path, values), "results/tiny/scores.csv", cores=2)
    own, parents, modules = zip(*processes(tmp_path), strict=True)
    assert len(set(own)) == len(own) > 4
    assert set(modules) == {"forerun.engine.worker"}
    assert len(set(parents)) == 1
    assert not psutil.pid_exists(int(parents[0]))
    assert_same_bits(tmp_path / "results/tiny", run_here(tmp_path / "here", values))

    monkeypatch.setenv("FORERUN_WORKER", "off")
    digest = (tmp_path / TARGET).with_suffix(".digest").read_text()
    snakemake(tmp_path, TARGET, "--force")
    assert processes(tmp_path)[-1][2] == "forerun.engine.process"
    assert (tmp_path / TARGET).with_suffix(".digest").read_text() == digest


def test_a_killed_job_is_told(tmp_path):
    output = snakemake(
        workspace(tmp_path, study(tmp_path, "os.kill(os.getpid(), 9)")), TARGET, succeeds=False
    )
    assert "killed, perhaps for lack of memory" in output


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_nothing_outlives_a_killed_run(tmp_path):
    workspace(tmp_path, study(tmp_path, "time.sleep(600)"))
    run = psutil.Popen(
        [sys.executable, "-m", "snakemake", "--cores", "1", TARGET], cwd=tmp_path, stderr=subprocess.DEVNULL
    )
    while run.poll() is None and not ((tmp_path / "processes.txt").exists() and processes(tmp_path)):
        time.sleep(0.05)
    forked = [psutil.Process(int(each)) for each in processes(tmp_path)[0][:2]]
    for each in (run, *(child for child in run.children(recursive=True) if child not in forked)):
        with contextlib.suppress(psutil.NoSuchProcess):  # an idle process ends by itself with the run
            each.kill()
    run.wait()
    for _ in range(600):
        if all(map(ended, forked)):
            return
        time.sleep(0.1)
    pytest.fail("the worker or its job is still running")
