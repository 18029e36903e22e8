"""What a table of observations states beside its values is used, or else named."""

import csv
import io
import re
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forerun import ForerunError, TableOptions, read_observations
from forerun.formats.tables.header_row import BLOCK_ROWS
from forerun.formats.tables.places import read_places
from forerun.formats.tables.text import split_lines

SEEDED = settings(derandomize=True, deadline=None, max_examples=30, database=None)
NOON = pd.Timestamp("2024-01-15 12:00")
nan = np.nan


@pytest.fixture
def read(tmp_path):
    return lambda text, **options: read_text(tmp_path, text, **options)


def read_text(folder, text, **options):
    (folder / "a.csv").write_text(text, "utf-8")
    return read_observations(folder / "a.csv", TableOptions(**options))


def values(table, variable):
    return pytest.approx(table["value"][table["variable"] == variable].tolist(), nan_ok=True)


def said(table):
    return "; ".join(
        [*table.attrs["notes"], *(line for each in table.attrs["faults"].values() for line in each)]
    )


@pytest.mark.parametrize(
    ("header", "cell", "clock"),
    [
        ("timezone", "Asia/Kolkata", "17:30"),
        ("UTC offset", "-3.5", "08:30"),
        ("utc_offset_seconds", "3600", "13:00"),
        ("tz_offset (min)", "-480", "04:00"),
        ("gmt_offset", "+0545", "17:45"),
        ("TZ", "AEDT", "23:00"),
        ("zone", "+02:00", "14:00"),
    ],
)
def test_a_zone_in_a_column(read, header, cell, clock):
    table = read(f"time,{header},t2m\n2024-01-15 {clock},{cell},1\n")
    assert table[["time", "variable"]].values.tolist() == [[NOON, "t2m"]]
    assert "no zone" not in said(table)


def test_a_column_of_zones_tells_a_repeated_hour_apart(read):
    head = "agency_cd\tsite_no\tdatetime\ttz_cd\tflow\n5s\t15s\t20d\t6s\t14n\n"
    table = read(head + "USGS\t01\t2024-11-03 01:30\tCDT\t1\nUSGS\t01\t2024-11-03 01:30\tCST\t2\n")
    assert table["time"].dt.hour.tolist() == [6, 7]


@pytest.mark.parametrize(
    "text",
    [
        "time,tz,t2m\n2024-01-15 06:00,CST,1\n",
        "time,offset,t2m\n2024-01-15 06:00,-6,1\n",
        "local_time,t2m\n2024-01-15 06:00,1\n",
        "Year,DOY,CST,t2m\n2024,15,600,1\n",
        "# All times are in CST\ntime,t2m\n2024-01-15 06:00,1\n",
    ],
)
def test_an_unclear_zone_is_asked_for(read, text):
    with pytest.raises(ForerunError) as refusal:
        read(text)
    assert refusal.value.option.name == "timezone"
    assert set(read(text, timezone="America/Chicago")["time"]) == {NOON}


@pytest.mark.parametrize(
    "text",
    [
        "time (UTC),timezone,t2m\n2024-01-15 12:00,Asia/Tokyo,1\n",
        "time,tz,t2m\n2024-01-15T12:00Z,IST,1\n",
        "# Times are in UTC\ntime,zone,t2m\n2024-01-15 12:00,West,1\n",
        "# Time zone: Asia/Tokyo\ntime,t2m\n2024-01-15 21:00,1\n",
    ],
)
def test_the_nearest_statement_of_a_zone_counts(read, text):
    table = read(text)
    assert table["time"].tolist() == [NOON]
    assert "no zone" not in said(table)


@SEEDED
@given(st.lists(st.tuples(st.integers(0, 10**6), st.integers(-48, 56)), min_size=1, max_size=5))
def test_each_row_has_its_own_offset(tmp_path_factory, rows):
    times = [datetime(2020, 1, 1) + timedelta(minutes=minutes) for minutes, _ in rows]
    offsets = [15 * quarters for _, quarters in rows]
    lines = [f"{t + timedelta(minutes=m)},{m / 60},1" for t, m in zip(times, offsets, strict=True)]
    table = read_text(tmp_path_factory.mktemp("t"), "\n".join(["time,utc_offset,t2m", *lines]))
    assert table["time"].tolist() == times


POSITIONS = [
    ("Latitude (°S),Longitude (degrees_west)", "33.5,70.25"),
    ("South Latitude,West Longitude", "33.5,70.25"),
    ("lat,lon,hemisphere", "33.5,70.25,SW"),
    ("lats,lons", "-33.5,-70.25"),
    ("lat (degrees),lon (degrees),interpolated", "-33.5,-70.25,N"),
    ("lat_S,lon_W", "33.5,70.25"),
    ("lat,lon", "33.5S,W 70.25"),
    ("lat,lon", "33°30'S,70:15:00 W"),
    ("lat,NS,lon,EW", "33.5,S,70.25,W"),
    ("lat,lon (°W)", "-33.5,-70.25"),
    ("lat (rad),lon (rad)", f"{np.radians(-33.5)},{np.radians(-70.25)}"),
]


@pytest.mark.parametrize(("header", "cells"), POSITIONS)
def test_hemispheres(read, tmp_path, header, cells):
    table = read(f"time,{header},t2m\n{NOON},{cells},1\n")
    assert table[["lat", "lon"]].iloc[0].tolist() == pytest.approx([-33.5, -70.25])
    assert read_places(tmp_path / "a.csv").iloc[0].tolist() == pytest.approx([-33.5, -70.25])


@pytest.mark.parametrize("header", ["lats", "LATS", "lat (degrees)", "Latitude (degs)", "lat_deg"])
def test_a_plural_is_not_the_south(read, header):
    assert read(f"time,{header},lon,t2m\n{NOON},40,8,1\n")["lat"].tolist() == [40]


def test_a_wind_is_no_hemisphere_and_the_user_may_give_one(read):
    text = f"time,lat,lon,wind_dir\n{NOON},40,90,W\n"
    assert read(text)[["lon", "value"]].values.tolist() == [[90, 270]]
    assert read(text, units={"lon": "degrees_west"})["lon"].tolist() == [-90]
    assert read("# Latitude: 12.5 S\n# Longitude (°W): 3\ntime,t2m\n2024-01-15,1\n").iloc[
        0, 2:4
    ].tolist() == [-12.5, -3]


@SEEDED
@given(
    degrees=st.integers(0, 179),
    minutes=st.integers(0, 59),
    seconds=st.integers(0, 59),
    side=st.sampled_from("EW"),
    form=st.sampled_from(["{d}°{m}'{s}″{h}", "{h}{d} {m} {s}", "{d}:{m:02}:{s:02} {h}", "{d}-{m}-{s}{h}"]),
    mark=st.sampled_from(".,"),
)
def test_any_angle_comes_back(tmp_path_factory, degrees, minutes, seconds, side, form, mark):
    cell = form.format(d=degrees, m=minutes, s=seconds, h=side)
    table = read_text(tmp_path_factory.mktemp("t"), f"time;lat;lon;t2m\n{NOON};0;{cell};1{mark}5\n")
    size = (3600 * degrees + 60 * minutes + seconds) / 3600
    assert table["lon"][0] == pytest.approx(size if side == "E" else -size, abs=1e-9)


def test_each_location_has_its_place_and_its_zone(read):
    titles = "location_id,latitude,longitude,utc_offset_seconds,timezone\n"
    titles += "0,35.5,139.5,32400,Asia/Tokyo\n1,-12,-77,-18000,America/Lima\n\n"
    table = read(titles + "location_id,time,t2m\n1,2024-01-15T07:00,20\n0,2024-01-15T21:00,5\n")
    rows = table[table["variable"] == "t2m"]
    assert rows[["time", "lat", "lon"]].values.tolist() == [[NOON, -12, -77], [NOON, 35.5, 139.5]]
    with pytest.raises(ForerunError, match="list 2 locations"):
        read(titles + "time,t2m\n2024-01-15T07:00,20\n")


HOURLY = "time,t2m\n" + "".join(f"2024-01-15T0{hour}:00,{hour}\n" for hour in range(3))
DAILY = "time,tmax,tmin,rain\n2024-01-15,25,10,0\n2024-01-16,26,11,0\n"


@pytest.mark.parametrize(
    "text",
    [
        HOURLY + "\n" + DAILY,
        DAILY + "\n" + HOURLY,
        HOURLY + "date,t2m\n2024-01-15,9\n",
        HOURLY + "day,tmax\n2024-01-15,9\n",
        HOURLY + "\nstation,lat,lon\n" + "A,50,8\n" * 5,
    ],
)
def test_another_table_is_named_and_left_out(read, text):
    table = read(text)
    assert table["value"].tolist() == [0, 1, 2]
    assert said(table).count("another table") == 1


def test_a_named_column_chooses_its_table(read):
    assert values(read(HOURLY + "\n" + DAILY, columns={"mx2t": "tmax"}), "mx2t") == [25, 26]


def test_joined_files_are_read_by_their_own_headers(read):
    first = "time,t2m,rh\n" + "2024-01-15 00:00,1,50\n" * (BLOCK_ROWS + 3)
    table = read(first + "rh,time,T2M,msl\n60,2024-01-15 01:00,2,1000\n")
    last = table[table["time"].dt.hour == 1]
    assert dict(zip(last["variable"], last["value"], strict=True)) == {"t2m": 2, "rh": 60, "msl": 1000}
    titled = "latitude,longitude\n{},8\n\n" + HOURLY
    assert set(read(titled.format(50) + titled.format(50))["lat"]) == {50}
    with pytest.raises(ForerunError, match="above line 11 state another place"):
        read(titled.format(50) + titled.format(51))


def test_another_sheet_is_named(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"time": [NOON], "t2m": [1]}).to_excel(book, sheet_name="data", index=False)
        pd.DataFrame({"remark": ["in tenths"]}).to_excel(book, sheet_name="about", index=False)
    assert "and not about" in said(read_observations(tmp_path / "a.xlsx"))


@SEEDED
@given(
    rows=st.lists(
        st.lists(st.text('ab ,"\t;\xa0', max_size=4), min_size=1, max_size=3), min_size=1, max_size=4
    ),
    separator=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    before=st.sampled_from([0, BLOCK_ROWS - 2]),
)
def test_lines_are_split_as_they_were_written(rows, separator, quoting, before):
    rows = [["x"]] * before + rows
    file = io.StringIO()
    csv.writer(file, delimiter=separator, quoting=quoting, lineterminator="\n").writerows(rows)
    found = list(split_lines(file.getvalue().split("\n")[:-1], separator))
    assert found == [(line, [cell.strip() for cell in cells]) for line, cells in enumerate(rows, 1)]


def test_a_cell_may_run_over_the_end_of_a_block():
    lines = ["a,b"] * (BLOCK_ROWS - 1) + ['c,"d', 'e"', "f,g"]
    assert list(split_lines(lines, ","))[-2:] == [(BLOCK_ROWS, ["c", "de"]), (BLOCK_ROWS + 2, ["f", "g"])]


@pytest.mark.parametrize(
    ("header", "cells", "hours"),
    [
        ("start,end", "2024-01-15 06:00,2024-01-15 12:00", 6),
        ("time,period_end", "2024-01-15 09:00,2024-01-15 12:00", 3),
        ("time,valid_from,valid_to", "2024-01-15 11:30,2024-01-15 11:00,2024-01-15 11:59:59", None),
        ("from,to", "2024-01-15 11:00,2024-01-15 11:59", 1),
        ("period_start,period", "2024-01-15 11:30,PT30M", 0.5),
        ("time,duration (h)", "2024-01-15 12:00,12", 12),
        ("interval", "2024-01-15T10:00Z/2024-01-15T12:00Z", 2),
    ],
)
def test_a_row_is_timed_at_its_periods_end(read, header, cells, hours):
    table = read(f"{header},rain\n{cells},1\n")
    if hours is None:  # The time is at neither end nor in the middle, so the columns are only named.
        assert "'valid_from', 'valid_to' are not used" in said(table)
    else:
        assert table[["time", "variable", "period"]].values.tolist() == [[NOON, "rain", hours]]


def test_days_from_and_to(read):
    inclusive = read("from,to,rain\n2024-01-01,2024-01-07,1\n2024-01-08,2024-01-14,2\n")
    exclusive = read("from,to,rain\n2024-01-01,2024-01-08,1\n2024-01-08,2024-01-15,2\n")
    pd.testing.assert_frame_equal(inclusive, exclusive)
    assert inclusive["period"].tolist() == [168, 168]
    assert "period" not in read(f"time,start,end,period,swh\n{NOON},1990-01-01,2030-01-01,8,1\n")


@SEEDED
@given(st.lists(st.tuples(st.integers(0, 10**4), st.integers(1, 300)), min_size=1, max_size=4))
def test_any_span_comes_back(tmp_path_factory, spans):
    ends = [datetime(2020, 1, 1, 0, 5) + timedelta(minutes=10 * end) for end, _ in spans]
    lengths = [timedelta(minutes=10 * length) for _, length in spans]
    lines = [f"{end - length},{end},1" for end, length in zip(ends, lengths, strict=True)]
    table = read_text(tmp_path_factory.mktemp("t"), "\n".join(["start_time,end_time,rain", *lines]))
    assert table["time"].tolist() == ends
    assert table["period"].tolist() == pytest.approx([length / timedelta(hours=1) for length in lengths])


def test_words_that_stand_for_numbers(read):
    table = read("time,precip,wdir,wind speed,value\n2024-01-15,T,VRB,calm,trace\n2024-01-16,T,SSW,2,0.0\n")
    assert table["value"].tolist() == pytest.approx([0, 0, nan, 202.5, 0, 2, 0, 0], nan_ok=True)


def test_markers(read):
    text = "time,t2m,msl,rain\n2024-01-15,290,1013,0\n2024-01-16,999.9,999.9,1e20\n2024-01-17,0.0,1011,0\n"
    table = read(text)
    assert values(table, "rain") == [0, nan, 0]
    assert list(table.attrs["faults"]) == ["t2m"]
    (advice,) = re.findall(r"missing=\('(.*?)',\)", said(table))
    table = read(text, missing=[advice, "t2m=0"])
    assert table["value"].isna().tolist() == [False, True, True, False, False, False, False, True, False]
    assert values(read("# Missing values are -99\ntime,t2m\n2024-01-15,-99.0\n"), "t2m") == [nan]


@pytest.mark.parametrize(
    ("header", "good", "bad", "rh"),
    [
        ("t2m_qc", "GOOD", "FAIL", 51),
        ("t2_status", "PASS", "Failed", 51),
        ("QC t2m", "", "suspect", 51),
        ("t2m_qartod", "1", "4", 51),
        ("t2m_valid", "True", "False", 51),
        ("Quality flag", "ok", "Bad", nan),
    ],
)
def test_a_flag_that_says_bad_is_heeded(read, header, good, bad, rh):
    table = read(f"time,t2m,rh,{header}\n2024-01-15,1,50,{good}\n2024-01-16,9,51,{bad}\n")
    assert values(table, "t2m") == [1, nan]
    assert values(table, "rh") == [50, rh]
    assert f"'{header}' rejects" in said(table)


def test_a_long_tables_flags(read):
    table = read("time,variable,value,status\n2024-01-15,t2m,1,valid\n2024-01-15,rh,9,rejected\n")
    assert table["value"].tolist() == pytest.approx([1, nan], nan_ok=True)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("time,t2m,t2m_flag\n2024-01-15,1,0\n2024-01-16,2,3\n", "'t2m_flag'"),
        ("time,t2m,air_quality\n2024-01-15,1,good\n2024-01-16,2,poor\n", "'air_quality'"),
        ("time,variable,value,level\n2024-01-15,t,1,850\n2024-01-16,t,2,500\n", "'level'"),
        ("time,t2m,sampled\n2024-01-15,1,2024-01-14\n2024-01-16,2,2024-01-15\n", "'sampled' are not"),
        ("Temperatures are in tenths\ntime,t2m\n2024-01-15,1\n2024-01-16,2\n", "line 1"),
        ("Stamped at the start of each hour\ntime,t2m\n2024-01-15,1\n2024-01-16,2\n", "line 1"),
    ],
)
def test_what_is_not_used_is_named_once(read, text, named):
    table = read(text)
    assert said(table).count(named) == 1
    assert table["value"][:2].tolist() == [1, 2]


def test_harmless_columns_are_not_named(read):
    header = "time,t2m,name,observer,battery,qc,sunrise,created_at\n"
    rows = [f"2024-01-1{n}T06:00Z,{n},A,B{n},12.{n},1,2024-01-1{n} 07:00,2024-02-0{n}\n" for n in (5, 6)]
    assert said(read(header + "".join(rows))) == "the time is 'time', the station is 'name'"


def test_values_of_several_variables_are_not_mixed(read):
    text = "date,datatype,value\n2024-01-15,TMAX,9\n2024-01-15,TMIN,1\n"
    with pytest.raises(ForerunError) as refusal:
        read(text)
    assert values(read(text, columns=refusal.value.option.value), "TMIN") == [1]


def test_exchanged_columns(read):
    columns = {"lat": "lon", "lon": "lat", "t2m": "d2m", "d2m": "t2m"}
    table = read(f"time,lat,lon,t2m,d2m\n{NOON},8,50,1,2\n", columns=columns, units={"t2m": "K"})
    assert table.iloc[:, 2:].values.tolist() == [[50, 8, "d2m", 1, ""], [50, 8, "t2m", 2, "K"]]


AT_NOON = "time,t2m\n2024-01-15 12:00,1\n"
A_DAY_LATER = "time,t2m\n2024-01-16 12:00,2\n"


@pytest.mark.parametrize(
    ("title", "hours"),
    [
        ("# UTC offset: -5", -5),
        ("GMT offset: 5.5", 5.5),
        ("UTC offset (hours): -5", -5),
        ("UTC offset (min),-210", -3.5),
        ("# Offset from UTC: +10:00", 10),
        ("utc_offset = 0", 0),
    ],
)
def test_a_title_gives_an_offset(read, title, hours):
    table = read(f"{title}\n{AT_NOON}")
    assert set(table["time"]) == {NOON - pd.Timedelta(hours=hours)}
    assert "not used" not in said(table)


@pytest.mark.parametrize(
    "text",
    [
        AT_NOON + "# Times are in CEST\n",
        AT_NOON + "All times are local time\n",
        AT_NOON + "# UTC offset: -5\n2024-01-15 13:00,1\n",
        "# The clock is 5 hours behind UTC\n" + AT_NOON,
        "# UTC offset: 300\n" + AT_NOON,
        "# All times are UTC\n# UTC offset: -5\n" + AT_NOON,
        AT_NOON + "\nTime zone: CET\n" + A_DAY_LATER,
    ],
)
def test_a_line_on_zones_that_is_not_understood_is_refused(read, text):
    with pytest.raises(ForerunError, match="speaks of a time zone"):
        read(text)
    assert read(text, timezone="UTC")["time"][0] == NOON


@pytest.mark.parametrize(
    "text",
    [
        "# Logger set to Europe/Berlin\n" + AT_NOON,
        "# Time zone: UTC\n" + AT_NOON + "# From March on, times are in CEST\n",
        "# Time zone: EST (5 h from UTC)\n" + AT_NOON,
    ],
)
def test_a_hint_at_a_zone_is_named(read, text):
    assert "is not used: if it tells the zone" in said(read(text))
    assert "no zone" not in said(read(text))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("Time zone: UTC", "Time zone: CET"),
        ("UTC offset: 1", "UTC offset: 2"),
        ("Station: Alpha", "Station: Beta"),
        ("Site name:,Alpha", "Site name:,Beta"),
        ("# Made by hand", "# Made by hand\n# Station ID: 7"),
    ],
)
def test_a_second_table_with_other_titles_is_refused(read, first, second):
    assert values(read(f"{first}\n{AT_NOON}\n{first}\n{A_DAY_LATER}"), "t2m") == [1, 2]
    with pytest.raises(ForerunError, match="another place or time zone"):
        read(f"{first}\n{AT_NOON}\n{second}\n{A_DAY_LATER}")


def test_another_station_between_the_rows_is_refused(read):
    with pytest.raises(ForerunError, match="line 4 states another place"):
        read(f"# Station: Alpha\n{AT_NOON}# Station: Beta\n2024-01-16 12:00,2\n")


@pytest.mark.parametrize(
    ("header", "rows", "options"),
    [
        ("date,time,AM/PM", ["2024-01-15,12:00,AM", "2024-01-15,01:00,PM"], {}),
        ("time,half", ["2024-01-15 12:00,a.m.", "2024-01-15 1:00,p.m."], {}),
        ("date,hour,ampm", ["2024-01-15,12,A", "2024-01-15,1,P"], {}),
        ("time,ampm", ["15/01/24 12:00,AM", "15/01/24 01:00,PM"], {"time_format": "%d/%m/%y %H:%M"}),
        ("time,ampm", ["2024-01-15 00:00,AM", "2024-01-15 13:00,PM"], {}),
    ],
)
def test_a_column_of_am_and_pm(read, header, rows, options):
    table = read(f"{header},t2m\n" + "".join(f"{row},1\n" for row in rows), **options)
    assert table["time"].dt.hour.tolist() == [0, 13]


def test_am_and_pm_far_from_the_time_are_refused(read):
    with pytest.raises(ForerunError, match="before or after noon"):
        read("time,t2m,AM/PM\n2024-01-15 01:00,1,PM\n")


def test_hemispheres_in_words_in_titles(read):
    table = read("Latitude: 33.5 South\nLongitude: 70.5 west\n" + AT_NOON)
    assert (table["lat"][0], table["lon"][0]) == (-33.5, -70.5)
    assert "'Latitude' is not understood" in said(read("Latitude: 33.5 Sur\n" + AT_NOON))


@pytest.mark.parametrize("header", ["lon (DD.MM)", "lon (DDDMMSS)", "lon (deg min)"])
def test_minutes_within_one_number_are_refused(read, header):
    text = f"time,lat,{header},t2m\n2024-01-15 12:00,50,{{}},1\n"
    assert read(text.format("13°45'"))["lon"][0] == 13.75
    with pytest.raises(ForerunError, match="degrees and minutes in one number"):
        read(text.format("13.45"))


@pytest.mark.parametrize(
    ("header", "expected"),
    [("t2m_valid", [1, nan]), ("t2m_not_valid", [nan, 2]), ("is_bad", [nan, 2]), ("t2m_flag", [1, 2])],
)
def test_true_and_false_mean_what_the_header_says(read, header, expected):
    table = read(f"time,t2m,{header}\n2024-01-15 12:00,1,True\n2024-01-15 13:00,2,False\n")
    assert values(table, "t2m") == expected
    assert ("(False, True) are not used" in said(table)) == (header == "t2m_flag")


@pytest.mark.parametrize(
    ("flag", "expected"),
    [
        ("Q: {of: TA, bad: [3]}", [1, nan]),
        ("Q: {of: t2m, good: [1]}", [1, nan]),
        ("Q: {of: TB, bad: [3]}", [1, 2]),
        ("QQ: {of: TA, bad: [3]}", [1, 2]),
    ],
)
def test_a_layouts_flag_works_or_is_named(read, tmp_path, flag, expected):
    layout = (
        f"own:\n  signs: [Time, ta]\n  columns: {{TA: {{is: t2m, ends_after: 1h}}}}\n  flags: {{{flag}}}\n"
    )
    (tmp_path / "own.yaml").write_text(layout, "utf-8")
    text = "TIME;TA;Q\n2024-01-15 12:00;1,0;1,0\n2024-01-15 13:00;2,0;3,0\n"
    table = read(text, layouts=tmp_path / "own.yaml", shift="2h")
    assert values(table, "TA") == expected
    assert ("which the layout's flag" in said(table)) == (expected == [1, 2])
    assert "takes the place of the layout's 'ends_after' for 'TA'" in said(table)
