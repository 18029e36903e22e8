import numpy as np
import pytest
from numpy.testing import assert_allclose

from forerun.errors import InputError
from forerun.targeting.calibration import bin_means, leave_one_case_out


def test_bins_follow_the_first_and_skip_gaps():
    bins = bin_means(np.array([4, 1, np.nan, 3, 2, 9]), np.array([7, 1, 5, 5, 3, np.nan]), bins=2)
    assert_allclose([bins.first, bins.second], [[1.5, 3.5], [2, 6]])
    assert bins.factor == pytest.approx(0.5)


def test_the_limits_hold_the_true_variance_as_often_as_stated(generator):
    bins = bin_means(
        np.arange(80_000.0), 3 * generator.standard_normal(80_000) ** 2, bins=2000, confidence=0.9
    )
    assert_allclose([np.mean(bins.low > 3), np.mean(bins.high < 3)], 0.05, atol=0.02)


def test_a_known_overestimate_is_recovered(generator):
    predicted = generator.uniform(1, 20, 20_000)
    bins = bin_means(predicted, predicted / 8 * generator.standard_normal(20_000) ** 2)
    low, high = bins.factor_interval
    assert 7 < low < 8 < high < 9


def test_leaving_out_the_odd_case_restores_the_factor(generator):
    predicted = generator.uniform(1, 20, (4, 50))
    factors = leave_one_case_out(predicted, predicted / np.array([[8], [8], [1], [8]]))
    assert factors[2] == pytest.approx(8)
    assert (np.delete(factors, 2) < 4).all()


def test_too_few_values_are_refused():
    with pytest.raises(InputError, match="5 bins need at least 10 values, not 9"):
        bin_means(np.arange(9.0), np.arange(9.0))
