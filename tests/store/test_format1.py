"""What the first release stored opens whole."""

import format1
import numpy as np
import pandas as pd
import pytest
from studies import scores

import forerun
from forerun.stages.verification.summaries import Summarize


def test_a_study_opens_checks_and_is_scored(tmp_path):
    format1.write_study(tmp_path)
    assert list(forerun.check_study(tmp_path).values()) == [None] * 3
    truth = forerun.open_study(tmp_path)["standard/nature_run"]["state"]
    assert np.array_equal(truth, format1.TRUTH)
    assert truth["time"][-1] == np.datetime64("2000-01-05")
    forerun.Job(tmp_path, "summarize", Summarize()).write()
    assert scores(tmp_path).loc[("standard", "ensemble_mean", 0, "mse"), "value"] == 3


def test_forecasts_and_a_training_still_give_their_update(tmp_path):
    format1.write_forecasts(tmp_path / "forecasts.zarr")
    format1.write_trained(tmp_path / "trained.zarr")
    updated = forerun.update(
        forerun.read_forecasts(tmp_path / "forecasts.zarr"),
        pd.DataFrame({"time": [pd.Timestamp("2000-01-02")], "t2m": [282.0]}),
        trained=forerun.read_trained(tmp_path / "trained.zarr"),
    )
    # An innovation of 2 with equal variances moves the mean by 1, and by half of that a day later.
    assert updated["t2m"].mean("member").to_numpy().ravel() == pytest.approx([281, 290.5])
