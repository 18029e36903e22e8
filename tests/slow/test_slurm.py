"""Runs wherever sbatch answers. On a real cluster, give pytest a --basetemp that the nodes share."""

import shutil
import subprocess

import pytest
from studies import assert_same_bits, ring, snakemake, workspace


def has_slurm():
    return (
        shutil.which("sbatch") and subprocess.run(["sinfo"], capture_output=True, timeout=120).returncode == 0
    )


GROUPED = ["--groups", "cycle=cheap", "ensemble_forecast=cheap", "--group-components", "cheap=4"]


@pytest.mark.parametrize("grouping", [[], GROUPED])
def test_a_cluster_gives_the_bits_of_a_local_run(tmp_path, grouping):
    if not has_slurm():
        pytest.skip("no SLURM answers here")
    local, cluster = (workspace(tmp_path / name, ring()) for name in ("local", "cluster"))
    snakemake(local, cores=2)
    options = ["--profile", "workflow/profiles/slurm", "--seconds-between-status-checks", "1", *grouping]
    output = snakemake(cluster, *options, cores=2)
    assert output.count("has been submitted with SLURM jobid") > 10
    assert_same_bits(local / "results/tiny", cluster / "results/tiny")
