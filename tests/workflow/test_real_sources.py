"""Real studies whose starts overlap: with several sources, at sites, and for a target."""

import json

import numpy as np
import pandas as pd
import pytest
import uplands
from archives import HOUR, START, ensemble
from studies import run_outdated, write_study

import forerun
from forerun.engine.study import plan_folder

DAYS = 26
HOURS = np.arange(0, 43, 6)
SITES = pd.DataFrame({"station": ["a", "b"], "lat": [50.2, 50.7], "lon": [8.4, 8.9]})
TRUTH = 285 + np.random.default_rng(0).normal(0, 3, 4 * DAYS + 12)  # every 6 h, and the same everywhere


def runs(seed, members, hours=HOURS):
    """Return a daily source on a grid, whose error has a variance of 1 and lasts for the whole run."""
    generator = np.random.default_rng(seed)
    mean = TRUTH[4 * np.arange(DAYS)[:, None] + hours // 6] + generator.normal(size=(DAYS, 1))
    values = mean[:, :, None, None, None] + generator.normal(0, 0.5, (*mean.shape, members, 2, 2))
    return ensemble(values, hours, lat=[50.0, 51.0], lon=[8.0, 9.0])


def reports():
    """Return a table whose second station is off by an amount that drifts over days."""
    drift = 2 * np.sin(np.arange(len(TRUTH)) / 8)
    values = np.column_stack([TRUTH, TRUTH + drift]) + np.random.default_rng(9).normal(
        0, 0.2, (len(TRUTH), 2)
    )
    times = START + 6 * HOUR * np.arange(len(TRUTH))
    return pd.concat([SITES] * len(TRUTH)).assign(time=times.repeat(2), t2m=values.ravel())


def study_of(folder, **changes):
    (folder / "in").mkdir(parents=True, exist_ok=True)
    SITES.to_csv(folder / "sites.csv", index=False)
    reports().to_csv(folder / "o.csv", index=False)
    sources = {name: {"files": f"{folder}/in/{name}*", "delay": "5h"} for name in ("main", "other")}
    values = {"forecasts": sources, "observations": f"{folder}/o.csv", "at": f"{folder}/sites.csv"}
    write_study(folder, values | {"train_until": "2021-07-21T12:00", "update": {"after": "6h"}} | changes)
    return folder / "results/tiny"


def account(root):
    return json.loads((root / "latest.json").read_text())


def test_a_late_source_stops_nothing_and_ends_as_if_on_time(tmp_path):
    main = runs(1, members=3)
    other = runs(2, members=2, hours=np.arange(0, 49, 6))
    root = study_of(tmp_path)
    main.isel(init=slice(-1)).to_netcdf(tmp_path / "in/main.nc")
    main.isel(init=[-1]).to_netcdf(tmp_path / "in/main-new.nc")
    other.isel(init=slice(-1)).to_netcdf(tmp_path / "in/other.nc")
    (tmp_path / "in/other-new.nc").write_bytes(b"CDF\1 and no more")
    run_outdated(root)
    told = account(root)
    files = [f"{tmp_path}/in/other.nc"]
    assert told["sources"] == {"other": {"status": "late", "run": "2021-07-25T00:00:00Z", "files": files}}
    assert any("other is late" in warning for warning in told["warnings"])
    assert [each["file"] for each in told["rejected"]] == [f"{tmp_path}/in/other-new.nc"]
    # The reports of the 21 days before the start are read too, and are not counted.
    assert told["variables"]["t2m"]["observations_used"] == 4
    assert told["variables"]["t2m"]["observations_rejected"] == {}

    other.isel(init=[-1]).to_netcdf(tmp_path / "in/other-new.nc")
    chain = {
        f"{rule}/2021-07-26T0000" for rule in ("ingest", "calibrate", "update_ensemble", "verify_ensemble")
    }
    assert run_outdated(root, page=True) == chain | {"verify_ensemble/2021-07-22T0000"}
    assert account(root)["sources"]["other"]["status"] == "on time"

    combined = forerun.combine({"main": main, "other": other}, at=SITES)
    trained = forerun.read_trained(root / "train_update/standard.zarr")
    calibrated = forerun.calibrate(combined, trained)
    updated = forerun.update(calibrated, reports(), trained=trained, after="6h")
    np.testing.assert_array_equal(forerun.open_study(root)["standard/update_ensemble"]["t2m"], updated["t2m"])
    np.testing.assert_array_equal(forerun.read_forecasts(root / "latest.nc")["t2m"], updated["t2m"][-1:])
    alone = forerun.update(calibrated.isel(init=[-1]), reports(), trained=trained, after="6h")
    assert not np.allclose(alone["t2m"], updated["t2m"][-1:])  # so the earlier starts did count

    # The starts 21 to 24 have a next run, and that of the last lies in the next block.
    scores = pd.read_csv(root / "scores.csv").query("variable == 't2m' and metric == 'mse'")
    assert set(scores["method"]) == {"raw", "raw_plus_last_error", "calibrated", "updated", "next_run"}
    assert set(scores.query("method != 'next_run'")["n"]) == {10}
    next_run = scores.query("method == 'next_run'").set_index("lead_hours")
    assert next_run["n"].to_dict() == {18: 8, 24: 8, 30: 8, 36: 8}
    observed = reports()["t2m"].to_numpy().reshape(-1, 2)[4 * np.arange(22, 26) + 1]
    errors = calibrated["t2m"][22:, 1].mean("member") - observed
    assert next_run["value"][24] == pytest.approx(float((errors**2).mean()))
    page = (root / "report.html").read_text()
    assert "than that of the next run" in page[: page.index("</header>")]
    assert "cannot be drawn" not in page


def identities(root):
    plan = plan_folder(root)
    return {name: plan.jobs[name].identity() for name in plan.stores("ingest")}


def test_a_block_depends_on_the_sites_and_on_only_the_runs_that_had_arrived(tmp_path):
    root = study_of(tmp_path)
    runs(1, members=3).isel(init=slice(24)).to_netcdf(tmp_path / "in/main.nc")
    other = runs(2, members=2)
    other.isel(init=slice(24)).to_netcdf(tmp_path / "in/other.nc")
    before = identities(root)
    an_hour_later = other.isel(init=[23]).assign_coords(init=other["init"][[23]] + HOUR)
    an_hour_later.to_netcdf(tmp_path / "in/other-later.nc")
    assert identities(root) == before
    (other.isel(init=[23]) + 1).to_netcdf(tmp_path / "in/other-corrected.nc")
    corrected = identities(root)
    assert [name for name in before if before[name] != corrected[name]] == ["ingest/2021-07-22T0000"]
    SITES.assign(lat=[50.25, 50.7]).to_csv(tmp_path / "sites.csv", index=False)
    assert identities(root)["ingest/2021-07-01T0000"] != before["ingest/2021-07-01T0000"]


def test_a_source_without_files_or_that_fits_nowhere_is_named(tmp_path):
    root = study_of(tmp_path, train_until="2021-06-01")
    runs(1, members=3).isel(init=[0]).to_netcdf(tmp_path / "in/main.nc")
    run_outdated(root)
    assert account(root)["sources"]["other"]["status"] == "absent"
    runs(2, members=2).isel(init=[0]).assign_coords(lat=[10.0, 11.0]).to_netcdf(tmp_path / "in/other.nc")
    run_outdated(root)
    assert account(root)["sources"]["other"]["status"] == "absent"
    assert any("covers none of the places" in warning for warning in account(root)["warnings"])
    assert account(root)["variables"]["t2m"]["updated"]


def test_rain_of_several_sources_must_say_which_hours_it_covers(tmp_path):
    root = study_of(tmp_path, train_until="2021-06-01")
    steps = ensemble(np.full((1, 3, 1, 2, 2), 2.0), [6, 12, 18], "tp", "mm", lat=[50.0, 51], lon=[8.0, 9])
    (0 * steps).assign(tp=lambda dry: dry["tp"].assign_attrs(units="mm")).to_netcdf(tmp_path / "in/main.nc")
    steps.to_netcdf(tmp_path / "in/other.nc")
    with pytest.raises(forerun.ForerunError, match=r"main\.nc does not say which hours tp covers"):
        plan_folder(root)
    kinds = {"main": "total", "other": "step"}
    sources = {name: {"files": f"{tmp_path}/in/{name}*", "amounts": kind} for name, kind in kinds.items()}
    block = plan_folder(study_of(tmp_path, forecasts=sources)).jobs["ingest/2021-07-01T0000"].content()[""]
    np.testing.assert_allclose(block["tp"].sel(member="other:000", station="a")[0], [2, 4, 6])


def test_a_grid_reads_no_earlier_block_for_its_update(tmp_path):
    root = study_of(tmp_path, at=None, forecasts=f"{tmp_path}/in/main.nc")
    runs(1, members=3).to_netcdf(tmp_path / "in/main.nc")
    plan = plan_folder(root)
    update = plan.jobs["update_ensemble/2021-07-22T0000"]
    assert update.input_names() == ["calibrate/2021-07-22T0000", "train_update/standard"]
    assert np.datetime64(update.step.observed.first, "s") == np.datetime64("2021-07-22")
    assert plan.jobs["latest"].inputs["past"] == ()


def test_a_single_forecast_gives_a_bounded_target_and_a_report(tmp_path):
    changes = {"target": "power", "bounds": {"power": [0, 5]}, "members": 5}
    root = study_of(tmp_path, forecasts=f"{tmp_path}/in/main.nc", **changes)
    runs(1, members=1, hours=HOURS[:3]).to_netcdf(tmp_path / "in/main.nc")
    reports().assign(power=lambda rows: (rows["t2m"] - 283).clip(0, 5)).to_csv(
        tmp_path / "o.csv", index=False
    )
    run_outdated(root, page=True)
    assert forerun.read_forecasts(root / "latest.nc")["power"].sizes["member"] == 5
    power = forerun.open_study(root)["standard/update_ensemble"]["power"].to_numpy()
    assert (power.min(), power.max()) == (0, 5)
    scores = pd.read_csv(root / "scores.csv").query("metric == 'crps'")
    assert set(scores.query("variable == 'power'")["method"]) == {"calibrated", "updated"}
    assert {"raw", "raw_plus_last_error"} < set(scores.query("variable == 't2m'")["method"])
    assert "cannot be drawn" not in (root / "report.html").read_text()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"forecasts": {"main": {"files": "x", "dleay": "5h"}}},
            "forecasts.main.dleay.*Did you mean 'delay'",
        ),
        ({"forecasts": {"main": {"files": "x", "delay": 5}}}, "forecasts.main.delay"),
        ({"forecasts": {"main": "x.nc"}}, "forecasts.main: expected a section"),
        ({"forecasts": {"a:b": {"files": "x"}}}, "'a:b' is not a name"),
        ({"bounds": {"power": [5, 0]}}, "bounds.power: 5 is not below 0"),
        ({"at": "nowhere.csv"}, "at: nowhere.csv"),
    ],
)
def test_bad_keys_are_refused_before_any_job(tmp_path, changes, message):
    with pytest.raises(forerun.ForerunError, match=message):
        plan_folder(study_of(tmp_path, **changes))


def test_a_study_on_a_grid_hands_on_what_the_commands_give_at_sites_without_a_station(tmp_path):
    world = uplands.uplands(2, days=16, stations=12, sites=3)
    world.forecasts.drop_vars("orography").to_netcdf(tmp_path / "grid.nc")
    world.forecasts["orography"].reset_coords(drop=True).to_netcdf(tmp_path / "ground.nc")
    world.reports.to_csv(tmp_path / "reports.csv", index=False)
    world.sites.to_csv(tmp_path / "sites.csv", index=False)
    files = {
        "forecasts": "grid.nc",
        "observations": "reports.csv",
        "at": "sites.csv",
        "orography": "ground.nc",
    }
    settings = {"train_until": "2025-03-14", "update": {"after": "6h"}, "every": "1h"}
    write_study(tmp_path, {key: f"{tmp_path}/{name}" for key, name in files.items()} | settings)
    root = tmp_path / "results/tiny"
    run_outdated(root)

    trained = forerun.train(world.forecasts, world.reports, until="2025-03-14", after="6h")
    options = {"trained": trained, "after": "6h", "at": world.sites, "every": "1h", "past": world.forecasts}
    expected = forerun.update(world.forecasts.isel(init=[-1]), world.reports, **options)
    latest = forerun.read_forecasts(root / "latest.nc")
    assert latest["station"].to_numpy().tolist() == world.sites["station"].tolist()
    np.testing.assert_allclose(latest["t2m"].mean("member"), expected["t2m"].mean("member"), atol=1e-3)

    (world.forecasts["orography"].reset_coords(drop=True) + 1).to_netcdf(tmp_path / "ground.nc")
    assert "ingest/2025-03-01T0000" in run_outdated(root)
