"""The search of a tuning, on functions whose minimum is known."""

from math import log

import pytest

import forerun
from forerun.analysis.tuning.ranges import Range
from forerun.errors import BlowUpError, InputError
from forerun.units import parse_duration, parse_length


def test_it_finds_a_known_minimum_in_no_more_calls_than_it_is_given():
    calls = []

    def error(scale, radius):
        calls.append((scale, radius))
        return 1 + log(scale / 0.02) ** 2 + log(parse_length(radius).value / 700e3) ** 2

    tuning = forerun.tune(error, {"scale": [0.001, 10.0], "radius": ["200000m", "2000km"]})
    assert len(calls) == len(set(calls)) == 20
    assert tuning.best.error < 1.05
    assert not tuning.warnings()
    # The first trial is in the middle of the logarithms.
    assert calls[0] == (0.1, "632km")


def test_whole_numbers_and_durations_keep_their_steps_and_none_is_tried_twice():
    def error(count, window):
        assert type(count) is int
        return 1 + (count - 3) ** 2 + (parse_duration(window) / 3600 - 12) ** 2 / 36

    tuning = forerun.tune(error, {"count": [1, 4], "window": ["6h", "1d"]})
    assert tuning.chosen == {"count": 3, "window": "12h"}
    assert len(tuning.trials) <= 4 * 4
    assert {each.values["window"] for each in tuning.trials} == {"6h", "12h", "18h", "24h"}


@pytest.mark.parametrize(("sign", "side"), [(1, "lower"), (-1, "upper")])
def test_a_best_at_an_edge_is_told(sign, side):
    tuning = forerun.tune(lambda x, y: 3 + sign * x + (y - 0.4) ** 2, {"x": [0.0, 1.0], "y": [0.0, 1.0]})
    (warning,) = tuning.warnings()
    assert f"The best x, {(1 - sign) / 2}, lies at the {side} edge" in warning


def test_it_finds_the_corner_in_which_trials_survive():
    def error(x, y):
        if x < 0.7:
            raise BlowUpError("it blew up")
        return 1 + (x - 0.8) ** 2 + (y - 0.2) ** 2 if y < 0.4 else float("nan")

    tuning = forerun.tune(error, {"x": [0.0, 1.0], "y": [0.0, 1.0]})
    assert tuning.trials[0].trouble == "failed: it blew up"
    assert tuning.best.error < 1.01


def test_if_all_fail_the_error_gives_the_cause():
    def error(x):
        raise BlowUpError("it blew up")

    with pytest.raises(InputError, match=r"all 5 trials .* with x: 0.5, failed: it blew up"):
        forerun.tune(error, {"x": [0.0, 1.0]}, trials=5)


def test_a_mistake_in_the_function_is_not_taken_for_a_bad_trial():
    with pytest.raises(TypeError, match="unexpected keyword"):
        forerun.tune(lambda y: 1.0, {"x": [0.0, 1.0]})


def test_an_amount_keeps_its_units_and_a_share_its_linear_scale():
    pressure = Range.of("vertical_radius", ["100hPa", "900hPa"])
    assert pressure.value(pressure.number(0.5)) == "300hPa"
    assert Range.of("ensemble_weight", [0.1, 0.9], is_share=True).number(0.5) == 0.5
