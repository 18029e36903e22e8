"""Real reports through a user's operator, and the correction of their biases."""

import numpy as np
import pandas as pd
import pytest
from bias_scores import SECONDS, analyses, compared, cycled, ring
from instruments import BIAS, INTERVAL, START, augmented_filter, lorenz96, observe, world

import forerun
from forerun.analysis import bias
from forerun.analysis.cycling import Restart, System
from forerun.errors import InputError


@pytest.fixture(scope="module")
def small():
    return world(lorenz96, 12, 1, cycles=60, biases={"sat": 2.0}, sondes=4, count=8, members=16)


@pytest.mark.parametrize("case", ["Lorenz 96", "Lorenz 63"])
def test_the_analyses_are_as_good_as_with_the_biases_in_the_state(case):
    ratio, missed = compared(case, seed=1, cycles=200)
    assert ratio < 1.1
    assert missed < 0.1


def test_without_a_bias_an_operator_gives_the_numpy_filter(small):
    rival, _ = augmented_filter(lorenz96, small, 1.03, bias_spread=0)
    assert analyses(cycled(lorenz96, small.members, small.reports)) == pytest.approx(rival, abs=1e-9)


@pytest.mark.parametrize("operator", [None, lambda states, reports: states[:, reports["x"]]])
def test_without_fading_it_is_the_kalman_filter_of_state_and_biases(operator, monkeypatch):
    monkeypatch.setattr(bias, "MEMORY_CYCLES", np.inf)
    monkeypatch.setattr(bias, "_SHARE_OF_AGE", np.inf)
    generator = np.random.default_rng(2)
    members = generator.standard_normal((9, 5))
    model = np.eye(7)
    model[:5, :5] = np.linalg.qr(generator.standard_normal((5, 5)))[0]
    # The dense filter, with a prior of the biases that is as good as flat. They come late, and pause.
    mean = np.append(members.mean(axis=0), [0, 0])
    covariance = np.diag([0.0] * 5 + [1e8] * 2)
    covariance[:5, :5] = np.cov(members.T)
    parts = []
    for cycle, letters in enumerate(["ssbbb", "sbbaa", "aaa", "s", "sabb"], 1):
        names = np.array(list(letters))
        places = generator.permutation(5)[: len(names)]
        values = 0.5 * generator.standard_normal(len(names)) + 40 * (names == "a")
        columns = {"time": START + cycle * INTERVAL, "instrument": names, "x": places, "value": values}
        parts.append(pd.DataFrame(columns))
        h = np.column_stack([np.eye(5)[places], names == "a", names == "b"])
        mean = model @ mean
        covariance = model @ covariance @ model.T
        gain = covariance @ h.T @ np.linalg.inv(h @ covariance @ h.T + 0.25 * np.eye(len(h)))
        mean = mean + gain @ (values - h @ mean)
        kept = np.eye(7) - gain @ h
        covariance = kept @ covariance @ kept.T + 0.25 * gain @ gain.T
    settings = {"error": 0.5, "bias": {"by": "instrument", "anchors": ["s"]}}
    scheme = forerun.Etkf(rotate=True)
    *_, last = cycled(lambda x: x @ model[:5, :5].T, members, pd.concat(parts), scheme, operator, **settings)
    assert [*last.analysis.estimate, *last.biases.values()] == pytest.approx(mean, abs=1e-5)


def test_a_late_strongly_biased_instrument_is_learned_and_remembered_and_followed_through_a_jump(small):
    reports = small.reports.copy()
    cycle = (reports["time"] - START) // INTERVAL
    is_satellite = reports["instrument"] == "sat"
    reports["value"] += is_satellite * (500 - 300 * (cycle > 40))
    reports.loc[(is_satellite & (cycle == 6)).idxmax(), "value"] = 9999
    reports = reports[~is_satellite | (cycle.between(6, 25) | (cycle > 32))]
    outcomes = cycled(lorenz96, small.members, reports, bias=BIAS)
    assert [each.biases for each in outcomes[:5]] == [{}] * 5
    assert outcomes[31].biases == pytest.approx({"sat": 502}, abs=0.2)
    assert outcomes[-1].biases == pytest.approx({"sat": 202}, abs=0.2)
    rejected = {each.restart.cycle: each.diagnostics["rejected"] for each in outcomes}
    assert {cycle: count for cycle, count in rejected.items() if count} == {6: 1, 41: 8, 42: 8, 43: 8}


@pytest.mark.parametrize("scheme", [forerun.ThreeDVar, forerun.FourDVar])
def test_a_scheme_of_one_state_learns_a_bias_of_the_models_own_variable(scheme):
    model = forerun.Lorenz96()
    truth = [forerun.climatology(model, samples=1, spin_up="20d").astype(float)]
    for _ in range(40):
        truth.append(model.forecast(truth[-1], [SECONDS])[0])
    index = pd.MultiIndex.from_product([START + INTERVAL * np.arange(1, 41), range(40)], names=["time", "x"])
    exact = pd.DataFrame({"value": np.ravel(truth[1:])}, index).reset_index()
    reports = pd.concat(
        [exact[::4].assign(kind="sonde"), exact.assign(kind="sat", value=exact["value"] + 90)]
    )
    reports["value"] += 0.5 * np.random.default_rng(0).standard_normal(len(reports))
    network = forerun.table_network(model.space, reports, 0.5, bias={"by": "kind", "anchors": "sonde"})
    system = System(model, scheme(forerun.MatrixCovariance(0.1 * np.eye(40))), SECONDS)
    climate = forerun.climatology(model, samples=30, spin_up="20d")
    *_, last = system.run(Restart(0, truth[0]), network.observer(START, "6h", climate, is_climate=True), 40)
    assert last.biases == pytest.approx({"sat": 90}, abs=0.1)
    assert last.diagnostics["observations"] == 50
    assert np.sqrt(np.mean((last.analysis.estimate - truth[-1]) ** 2)) < 0.5


def test_an_operator_is_handed_every_column_and_the_members_at_each_reports_time(tmp_path):
    (tmp_path / "reports.csv").write_text(
        "time,station,x,name,lag,angle (deg),band,obs,error\n"
        "2026-01-01T03:00,007,1,first,3,12.5,M,2.5,1\n"
        "2026-01-01T06:00,008,,second,4,,X,6.5,2\n"
    )
    frames = []

    def operator(states, reports):
        frames.append(reports)
        return states[:, [0] * len(reports)]

    model = forerun.function_model(lambda x: x + 1, lambda g: np.zeros(4), "1h", geometry=forerun.Ring(4))
    network = forerun.table_network(model.space, tmp_path / "reports.csv", operator=operator)
    scheme = forerun.Letkf(localization=forerun.Localization.on(model.space, 1))
    members = np.array([[1.0] * 4, [-1.0] * 4])
    outcome = System(model, scheme, SECONDS).advance(Restart(0, members), network.observer(START, "6h"))
    expected = pd.read_csv(tmp_path / "reports.csv", parse_dates=["time"], dtype={"station": str})
    pd.testing.assert_frame_equal(frames[0][expected.columns], expected, check_dtype=False)
    assert frames[0]["lag"].dtype == np.int64
    assert list(frames[0]["value"]) == [2.5, 6.5]
    assert outcome.observations.innovation(outcome.background.estimate) == pytest.approx([-0.5, 0.5])
    # Only the second report, which has no place, reaches the element across the ring: 6 + 0.5 × 2 / (2 + 4).
    assert outcome.analysis.estimate[3] == pytest.approx(6 + 1 / 6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"operator": lambda states, reports: observe(states, reports).T}, r"returned the shape \(12, 16\)"),
        ({"operator": lambda states, reports: observe(states, reports) * np.nan}, "NaN .* all 12 reports"),
        ({"operator": lambda states, reports: reports["zenith"]}, "observe failed: .*KeyError: 'zenith'"),
        ({"operator": lambda states: states}, r"must be a function observe\(states, reports\)"),
        ({"operator": lambda states, reports, time=0: states}, r"use reports\['time'\]"),
        ({"bias": {"by": "instrumnet"}}, "no column 'instrumnet'.*Did you mean 'instrument'"),
        (
            {"bias": {"by": "instrument", "anchors": ["sond"]}},
            "anchor 'sond' is not in.*Did you mean 'sonde'",
        ),
        ({"bias": {"anchors": ["sonde"]}}, "bias must be such as"),
        ({"variables": ["wind"]}, "no rows whose 'variable' is wind"),
    ],
)
def test_a_wrong_operator_or_bias_is_named(small, settings, message):
    model = ring(lorenz96, 12)
    with pytest.raises(InputError, match=message):  # noqa: PT012
        network = forerun.table_network(model.space, small.reports, **{"operator": observe, **settings})
        forerun.run_cycle(
            model,
            forerun.Etkf(),
            network,
            days=1,
            interval="6h",
            members=16,
            start=START,
            climate=small.truth,
        )


def test_a_report_for_which_the_operator_has_no_number_is_counted_and_told(small, caplog):
    reports = small.reports[:24].copy()
    reports.loc[5, "curvature"] = np.nan
    outcomes = cycled(lorenz96, small.members, reports)
    assert [each.diagnostics["missing"] for each in outcomes] == [1, 0]
    assert caplog.text.count("observe returned NaN") == 1
    assert analyses(outcomes) == pytest.approx(analyses(cycled(lorenz96, small.members, reports.drop(5))))


def test_an_operator_on_a_simulated_truth_gets_the_time_and_may_move():
    def track(time):
        return (np.arange(20) + 7 * (time // SECONDS)) % 40

    model = forerun.Lorenz96()
    network = forerun.function_network(model, lambda x, time: x[:, track(time)], 1e-3, points=track)
    scheme = forerun.Letkf(localization=forerun.Localization.on(model.space, 1))
    result = forerun.run_cycle(
        model, scheme, network, members=10, interval="6h", days=1, spin_up="20d", initial_error=1
    )
    errors = np.abs(result["analysis"] - result["truth"]).to_numpy()
    unmoved = np.isclose(result["analysis"], result["background"], rtol=0, atol=1e-6)
    for cycle in range(1, 5):
        seen = track(cycle * SECONDS)
        assert errors[cycle - 1, seen].max() < 0.01
        assert np.delete(unmoved[cycle - 1], seen).all()
    with pytest.raises(InputError, match=r"network\.at\(time\)"):
        network.observe(np.zeros(40), np.random.default_rng(0))
