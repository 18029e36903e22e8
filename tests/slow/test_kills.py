"""SIGKILL at seeded random moments loses nothing."""

import contextlib
import os
import random
import shutil
import signal
import subprocess
import sys
import time

import psutil
from studies import assert_same_bits, ring, snakemake, workspace

import forerun

RESUME = ["--rerun-incomplete", "--nolock"]
KILLS = 20
DRAFTS = "results/tiny/*/*/.*.partial-*/*.zarr"


def alive(group):
    for each in psutil.process_iter(["status"]):
        with contextlib.suppress(ProcessLookupError):
            if os.getpgid(each.pid) == group and each.info["status"] != psutil.STATUS_ZOMBIE:
                return True
    return False


@contextlib.contextmanager
def running(folder):
    """Start a run, and at the end stop all that it started, as a power cut would.

    The signal goes to the group: a list of children would miss a job that is just starting.
    """
    command, quiet = [sys.executable, "-m", "snakemake", "--cores", "2", *RESUME], subprocess.DEVNULL
    with subprocess.Popen(command, cwd=folder, stdout=quiet, stderr=quiet, start_new_session=True) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    while alive(process.pid):
        time.sleep(0.01)


def wait_for_a_write(folder, process):
    before = set(folder.glob(DRAFTS))
    while process.poll() is None:
        with contextlib.suppress(FileNotFoundError):  # a write has ended while it was being listed
            if set(folder.glob(DRAFTS)) - before:
                return
        time.sleep(0.002)


def test_a_killed_run_resumes_to_the_bits_of_an_unbroken_one(tmp_path):
    chance, whole = random.Random(1), workspace(tmp_path / "whole", ring())
    start = time.monotonic()
    snakemake(whole, cores=2)
    duration, kills, rounds = time.monotonic() - start, 0, 0
    while kills < KILLS:
        folder, rounds = workspace(tmp_path / f"broken{rounds}", ring()), rounds + 1
        while kills < KILLS:
            # Anywhere in the first third of a run; or, every third time, in the middle of writing a store.
            with running(folder) as process, contextlib.suppress(subprocess.TimeoutExpired):
                if kills % 3 == 2:
                    wait_for_a_write(folder, process)
                process.wait(chance.uniform(0, 0.02 if kills % 3 == 2 else duration / 3))
            if process.returncode != -signal.SIGKILL:
                assert process.returncode == 0
                break
            kills += 1
            if chance.random() < 0.4:
                shutil.rmtree(folder / ".snakemake", ignore_errors=True)
        snakemake(folder, *RESUME, cores=2)
        assert_same_bits(whole / "results/tiny", folder / "results/tiny")
        assert not any(forerun.check_study(folder / "results/tiny").values())
        assert (folder / "results/tiny/report.html").read_text().endswith("</html>")
