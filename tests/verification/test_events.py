import numpy as np
import pytest
import xarray as xr

from forerun.verification.events import event_statistics, reliability_curve, roc_area


def test_brier_and_roc_equal_the_scores_package_and_a_calibrated_ensemble_is_reliable(generator):
    from scores import probability

    chance = generator.random(20_000)
    members, truth = generator.random((100, 20_000)) < chance, generator.random(20_000) < chance
    statistics = event_statistics(members, truth)
    forecast, observed = xr.DataArray(members.mean(axis=0)), xr.DataArray(1.0 * truth)
    counts = statistics["forecasts"].to_numpy(), statistics["events"].to_numpy()
    assert float(statistics["brier"]) == pytest.approx(float(probability.brier_score(forecast, observed)))
    assert roc_area(*counts) == pytest.approx(float(probability.roc_curve_data(forecast, observed)["AUC"]))
    np.testing.assert_allclose(*reliability_curve(*counts), atol=0.03)
