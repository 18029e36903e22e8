"""A study on real reports through a user's operator, with biases."""

import inspect

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from instruments import BIAS, INTERVAL, START, lorenz96, observe, runge_kutta, world
from studies import rerun_day, run_here

import forerun
from forerun.engine.sweeps import merge
from forerun.errors import ForerunError

MODEL = """
time_step, geometry, step = "6h", forerun.Ring(12), lorenz96
def initial_state(generator):
    return generator.standard_normal(12)
"""
STUDY = {
    "days": 6,
    "days_per_job": 6,
    "start": "2026-01-01T00:00",
    "interval": "6h",
    "model": {"kind": "python", "file": "model.py"},
    "nature": {"spin_up": "20d"},
    "climatology": {"samples": 20},
    "observing": {"network": "table", "file": "reports.csv", "operator": "radiances.py", "bias": BIAS},
    "cycle": {"scheme": "letkf", "members": 12, "localization_radius": "8points", "inflation": 1.1},
    "verification": {"burn_in": "3d"},
}


@pytest.fixture
def reports(tmp_path, monkeypatch):
    """The instrument `a` starts on the third day, and `sat` pauses on it. No report comes on the fourth."""
    monkeypatch.chdir(tmp_path)
    sources = "".join(map(inspect.getsource, [runge_kutta, lorenz96]))
    (tmp_path / "model.py").write_text(f"import numpy as np\nimport forerun\n{sources}{MODEL}")
    (tmp_path / "radiances.py").write_text(f"import numpy as np\n{inspect.getsource(observe)}")
    table = world(lorenz96, 12, 3, cycles=24, biases={"sat": 20.0, "a": -3.0}, sondes=6, count=12).reports
    day = ((table["time"] - START) // INTERVAL + 3) // 4
    silent = (
        (day == 4)
        | ((table["instrument"] == "a") & (day < 3))
        | ((table["instrument"] == "sat") & (day == 3))
    )
    table = table[~silent].assign(station=table["instrument"] + table["x"].astype(str))
    table.to_csv("reports.csv", index=False)
    return table


def test_blocks_jobs_files_and_python_give_the_same_bits(reports, tmp_path):
    def cycle(values):
        root = run_here(tmp_path, values)
        return forerun.open_study(root)["standard/cycle"].to_dataset()[["analysis", "bias"]].compute(), root

    whole, _ = cycle(STUDY)
    assert np.isnan(whole["bias"].sel(instrument="a")).sum() == 8
    assert whole["bias"][-1].to_numpy() == pytest.approx([-3, 20], abs=0.3)
    for name, rows in reports.sample(frac=1, random_state=0).groupby("instrument"):
        rows.to_csv(f"part-{name}.csv", index=False)
    changes = {"days": 5, "days_per_job": 1, "members_per_job": 12, "observing": {"file": "part-*.csv"}}
    parts, root = cycle(merge(STUDY, changes))
    xr.testing.assert_equal(parts, whole.isel(time=slice(20)))
    rerun_day(root, 3)
    assert xr.open_zarr(root / "days/3.zarr", group="standard/cycle").attrs["equals_original"]

    model = forerun.load_model("model.py")
    result = forerun.run_cycle(
        model,
        forerun.Letkf(localization=forerun.Localization.on(model.space, 8), inflation=1.1),
        forerun.table_network(model.space, "reports.csv", operator="radiances.py", bias=BIAS),
        days=6,
        interval="6h",
        members=12,
        start="2026-01-01",
        climate=forerun.climatology(model, samples=20, spin_up="20d"),
    )
    xr.testing.assert_equal(result[["analysis", "bias"]], whole)


def test_withheld_stations_score_the_forecasts_without_their_bias(reports, tmp_path):
    values = merge(STUDY, {"observing": {"withhold": 0.2}, "forecast": {"leads": ["6h"]}})
    root = run_here(tmp_path, values, page=True)
    scores = pd.read_csv(root / "scores.csv").query("metric == 'withheld_rmse'")
    assert {0, 6} == set(scores["lead_hours"])
    assert scores["value"].between(0.3, 1.5).all()  # The reports' error is 0.5, and a bias 20.
    assert "Estimated biases" in (root / "report.html").read_text()


def test_3dvar_takes_the_operator_and_its_adjoint_from_the_file(reports, tmp_path):
    cycle = {
        "scheme": "3dvar",
        "static": {"kind": "diagonal", "variance": 1},
        "outer_loops": {"max_loops": 1},
    }
    values = STUDY | {"cycle": cycle, "days": 2, "verification": {"burn_in": "1d"}}
    stored = forerun.open_study(run_here(tmp_path, values))["standard/cycle"]
    assert not stored["converged"].any()  # since one loop cannot tell
    with (tmp_path / "radiances.py").open("a") as file:
        file.write("def observe_adjoint(states, gradients, reports):\n    return 0 * states\n")
    with pytest.raises(ForerunError, match="observe_adjoint is not the adjoint of observe"):
        run_here(tmp_path, values)


def test_a_study_refuses_an_anchor_that_no_report_has(reports, tmp_path):
    with pytest.raises(ForerunError, match="the anchor 'buoy' is not in the column 'instrument'"):
        run_here(tmp_path, merge(STUDY, {"observing": {"bias": {"anchors": ["buoy"]}}}))
