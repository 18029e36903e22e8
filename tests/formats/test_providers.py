"""Made-up reports in the layouts of weather services. Each has 10 °C, 5 m/s and 2 mm at 06 UTC."""

import gzip

import numpy as np
import pandas as pd
import pytest
from archives import ensemble
from layouts import LAYOUTS

from forerun import ForerunError, TableOptions, read_observations
from forerun.formats.observations import as_table
from forerun.real.forecast.periods import with_periods
from forerun.real.forecast.places import Places
from forerun.real.matching.columns import variable_rows
from forerun.real.matching.rows import match

EXPECTED = {"t2m": ("K", 283.15), "si10": ("m s-1", 5), "u10": ("m s-1", 5), "tp": ("m", 0.002)}


def observed(table):
    """Return what each variable of a forecast for 06 UTC is paired with."""
    parts = [
        ensemble(np.full((1, 2, 2), value), [5, 6], name, units) for name, (units, value) in EXPECTED.items()
    ]
    forecasts, found = (
        with_periods(parts[0].assign({name: part[name] for part in parts for name in part})),
        {},
    )
    for name, own in variable_rows(forecasts, as_table(table)).items():
        matched = match(forecasts[name], Places.of(forecasts), own, {})
        off = np.abs(matched.times - np.datetime64("2021-07-01T06"))
        found[name] = matched.values[off <= np.timedelta64(10, "m")].item()
    return found


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_is_read_rightly_or_names_its_option(tmp_path, name):
    content, variables, zone = LAYOUTS[name]
    path = tmp_path / "station.csv.gz"
    path.write_bytes(gzip.compress(content.encode()))
    if zone:
        with pytest.raises(ForerunError, match=r"give TableOptions\(timezone="):
            read_observations(path)
    found = observed(read_observations(path, TableOptions(timezone=zone)))
    assert found == pytest.approx({name: EXPECTED[name][1] for name in variables.split()}, rel=0.017)
    assert found.get("t2m", 283.15) == pytest.approx(283.15)


@pytest.mark.parametrize(
    ("name", "variable", "values"),
    [
        ("isd", "TMP", [100, np.nan, np.nan]),
        ("ndbc", "WSPD [m/s]", [5, np.nan]),
        ("knmi", "RH", [20, 0]),
        ("meteostat yearly", "temp", [10, np.nan]),
        ("iowa", "p01i", [0, np.nan, 0.08]),
    ],
)
def test_codes_are_no_values(tmp_path, name, variable, values):
    (tmp_path / "a.txt").write_text(LAYOUTS[name][0], "utf-8")
    table = read_observations(tmp_path / "a.txt")
    np.testing.assert_array_equal(table["value"][table["variable"] == variable], values)


@pytest.mark.parametrize(("name", "place"), [("knmi", ["260", 52.1, 5.18]), ("smhi", ["71420", 57.7, 11.9])])
def test_titles_give_the_station(tmp_path, name, place):
    (tmp_path / "a.txt").write_text(LAYOUTS[name][0], "utf-8")
    assert read_observations(tmp_path / "a.txt")[["station", "lat", "lon"]].iloc[0].tolist() == place


@pytest.mark.parametrize(
    ("content", "end"),
    [
        ("# STN,YYYYMMDD,RH\n260,20210701,20\n", "2021-07-02 00:00"),
        ("station_abbr;reference_timestamp;rre150d0\nBER;01.07.2021 00:00;2\n", "2021-07-02 06:00"),
        (
            "Från Datum Tid (UTC);Till Datum Tid (UTC);Representativt dygn;Nederbördsmängd;Kvalitet\n"
            "2021-07-01 06:00:01;2021-07-02 06:00:00;2021-07-01;2.0;G\n",
            "2021-07-02 06:00",
        ),
    ],
)
def test_a_day_is_timed_at_its_end(tmp_path, content, end):
    (tmp_path / "a.txt").write_text(content, "utf-8")
    assert read_observations(tmp_path / "a.txt")[["time", "period"]].values.tolist() == [
        [pd.Timestamp(end), 24]
    ]
    assert read_observations(tmp_path / "a.txt")["period"].dtype == float


def test_a_layout_is_added_by_one_entry(tmp_path):
    (tmp_path / "own.yaml").write_text(
        "an example:\n  signs: [SITE, STAMP, TA|RR]\n  roles: {time: STAMP}\n  columns:\n"
        "    TA: {is: t2m, units: 0.1 degC}\n    RR: {is: tp, units: mm, period: 1h, codes: {-1: 0}}\n"
    )
    (tmp_path / "a.csv").write_text("SITE,STAMP,TA,RR\nA,2021070106,100,-1\n")
    table = read_observations(tmp_path / "a.csv", TableOptions(layouts=tmp_path / "own.yaml"))
    assert observed(table) == pytest.approx({"t2m": 283.15, "tp": 0})


def test_bufr_surface_reports(tmp_path):
    eccodes = pytest.importorskip("eccodes")
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    eccodes.codes_set(handle, "dataCategory", 0)
    eccodes.codes_set_array(handle, "inputDelayedDescriptorReplicationFactor", [1, 1])
    eccodes.codes_set_array(handle, "unexpandedDescriptors", [307080])
    keys = {
        "blockNumber": 10,
        "stationNumber": 637,
        "year": 2021,
        "month": 7,
        "day": 1,
        "hour": 6,
        "minute": 0,
    }
    keys |= {"latitude": 50.0, "longitude": 8.0, "#1#airTemperature": 283.15, "#1#windSpeed": 5.0}
    keys |= {"#1#windDirection": 270, "#4#timePeriod": -1, "#1#totalPrecipitationOrTotalWaterEquivalent": 2.0}
    for key, value in (keys | {"totalPrecipitationPast24Hours": 9.0, "pack": 1}).items():
        eccodes.codes_set(handle, key, value)
    (tmp_path / "a").write_bytes(content := b"ISMD01 EDZW 010600\r\r\n" + eccodes.codes_get_message(handle))
    table = read_observations(tmp_path / "a")
    assert observed(table) == pytest.approx({name: value for name, (_, value) in EXPECTED.items()})
    assert table[["station", "lat", "lon"]].round(6).iloc[0].tolist() == ["10637", 50, 8]
    (tmp_path / "a").write_bytes(content[:-30])
    with pytest.raises(ForerunError, match="it is BUFR"):
        read_observations(tmp_path / "a")
