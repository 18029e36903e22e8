"""The manual's tutorials run as printed."""

import re

import numpy as np
from studies import jobs, scores, snakemake
from tutorials import follow

import forerun


def test_the_first_run(tmp_path):
    forerun.init_workspace(tmp_path)
    printed = follow("first-run.md", tmp_path)
    assert float(re.search(r"RMSE (\S+)", printed)[1]) < 0.3
    assert "letkf/cycle: equals the original" in printed
    assert "9 of 9 stores are whole" in printed


def test_the_tutorial_runs_as_printed_and_an_edit_reruns_it(tmp_path):
    forerun.init_workspace(tmp_path)
    printed = follow("own-model.md", tmp_path)
    assert "ok     adjoint" in printed
    assert "rmse" in printed
    errors = scores(tmp_path / "results/lorenz63").xs("rmse", level="metric")["value"]
    assert len(errors) == 2
    assert (errors < 1).all()
    with (tmp_path / "lorenz63.py").open("a") as file:
        file.write("DT = 0.011\n")
    planned = jobs(snakemake(tmp_path, "-n", "results/lorenz63/report.html"))
    assert (planned["nature_run"], planned["cycle"]) == (2, 2)


def test_a_loop_of_ones_own_is_the_kalman_filter_of_its_members(tmp_path):
    printed = follow("own-loop.md", tmp_path)
    assert "cycle 9: 1 observation" in printed
    assert "(2, 40, 20)" in printed

    # The model is linear, so the Kalman filter from the first members' moments is exact.
    generator = np.random.default_rng(1)
    truth, *members = 20 + 5 * generator.standard_normal((41, 20))
    mean, covariance = np.mean(members, axis=0), np.cov(np.transpose(members))
    step = 0.9 * np.eye(20) + 0.1 * np.eye(20, k=-1)
    for cycle in range(8):
        cell = covariance.diagonal().argmax()
        for hour in range(6 * cycle, 6 * cycle + 6):
            inflow = np.interp(hour / 3, range(25), 20 + 10 * np.sin(np.arange(25) / 2))
            truth, mean = (step @ each + 0.1 * inflow * np.eye(20)[0] for each in (truth, mean))
            covariance = step @ covariance @ step.T
        gain = covariance[cell] / (covariance[cell, cell] + 0.25)
        mean = mean + gain * (truth[cell] + 0.5 * generator.standard_normal() - mean[cell])
        covariance = covariance - np.outer(gain, covariance[cell])
    states = np.load(tmp_path / "restart.npz")["states"]
    np.testing.assert_allclose(states.mean(axis=0), mean, rtol=1e-10)
    np.testing.assert_allclose(np.cov(states.T), covariance, atol=1e-10)
