"""Open-Meteo's JSON, and raw METAR."""

import json
import sys
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from servers import serving

import forerun
from forerun.errors import InputError
from forerun.formats.gridded.periods import stated_periods

KNOT = 1852 / 3600


def location(lat=52.5, offset=7200, **hourly):
    times = ["2024-07-01T00:00", "2024-07-01T01:00", "2024-07-01T02:00"]
    units = {"temperature_2m": "°F", "precipitation": "mm", "wind_gusts_10m": "mp/h", "wind_speed_10m": "kn"}
    return {
        "latitude": lat,
        "longitude": 13.4,
        "generationtime_ms": 0.2,
        "utc_offset_seconds": offset,
        "elevation": 38.0,
        "hourly_units": {"time": "iso8601"} | {name: units[name.split("_member")[0]] for name in hourly},
        "hourly": {"time": times, **hourly},
    }


def forecasts_of(tmp_path, answer):
    (tmp_path / "answer.json").write_text(json.dumps(answer, ensure_ascii=False), "utf-8")
    return forerun.read_forecasts(tmp_path / "answer.json")


def test_an_ensemble_at_locations_in_two_zones(tmp_path):
    columns = {"temperature_2m": [60, 61, 62], "temperature_2m_member01": [63, None, 65]}
    columns |= {"precipitation": [0, 1, 2], "precipitation_member01": [3, 4, 5]}
    found = forecasts_of(tmp_path, [location(**columns), location(51.5, 3600, **columns)])
    assert found["init"] == np.datetime64("2024-06-30T22:00")
    expected = [[[60, np.nan], [63, np.nan]], [[61, 60], [np.nan, 63]], [[62, 61], [65, np.nan]]]
    np.testing.assert_array_equal(found["temperature_2m"][0, :3], expected)
    assert found["temperature_2m"].attrs["units"] == "degF"
    assert stated_periods(found["precipitation"]).tolist() == [[-1, 0], [0, 1], [1, 2], [2, 3]]
    assert found["lat"].to_numpy().tolist() == [52.5, 51.5]


def test_a_plain_forecast_is_compared_with_reports_in_other_units(tmp_path):
    answer = location(
        temperature_2m=[50, 50, 50], precipitation=[1, 2, 3], wind_gusts_10m=[10] * 3, wind_speed_10m=[5] * 3
    )
    answer["hourly"]["time"] = [1719792000 + 3600 * hour for hour in range(3)]  # which no offset changes
    reports = pd.DataFrame({"time": pd.date_range("2024-07-01", periods=3, freq="h"), "t2m [degC]": 10.0})
    reports = reports.assign(**{"rain_1h [mm]": [1, 2, 3], "gust [m/s]": 4.4704, "ws10 [m/s]": 5 * KNOT})
    scores = forerun.verify(forecasts_of(tmp_path, answer), reports)
    biases = scores[scores["metric"] == "bias"]
    assert set(biases["variable"]) == set(answer["hourly"]) - {"time"}
    np.testing.assert_allclose(biases["value"], 0, atol=1e-4)


def test_an_address_gives_the_positions_that_were_asked_for(tmp_path, monkeypatch):
    pytest.importorskip("aiohttp")
    with serving(tmp_path, monkeypatch) as server:
        answer = [location(lat, temperature_2m=[1, 2, 3]) for lat in (52.5, 48.0)]
        (tmp_path / "forecast").write_text(json.dumps(answer))
        found = forerun.read_forecasts(f"{server.url}/forecast?latitude=52.47,48.11&longitude=13.4,13.3")
    assert found["lat"].to_numpy().tolist() == [52.47, 48.11]
    assert len(server.requests) == 1


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ({"error": True, "reason": "Latitude must be in range"}, "Latitude must be in range"),
        ({"latitude": 1, "longitude": 2, "daily": {}}, "no hourly values"),
        (location(temperature_2m_member01_icon_seamless=[1, 2, 3]), "several models"),
        (location(temperature_2m=[1, 2]), "not as Open-Meteo writes it"),
    ],
)
def test_other_answers_are_refused(tmp_path, answer, words):
    with pytest.raises(InputError, match=words):
        forecasts_of(tmp_path, answer)


def reports_of(tmp_path, text, **options):
    pytest.importorskip("metar")
    (tmp_path / "metar.txt").write_text(text)
    table = forerun.read_observations(tmp_path / "metar.txt", forerun.TableOptions(**options))
    table["variable"] = table["variable"].str.split().str[0]  # without its units
    return table.set_index(["station", table["time"].dt.strftime("%Y-%m-%d %H:%M"), "variable"])


def test_reports_are_decoded_and_placed(tmp_path):
    (tmp_path / "stations.csv").write_text("icao,lat,lon\nEDDF,50.03,8.56\nKJFK,40.64,-73.76\nUUEE,56,37.4\n")
    text = (
        "2024/01/01 00:05\n"
        "METAR EDDF 312350Z AUTO 24010KT 9999 FEW030 M02/M05 Q1013 TEMPO 30025G40KT=\n"
        "KJFK 010051Z VRB03KT 10SM CLR 12/08 A3001\n      RMK AO2 SLP162 T01220083\n"
        "METAR LFPG 010000Z NIL=\n"
        "TAF EDDF 010000Z 0100/0206 09030KT CAVOK=\n"
        "202402290000 SPECI UUEE 290007Z 18004MPS CAVOK 01/// Q0999=\n"
    )
    table = reports_of(tmp_path, text, stations=tmp_path / "stations.csv", timezone="Asia/Tokyo")
    values = table["value"].dropna().sort_index()
    assert values["EDDF", "2023-12-31 23:50"].to_dict() == pytest.approx(
        {"t2m": -2, "d2m": -5, "ws10": 10 * KNOT, "wdir": 240, "qnh": 1013}, rel=1e-4
    )
    assert values["KJFK", "2024-01-01 00:51"].to_dict() == pytest.approx(
        {"t2m": 12.2, "d2m": 8.3, "ws10": 3 * KNOT, "msl": 1016.2, "qnh": 30.01 * 33.8639}, rel=1e-4
    )
    assert values["UUEE", "2024-02-29 00:07"].to_dict() == {"t2m": 1, "ws10": 4, "wdir": 180, "qnh": 999}
    assert len(values) == 14
    assert set(table["lon"].sort_index()["KJFK"]) == {-73.76}


@pytest.mark.parametrize("head", ["METAR COR EDDF 011220Z", "EDDF 011220Z COR", "EDDF 011220Z CCA"])
def test_a_correction_counts_wherever_it_stands(tmp_path, head):
    lines = [f"{head} 24010KT CAVOK 21/10 Q1013", "EDDF 011220Z 24010KT CAVOK 12/10 Q1013"]
    for order in (lines, lines[::-1]):
        table = reports_of(tmp_path, "\n".join(order), metar_month="2024-07")
        assert table.loc[("EDDF", "2024-07-01 12:20", "t2m"), "value"] == 21


def test_the_month_is_never_guessed(tmp_path):
    report = "EDDF {:02}1220Z 24010KT CAVOK 21/10 Q1013\n".format
    with pytest.raises(InputError, match="metar_month"):
        reports_of(tmp_path, report(1))
    with pytest.raises(InputError, match="metar_month"):
        reports_of(tmp_path, "2024/07/01\n" + report(1) + report(15))  # which may be of June or of July
    with pytest.raises(InputError, match="two months"):
        reports_of(tmp_path, report(30) + report(1), metar_month="2024-07")
    day = datetime.now(UTC) - timedelta(days=20)
    assert set(reports_of(tmp_path, report(day.day), metar_month="current")["time"].dt.date) == {day.date()}


@pytest.mark.parametrize("separator", ",\t")
def test_a_table_with_a_column_of_reports_stays_a_table(tmp_path, separator):
    text = "raw_text,station,time,t2m\nEDDF 011220Z 24010KT CAVOK 21/10 Q1013,EDDF,2024-07-01T12:20,20.6\n"
    assert reports_of(tmp_path, text.replace(",", separator))["value"].tolist() == [20.6]


def test_the_missing_parser_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "metar.Metar", None)
    with pytest.raises(InputError, match=r"forerun\[metar\]"):
        reports_of(tmp_path, "EDDF 011220Z 24010KT CAVOK 21/10 Q1013", metar_month="2024-07")
