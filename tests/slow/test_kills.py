"""SIGKILL at seeded random moments loses nothing."""

import contextlib
import random
import shutil
import subprocess
import sys
import time

import psutil
from studies import assert_same_bits, ring, snakemake, workspace

import forerun

RESUME = ["--rerun-incomplete", "--nolock"]
KILLS = 20


def kill_tree(process):
    """Stop the run and all that it started, as a power cut would."""
    parent = psutil.Process(process.pid)
    parent.suspend()
    family = [parent, *parent.children(recursive=True)]
    for each in family:
        with contextlib.suppress(psutil.NoSuchProcess):
            each.kill()
    process.wait()
    psutil.wait_procs(family[1:], timeout=1)


def wait_for_a_write(folder, process):
    while process.poll() is None and not any(folder.glob("results/tiny/*/*/.*.partial-*/*.zarr")):
        time.sleep(0.002)


def test_a_killed_run_resumes_to_the_bits_of_an_unbroken_one(tmp_path):
    chance, whole = random.Random(1), workspace(tmp_path / "whole", ring())
    start = time.monotonic()
    snakemake(whole, cores=2)
    duration, kills, rounds = time.monotonic() - start, 0, 0
    while kills < KILLS:
        folder, rounds = workspace(tmp_path / f"broken{rounds}", ring()), rounds + 1
        while kills < KILLS:
            command = [sys.executable, "-m", "snakemake", "--cores", "2", *RESUME]
            process = subprocess.Popen(
                command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            # Anywhere in the first third of a run; or, every third time, in the middle of writing a store.
            if kills % 3 == 2:
                for left in folder.glob("results/tiny/*/*/.*.partial-*"):
                    shutil.rmtree(left)
                wait_for_a_write(folder, process)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(chance.uniform(0, 0.02 if kills % 3 == 2 else duration / 3))
            if process.poll() is not None:
                assert process.returncode == 0
                break
            kill_tree(process)
            kills += 1
            if chance.random() < 0.4:
                shutil.rmtree(folder / ".snakemake", ignore_errors=True)
        snakemake(folder, *RESUME, cores=2)
        assert_same_bits(whole / "results/tiny", folder / "results/tiny")
        assert not any(forerun.check_study(folder / "results/tiny").values())
        assert (folder / "results/tiny/report.html").read_text().endswith("</html>")
