import numpy as np
import pandas as pd
import pytest
import xarray as xr

from forerun.errors import InputError
from forerun.verification.cases import case_statistics, rank_shares
from forerun.verification.tables import Subject, comparison_table, score_table

A, B = Subject("e", "a", "v"), Subject("e", "b", "v")


def labelled(values, *dimensions):
    coordinates = {"init": pd.date_range("2020-01-01", periods=len(values)), "lead": [np.timedelta64(1, "D")]}
    return xr.DataArray(values[:, None], coordinates, ("init", "lead", *dimensions))


def cases(truth, **forecasts):
    return {Subject("e", name, "v"): each for name, each in case_statistics(forecasts, truth).items()}


def test_scores_equal_those_of_the_scores_package(generator):
    from scores import continuous, probability

    forecast = labelled(generator.normal(0.3, 1.5, (40, 7, 5)), "member", "station")
    truth = labelled(generator.standard_normal((40, 5)), "station")
    truth[3, 0, :2] = np.nan
    forecast[5, 0, 2] = np.nan
    ours = score_table(cases(truth, a=forecast)).set_index("metric")
    mean = forecast.mean("member")
    expected = {
        "mse": continuous.mse(mean, truth),
        "rmse": continuous.rmse(mean, truth),
        "bias": continuous.additive_bias(mean, truth),
        "crps": probability.crps_for_ensemble(forecast, truth, "member", method="ecdf"),
        "crps_fair": probability.crps_for_ensemble(forecast, truth, "member", method="fair"),
        "spread": np.sqrt(forecast.var("member", ddof=1).where(truth.notnull()).mean()),
    }
    for name, value in expected.items():
        assert ours.loc[name, "value"] == pytest.approx(float(value), rel=1e-12), name
    assert set(ours["n"]) == {198}


def test_ties_are_shared_among_their_ranks():
    shares = rank_shares(np.array([[0.0, 0, 1], [1, 2, 3], [1, np.nan, 3]]), np.array([0.0, 2.5, 2]))
    np.testing.assert_allclose(shares, [[1 / 3, 1 / 3, 1 / 3, 0], [0, 0, 1, 0], [0, 0, 0, 0]])


def test_methods_are_scored_on_the_same_cases():
    first, second = (
        labelled(np.array([[1.0], [1], [9]]), "member"),
        labelled(np.array([[2], [2], [np.nan]]), "member"),
    )
    table = score_table(cases(labelled(np.zeros(3)), a=first, b=second), metrics=["mse", "spread"])
    assert table[["method", "value", "n"]].to_numpy().tolist() == [["a", 1, 2], ["b", 4, 2]]
    assert table["ci_low"].isna().all()


def test_block_intervals_cover_correlated_errors_where_single_days_do_not(generator):
    covered = {None: 0, 1: 0}
    for _ in range(60):
        errors = np.convolve(generator.standard_normal(404), np.ones(5), "valid")
        statistics = cases(labelled(np.zeros(400)), a=labelled(errors[:, None], "member"))
        for block in covered:
            row = score_table(statistics, metrics=["bias"], block_days=block).iloc[0]
            covered[block] += row.ci_low < 0 < row.ci_high
    assert covered[None] >= 51 > 45 >= covered[1]


def test_pairing_finds_a_difference_that_separate_intervals_hide(generator):
    errors = generator.standard_normal((200, 1))
    statistics = cases(
        labelled(np.zeros(200)), a=labelled(errors, "member"), b=labelled(1.02 * errors, "member")
    )
    alone = score_table(statistics, metrics=["mse"])
    paired = comparison_table(statistics, [(A, B)], metrics=["mse"]).iloc[0]
    assert alone["ci_high"][0] > alone["ci_low"][1]
    assert paired["method"] == "a - b"
    assert paired["value"] == pytest.approx(alone["value"][0] - alone["value"][1])
    assert paired["ci_high"] < 0
    assert paired["p_value"] < 0.01


def test_misaligned_truth_and_unknown_metrics_are_refused():
    forecast = labelled(np.zeros((3, 2)), "member")
    with pytest.raises(InputError, match="same cases"):
        cases(labelled(np.zeros(4)), a=forecast)
    with pytest.raises(InputError, match="Did you mean 'rmse'"):
        score_table(cases(labelled(np.zeros(3)), a=forecast), metrics=["rmsee"])
