"""The health and the worth of a network's stations."""

import numpy as np
import pandas as pd
import pytest
from archives import archive, command

import forerun
from forerun.errors import ForerunError
from forerun.real.matching.rejections import GROSS, STUCK
from forerun.real.stations.health import health_table

HOURS = range(0, 13, 2)


def rmse_after_6h(forecasts, given, table):
    updated = forerun.update(forecasts, given, after="6h")["t2m"].isel(lead=slice(4, None))
    observed = table.pivot_table("t2m", "time", "station")
    valid = (updated["init"] + updated["lead"]).to_numpy()
    errors = updated.mean("member").to_numpy() - observed.loc[valid.ravel()].to_numpy().reshape(
        *valid.shape, -1
    )
    return np.sqrt(np.mean(errors**2)), np.sqrt(np.mean(errors**2, axis=(0, 1)))


def test_the_worth_is_what_an_update_without_the_station_loses():
    forecasts, table = archive(3, starts=12, hours=HOURS, stations=5)
    found = forerun.stations(forecasts, table).set_index("station")
    assert found["worth"].is_monotonic_decreasing
    assert (found["status"] == "good").all()
    np.testing.assert_allclose(found["worth"], found["worth_here"] + found["worth_elsewhere"])
    with_all, by_station = rmse_after_6h(forecasts, table, table)
    for number, station in enumerate(forecasts["station"].to_numpy()):
        without, of_stations = rmse_after_6h(forecasts, table[table["station"] != station], table)
        assert found.loc[station, "rmse"] == pytest.approx(by_station[number])
        # Untrained, the size of past errors is taken from the reporting stations, and so changes a little.
        assert found.loc[station, "rmse_without"] == pytest.approx(of_stations[number], rel=2e-3)
        assert found.loc[station, "worth"] == pytest.approx(100 * (without / with_all - 1), abs=0.05)


def test_a_station_with_a_twin_is_worth_less_than_alone():
    forecasts, table = archive(4, starts=60, hours=HOURS, stations=4, memory=20)
    first = table[table["station"] == "00001"]
    twins = forecasts.isel(station=[0, 1, 2, 3, 0]).assign_coords(
        station=[*forecasts["station"].values, "twin"]
    )
    both = forerun.stations(twins, pd.concat([table, first.assign(station="twin")])).set_index("station")
    alone = forerun.stations(forecasts, table).set_index("station")
    assert both.loc["00001", "worth"] < alone.loc["00001", "worth"] / 2
    assert alone.loc["00001", "worth"] > 2 * alone.loc["00001", "worth_error"]


def test_the_command_names_what_is_wrong_in_its_table_and_its_page(tmp_path):
    forecasts, table = archive(5, starts=20, stations=14)
    late = table["time"] > table["time"].quantile(0.6)
    table.loc[late & (table["station"] == "00002"), "t2m"] = 288.0
    table = table[~(late & (table["station"] == "00003"))]
    forerun.write_forecasts(tmp_path / "forecasts.nc", forecasts)
    table.to_csv(tmp_path / "reports.csv", index=False)
    printed = command(
        *("stations", tmp_path / "forecasts.nc", tmp_path / "reports.csv", "--exclude", "4"),
        *("-o", tmp_path / "stations.csv", "--report", tmp_path / "stations.html"),
    )
    found = pd.read_csv(tmp_path / "stations.csv").set_index("station")
    assert found["status"][found["status"] != "good"].to_dict() == {2: "stuck", 3: "silent", 4: "excluded"}
    assert found.loc[4, "worth"] == 0
    assert "11 of 14 are good" in printed
    page = (tmp_path / "stations.html").read_text()
    assert "00002 (stuck)" in page
    assert "Worth and health: t2m" in page


def test_the_page_praises_no_faulty_station(tmp_path):
    found = forerun.stations(*archive(5, starts=20, stations=6))
    found.loc[found.index[0], "status"] = "drift"
    forerun.write_station_report(tmp_path / "stations.html", found)
    second = found["station"].iloc[1]
    assert f"Of the good ones, {second} is worth most" in (tmp_path / "stations.html").read_text()


def test_a_forecast_without_later_reports_has_a_status_and_no_worth(caplog):
    forecasts, table = archive(6, starts=1, stations=3)
    found = forerun.stations(forecasts, table[table["time"] < table["time"].quantile(0.2)])
    assert (found["status"] == "good").all()
    assert found["worth"].isna().all()
    assert "t2m has no worth" in caplog.text
    with pytest.raises(ForerunError, match="t2m is updated already"):
        forerun.stations(forerun.update(forecasts, table), table)


def test_a_few_rejections_in_a_long_record_are_no_fault_but_a_new_one_shows():
    times = pd.date_range("2020-01-01", periods=20_000, freq="h")
    reports = pd.DataFrame({"time": times.append(times), "station": np.repeat([0, 1], len(times))})
    now_and_then = pd.DataFrame({"time": times[::400], "station": 0, "reason": GROSS})
    today = pd.DataFrame({"time": times[-12:], "station": 1, "reason": STUCK})
    assert health_table(reports, pd.concat([now_and_then, today]))["status"].tolist() == ["good", "stuck"]
