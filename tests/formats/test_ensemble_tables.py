"""Tables of forecasts: which column is the start, which rows are members, and what a date stands for."""

import logging

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forerun import ForerunError, TableOptions, read_forecasts
from forerun.formats.gridded.periods import stated_periods, statistic_of

START = pd.Timestamp("2024-01-15 12:00")
HOUR = pd.Timedelta("1h")


@pytest.fixture
def read(tmp_path, caplog):
    caplog.set_level(logging.INFO, "forerun")
    return lambda text, options=None: read_text(tmp_path, text, options)


def read_text(folder, text, options=None):
    (folder / "a.csv").write_text(text, "utf-8")
    return read_forecasts(folder / "a.csv", options=options)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("number,time,step,valid_time,t2m", "{member},{start},{lead},{valid},{value}"),
        ("number,time,step,t2m", "{member},{start},{lead},{value}"),
        ("member,date,valid_time,t2m", "{member},{start},{valid},{value}"),
        ("member,forecast_date,time,t2m", "{member},{start},{valid},{value}"),
        ("member,issued,time,t2m", "{member},{start},{valid},{value}"),
        ("member,time,lead,t2m", "{member},{valid},{hours},{value}"),
        ("member,init,lead,valid_time,t2m", "{member},{start},{minutes},{valid},{value}"),
        ("# Run: 2024-01-15 12:00\nmember,time,t2m", "{member},{valid},{value}"),
        ("# member  init  lead  t2m", "{member}  {start:%Y%m%d%H}  {hours}  {value}"),
    ],
)
def test_each_value_is_at_its_start_and_lead(read, caplog, header, row):
    lines = [
        row.format(
            member=m, start=START, lead=h * HOUR, hours=h, minutes=60 * h, valid=START + h * HOUR, value=h + m
        )
        for h in (6, 12, 30)
        for m in (0, 1)
    ]
    t2m = read("\n".join([header, *lines]))["t2m"]
    assert list(t2m["init"].to_numpy()) == [START]
    assert (t2m["lead"] / HOUR).to_numpy().tolist() == [6, 12, 30]
    assert t2m.to_numpy().tolist() == [[[6, 7], [12, 13], [30, 31]]]
    assert "for the start" not in caplog.text


def test_a_time_that_may_be_either_is_refused(read):
    rows = "".join(f"{START},{lead},1,5\n" for lead in (6, 12, 18))
    with pytest.raises(ForerunError, match="'init' or 'valid_time'"):
        read("time,lead,member,t2m\n" + rows)
    assert read("init,lead,member,t2m\n" + rows).sizes["init"] == 1
    assert read("valid_time,lead,member,t2m\n" + rows).sizes["init"] == 3


def by_label(labels):
    return "init,lead,member,t2m\n" + "".join(f"{START},6,{label},{n}\n" for n, label in enumerate(labels))


@pytest.mark.parametrize(
    "statistic", ["median", "p90", "std", "Ens Mean", "geavg", "10th", "", "q0.1", "10%", "max", "obs"]
)
def test_a_statistic_is_no_member(read, caplog, statistic):
    assert read(by_label(["1", statistic, "2"]))["t2m"].to_numpy().ravel().tolist() == [0, 2]
    assert caplog.text.count(f"'{statistic}'") == 1


def test_statistics_alone(read):
    assert read(by_label(["mean"])).sizes["member"] == 1
    with pytest.raises(ForerunError, match="p10, p50, p90, which are statistics"):
        read(by_label(["p10", "p50", "p90"]))


@settings(derandomize=True, deadline=None, max_examples=15, database=None)
@given(st.integers(1, 31), st.sampled_from(["p{:02}", "gep{:02}", "p{}", "member_{}", "r{}i1p1", "pf{}"]))
def test_every_numbered_member_is_kept(tmp_path_factory, count, form):
    labels = ["control", *(form.format(number) for number in range(1, count + 1))]
    forecasts = read_text(tmp_path_factory.mktemp("t"), by_label([*labels, "spread"]))
    assert sorted(forecasts["member"].to_numpy()) == sorted(labels)


def test_columns_that_are_no_members_are_named(read, caplog):
    forecasts = read(f"time,t2m_control,t2m_m1,t2m_m2,t2m_p90\n{START},1,2,3,9\n")
    assert forecasts["t2m"].to_numpy().ravel().tolist() == [1, 2, 3]
    assert caplog.text.count("t2m_p90") == 1


@pytest.mark.parametrize(
    ("usual", "cell", "is_gap"),
    [
        (290, "1e20", True),
        (290, "-9.99e8", True),
        (290, "9999", True),
        (290, "1e15", True),
        (12, "-99.9", True),
        (1013, "999.9", False),
    ],
)
def test_a_marker_is_no_member(read, usual, cell, is_gap):
    x = read(f"time,x_m1,x_m2,x_m3\n{START},{usual},{usual + 2},{cell}\n")["x"].to_numpy().ravel()
    assert np.isnan(x).tolist() == [False, False, is_gap]


def test_a_date_stands_for_its_day(read):
    header = "date,tmax_m1,tmax_m2,rain_m1,rain_m2,t2m_m1,t2m_m2\n"
    forecasts = read(header + "2024-01-15,9,8,3,2,5,5\n2024-01-16,7,6,0,1,4,4\n")
    assert [statistic_of(forecasts[name].attrs) for name in ("tmax", "rain", "t2m")] == ["maximum", "sum", ""]
    assert stated_periods(forecasts["rain"]).tolist() == [[0, 24], [24, 48]]


def test_periods_in_columns(read):
    rows = [f"{START},{START + (end - 3) * HOUR},{START + end * HOUR},1,{end}\n" for end in (6, 12)]
    rain = read("init,valid_from,valid_to,member,rain\n" + "".join(rows))["rain"]
    assert stated_periods(rain).tolist() == [[3, 6], [9, 12]]


def test_open_meteos_hours_are_no_totals_and_its_locations_are_apart(read):
    titles = "location_id,latitude,longitude,utc_offset_seconds,timezone\n"
    titles += "".join(f"{place},{place},8,0,GMT\n" for place in range(25))
    rows = [f"{place},2024-01-15T0{hour}:00,{hour},{place}\n" for place in range(25) for hour in range(3)]
    rain = read(titles + "\nlocation_id,time,precipitation,precipitation_member01\n" + "".join(rows))[
        "precipitation"
    ]
    assert stated_periods(rain).tolist() == [[-1, 0], [0, 1], [1, 2]]
    np.testing.assert_array_equal(rain.sel(member=1)[0, 0], rain["lat"])


@pytest.mark.parametrize(
    ("cells", "remedy", "options"),
    [
        ("01/02/2024,6,1,5", "month first: write times as", {"time_format": "day-first"}),
        ("1706745600,6,1,5", "is not a time: write times as", {"time_format": "unix"}),
        ('2024-02-01,6,1,"5,000"', "comma: write numbers with", {"decimal": ","}),
        ("2024-02-01 08:00 CST,6,1,5", "meanings: write each time with", {"timezone": "Asia/Shanghai"}),
    ],
)
def test_an_option_is_advised_only_where_it_is_taken(read, cells, remedy, options):
    text = f"init,lead,member,t2m\n{cells}\n"
    with pytest.raises(ForerunError, match=remedy) as refusal:
        read(text)
    assert refusal.value.option is None
    with pytest.raises(ForerunError) as refusal:
        read(text, TableOptions())
    assert refusal.value.option.name in options
    assert read(text, TableOptions(**options))["t2m"].sel(init="2024-02-01").item() == 5
