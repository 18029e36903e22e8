"""Runs Forerun with the lowest version of each dependency that pyproject.toml declares.

What those depend on in turn is left to pip, as it is for a user.
"""

import os
import re
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# It is kept, since the tests on a cluster may run later and without a network.
FOLDER = ROOT / ".venv-lowest"
EXTRAS = ("grib", "metar", "remote")
TEST_TOOLS = ("cfgrib", "hypothesis", "pytest")


def run(*command, cwd=ROOT):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment["NUMBA_CACHE_DIR"] = str(FOLDER / "kernels")  # apart from those of the pinned Numba
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-3000:]
    return done.stdout


def lowest_pins():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    declared = project["dependencies"] + [
        each for extra in EXTRAS for each in project["optional-dependencies"][extra]
    ]
    for requirement in declared:
        assert re.fullmatch(r"[\w-]+>=[\w.]+(,<[\w.]+)?(;.*)?", requirement), (
            f"write {requirement} as NAME>=LOWEST"
        )
    return [re.sub(r">=([\w.]+)(,<[\w.]+)?", r"==\1", requirement, count=1) for requirement in declared]


@pytest.fixture(scope="module")
def programs():
    """The programs of a clean environment with the package and its lowest dependencies."""
    if sys.version_info >= (3, 12):
        pytest.skip("the lowest versions go with the lowest Python, 3.11")
    locked = (ROOT / "envs/requirements.txt").read_text("utf-8").splitlines()
    pins = lowest_pins() + [line for line in locked if line.partition("==")[0] in TEST_TOOLS]
    installed = FOLDER / "installed"
    if not installed.exists() or installed.read_text("utf-8").splitlines() != pins:
        venv.create(FOLDER, clear=True, with_pip=True)
        run(FOLDER / "bin/pip", "install", "--editable", f"{ROOT}[{','.join(EXTRAS)}]", *pins)
        installed.write_text("\n".join(pins), "utf-8")
    return FOLDER / "bin"


@pytest.mark.parametrize("command", ["", "init", "update", "target"])
def test_help_is_shown(programs, command):
    assert "Usage" in run(programs / "forerun", *command.split(), "--help")


def passes(programs, part, folder):
    # Old libraries use what newer ones, on which they depend, have since deprecated.
    options = ["-W", "ignore::DeprecationWarning", "-p", "no:cacheprovider", "--basetemp", folder]
    return " passed" in run(programs / "pytest", "--quiet", *options, ROOT / "tests" / part)


@pytest.mark.parametrize("part", ["formats", "store", "cli", "slow/test_tutorials.py::test_the_first_run"])
def test_a_part_of_the_suite_passes(programs, tmp_path, part):
    assert passes(programs, part, tmp_path)


@pytest.mark.cluster
def test_a_study_runs_on_a_cluster(slurm, programs, tmp_path):
    """A plugin can accept the profile and still lose track of its jobs."""
    assert passes(programs, "slow/test_slurm.py::test_jobs_are_followed_to_their_end", tmp_path)


def test_snakemake_accepts_the_slurm_profile(programs, tmp_path):
    run(programs / "forerun", "init", tmp_path)
    run(programs / "snakemake", "--profile", "workflow/profiles/slurm", "--dry-run", cwd=tmp_path)
