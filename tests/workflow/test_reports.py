"""Cycles on a table of observations, with a recorded truth or with none."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from references import etkf, members
from studies import example, rerun_day, run_here, write_study

import forerun
from forerun.engine.study import plan_folder
from forerun.engine.sweeps import merge
from forerun.errors import ForerunError
from forerun.store.layout import flat

START = np.datetime64("2025-12-01T00:00")
TABLE = {
    "network": "table",
    "file": "reports.csv",
    "error": {"pressure": "1hPa", "humidity": 2e-4, "sst": 0.3},
}


def scores(root):
    return pd.read_csv(root / "scores.csv").set_index(["method", "variable", "metric"]).sort_index()


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    """Return the settings and the results of a study whose observations and truth are saved as a user's."""
    folder = tmp_path_factory.mktemp("coupled")
    changes = {"days": 6, "days_per_job": 4, "nature": {"spin_up": "20d"}, "climatology": {"samples": 30}}
    values = example("coupled", folder, verification={"burn_in": "3d"}, cycle={"initial_error": 1}, **changes)
    values["model"]["file"], values["observing"]["places"] = (
        str(folder / "coupled.py"),
        str(folder / "stations.csv"),
    )
    values["observing"]["withhold"] = 0
    root = run_here(folder, values)
    return values, root, forerun.open_study(root)["standard"]


@pytest.fixture
def reports(simulated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = simulated[2]["simulate_observations"].to_dataset().to_dataframe().reset_index()
    table.to_csv("reports.csv")
    return table


def near_the_truth(simulated, initial_error):
    """Save the first members that the simulated study would draw, and return the keys that name them."""
    values, _, run = simulated
    model = forerun.load_model(values["model"]["file"])
    space = model.space
    truth = flat(run["nature_run"].to_dataset().isel(time=0), space.variable, space)
    climate = flat(run["climatology"].to_dataset(), space.variable, space)
    system = forerun.System(model, forerun.Etkf(), 6 * 3600)
    states = system.start(0, truth.astype(float), climate, 20, initial_error).states
    arrays = {
        name: (("member", *space.variables[name].axes), each) for name, each in space.split(states).items()
    }
    xr.Dataset(arrays).to_netcdf("first.nc")
    return {"cycle": {"initial": "first.nc"}}


def test_observations_read_back_in_any_order_give_the_same_analyses(simulated, reports, tmp_path):
    values, _, run = simulated
    reports.sample(frac=1, random_state=0).to_csv("reports.csv", index=False)
    root = run_here(tmp_path, merge(values, {"observing": TABLE} | near_the_truth(simulated, 1)), page=True)
    cycle = forerun.open_study(root)["standard/cycle"]
    for name in ("pressure", "humidity", "sst"):
        xr.testing.assert_equal(cycle[f"analysis_{name}"], run["cycle"][f"analysis_{name}"])
    assert scores(root).empty
    assert "Desroziers" in (root / "report.html").read_text()
    rerun_day(root, 5)
    assert xr.open_zarr(root / "days/5.zarr", group="standard/cycle").attrs["equals_original"]

    model = forerun.load_model(values["model"]["file"])
    taper = forerun.Localization.on(model.space, 6e6, between_variables=values["cycle"]["between_variables"])
    result = forerun.run_cycle(
        model,
        forerun.Letkf(localization=taper, inflation=1.02),
        forerun.table_network(model.space, reports),
        days=6,
        interval="6h",
        members=20,
        start="2025-12-01",
        initial="first.nc",
    )
    xr.testing.assert_equal(result["analysis_sst"], run["cycle"]["analysis_sst"].compute())


def test_a_recorded_truth_in_other_conventions_scores_the_variables_that_it_has(simulated, reports, tmp_path):
    values, first, run = simulated
    pressure = (run["nature_run"]["pressure"].astype(float) / 100).assign_attrs(units="hPa")
    pressure = pressure.assign_coords(lon=(pressure["lon"] + 180) % 360 - 180).sortby("lon")[:, ::-1]
    pressure.rename(lat="latitude", lon="longitude", time="valid_time").T.drop_encoding().to_netcdf(
        "truth.nc"
    )
    values = merge(values, {"observing": TABLE, "nature": {"file": "truth.nc"}})
    found = scores(run_here(tmp_path, values))["value"]
    assert set(found.index.unique("variable")) == {"pressure"}
    assert found["ensemble_mean", "pressure", "rmse"] == pytest.approx(
        scores(first)["value"]["ensemble_mean", "pressure", "rmse"]
    )
    pressure.assign_coords(lat=pressure["lat"] + 1).to_netcdf("truth.nc")
    with pytest.raises(
        ForerunError, match=r"nature\.file: truth\.nc: pressure: it lacks the model's lat of -50"
    ):
        run_here(tmp_path, values)


def test_withheld_stations_judge_the_cycle_and_move_nothing(simulated, reports, tmp_path):
    later = {"forecast": {"leads": ["6h", "12h"]}, "impact": {"lead": "6h", "every": "12h"}}
    later["update"] = {"after": "6h", "methods": {"updated": {"localization_radius": "6000km"}}}
    # From the climate alone, these few days are too short for the filter to settle.
    values = merge(simulated[0], {"observing": TABLE | {"withhold": 0.2}} | near_the_truth(simulated, 0.3))
    root = run_here(tmp_path, values | later, page=True)
    run, table = forerun.open_study(root)["standard"], scores(root)
    listed = run["read_observations"].to_dataset().to_dataframe().reset_index()
    kept = listed[
        listed["withheld"] & (listed["variable"] == "pressure") & (listed["used_at"] > "2025-12-04")
    ]
    assert kept["name"].nunique() == 18
    analysis = run["cycle"]["analysis_pressure"].astype(float).compute()
    closed = xr.concat([analysis, analysis[..., :1].assign_coords(lon=[360])], "lon")
    at = closed.interp({name: ("report", kept[name].to_numpy()) for name in ("lat", "lon")})
    at = at.sel(time=xr.DataArray(kept["used_at"].to_numpy(), dims="report"))
    row = table[table["lead_hours"] == 0].loc["ensemble_mean", "pressure", "withheld_rmse"]
    assert (row["value"], row["n"]) == pytest.approx(
        (np.sqrt(np.mean((at.values - kept["value"]) ** 2)), len(kept)), 1e-4
    )
    errors = table["value"].xs("pressure", level="variable").droplevel(1)
    assert errors["ensemble_mean"] < errors["background"]
    assert errors["updated"] < errors["no_update"].iloc[-1]
    assert not run["observation_impact"]["impact"].isnull().any()

    analyses = run["cycle"]["analysis_pressure"].compute()
    spoiled = reports["station"].astype(str).isin(kept["name"]) & (reports["variable"] == "pressure")
    reports.assign(value=reports["value"] + 300 * spoiled).to_csv("reports.csv")
    xr.testing.assert_equal(
        forerun.open_study(run_here(tmp_path, values))["standard/cycle"]["analysis_pressure"], analyses
    )


def test_later_reports_rerun_only_their_own_days(simulated, reports, tmp_path):
    write_study(tmp_path, merge(simulated[0], {"observing": TABLE | {"withhold": 0.2}}))
    identities = []
    for table in (reports[reports["time"] < "2025-12-06"], reports):
        table.to_csv("reports.csv")
        identities.append(
            {name: job.identity() for name, job in plan_folder(tmp_path / "results/tiny").jobs.items()}
        )
    changed = [name for name in identities[0] if identities[0][name] != identities[1][name]]
    assert changed == ["read_observations/standard/day0005-0006"]


def test_a_cycle_follows_the_content_of_its_exclusions(simulated, reports, tmp_path):
    write_study(tmp_path, merge(simulated[0], {"observing": TABLE | {"exclude": "excluded.csv"}}))
    station = reports["station"].iloc[0]
    identities = []
    for text in ("station\n", f"station\n{station}\n"):
        (tmp_path / "excluded.csv").write_text(text, encoding="utf-8")
        jobs = plan_folder(tmp_path / "results/tiny").jobs
        identities.append(jobs["read_observations/standard/day0005-0006"].identity())
    assert identities[0] != identities[1]
    model = forerun.load_model(simulated[0]["model"]["file"])
    climate = forerun.climatology(model, samples=30, spin_up="20d")
    rows, tallies = forerun.table_network(model.space, reports, exclude="excluded.csv").checked(climate)
    assert len(rows) == (reports["station"] != station).sum()
    assert {each for tally in tallies.values() for each in tally.rejections()["station"]} == {str(station)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": "2024-12-01"}, "no report between .* as in start: 2025-12-01T06:00"),
        ({"observing": {"error": {"sst": None}}}, "expected a number above zero"),
        ({"observing": {"variables": ["ssh"]}}, "Did you mean 'sst'"),
        ({"observing": {"error": {"pressure": "1K"}}}, "error of pressure: 'K' cannot be converted to 'Pa'"),
        ({"observing": {"withhold": 0.001}}, "leaves none to score"),
        (
            {"training_days": 9, "analysis": {"leads": ["0h"], "methods": {"q": {"model_error": True}}}},
            "learned from a truth",
        ),
    ],
)
def test_faults_are_told_before_any_job(simulated, reports, tmp_path, changes, message):
    with pytest.raises(ForerunError, match=message):
        forerun.read_study(write_study(tmp_path, merge(merge(simulated[0], {"observing": TABLE}), changes)))


def ring_reports(truth, hours, error, generator):
    rows = [
        (START + np.timedelta64(hour, "h"), x, truth[hour, x])
        for hour in hours
        for x in range(truth.shape[1])
    ]
    table = pd.DataFrame(rows, columns=["time", "x", "state"])
    return table.assign(state=table["state"] + error * generator.standard_normal(len(table)))


def ring_truth(model, hours, generator):
    return model.forecast(model.initial_state(generator)[None], 3600 * np.arange(2400, 2401 + hours))[:, 0]


def test_a_report_between_analyses_meets_the_members_of_its_own_time(generator):
    model = forerun.Lorenz96(size=10, time_step=3600)
    table = ring_reports(ring_truth(model, 240, generator), range(5, 241, 7), 0.3, generator)
    table.loc[table["x"] == 0, "time"] -= np.timedelta64(15, "m")
    options = {"days": 10, "interval": "12h", "start": START, "keep_members": "12h"}
    network = forerun.table_network(model.space, table, 0.3)
    stored = members(forerun.run_cycle(model, forerun.Etkf(), network, members=12, **options), model.space)
    path = model.forecast(stored[-2], 3600 * np.arange(13))
    hours = (table["time"] - START) / np.timedelta64(1, "h") - 228
    last = table[hours > 0]
    predicted = [
        [np.interp(hours[n], range(13), member[:, x]) for n, x in last["x"].items()]
        for member in path.swapaxes(0, 1)
    ]
    expected = etkf(path[-1], np.array(predicted), last["state"].to_numpy(), np.eye(len(last)) / 0.09)
    np.testing.assert_allclose(stored[-1], expected, atol=1e-4)

    truth = ring_truth(model, 240, np.random.default_rng(0))[12::12]
    # The baseline runs the model from each analysis's newest reports, which give the whole state.
    reported = table["state"].to_numpy().reshape(-1, 10)
    report_hours = np.arange(5, 241, 7)
    inserted = []
    for hour in range(12, 241, 12):
        newest = np.flatnonzero(report_hours <= hour)[-1]
        age = 3600 * (hour - report_hours[newest])
        inserted.append(model.forecast(reported[newest][None], [age])[0, 0])
    insertion_mse = np.mean((inserted - truth)[10:] ** 2)
    static = forerun.MatrixCovariance(np.eye(10))
    for scheme in (forerun.ThreeDVar(static), forerun.FourDVar(static, 1)):
        found = forerun.run_cycle(model, scheme, network, **options)["analysis"]
        assert np.mean((found - truth)[10:] ** 2) < insertion_mse


def test_desroziers_finds_the_error_and_bad_reports_cost_only_themselves(generator):
    from forerun.verification.innovations import innovation_statistics

    model = forerun.Lorenz96(size=20, time_step=3600)
    table = ring_reports(ring_truth(model, 1800, generator), range(6, 1801, 6), 0.6, generator)
    table.loc[[3000, 3100, 3200], "state"] = np.nan, 9999, table["state"][3200] + 18
    network, scheme = forerun.table_network(model.space, table, 1.0), forerun.Etkf(inflation=1.03)
    result = forerun.run_cycle(model, scheme, network, days=75, interval="6h", members=24, start=START)
    (found,) = innovation_statistics(result.isel(time=slice(100, None)))
    assert (found["assimilated"], found["rejected"]) == (3997, 1)
    assert found["observation error, estimated"] == pytest.approx(0.6, rel=0.05)
    assert found["observation error, stated"] == 1


def test_reports_find_their_level_in_the_logarithm_of_pressure():
    def first(generator):
        levels = ("p", [1e5, 2.5e4], {"units": "Pa", "axis": "Z"})
        return xr.Dataset(
            {"t": (("p", "x"), generator.random((2, 4)) + np.c_[[280, 220]], {"units": "K"})}, {"p": levels}
        )

    model = forerun.function_model(dict, first, "6h")
    table = pd.DataFrame({"time": "2000-01-01 06:00", "x": 1.0, "level (hPa)": [500, 100], "t (degC)": -20.0})
    network = forerun.table_network(model.space, table, "1degC")
    result = forerun.run_cycle(model, forerun.Etkf(), network, days=1, interval="6h", members=5)
    assert result["innovation"].values == pytest.approx(
        [253.15 - float(result["background"][0, :, 1].mean())], abs=1e-3
    )
    with pytest.raises(ForerunError, match="has no level for t: add that column"):
        forerun.table_network(model.space, table.drop(columns="level (hPa)"), 1)
