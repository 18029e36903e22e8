"""Units of time, against UDUNITS and against dates that are known by construction."""

from datetime import datetime, timedelta

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from forerun import ForerunError
from forerun.formats.gridded.decoding import decoded
from forerun.formats.gridded.time_units import parse_time_units

seeded = settings(derandomize=True, max_examples=150, deadline=None, database=None)
origins = st.datetimes(datetime(1850, 1, 1), datetime(2100, 1, 1)).map(lambda t: t.replace(microsecond=0))
UNITS = ["s", "secs", "seconds", "min", "Minutes", "h", "hr", "HOURS", "d", "days", "weeks", "3 hours"]
SPELLINGS = [
    "{0:%Y-%m-%d %H:%M:%S}",
    "{0:%Y-%m-%dT%H:%M:%S}",
    "{0.year}-{0.month}-{0.day} {0.hour}:{0.minute}:{0.second}.0",
    "{0:%Y-%m-%d %H:%M}",
    "{0:%Y%m%dT%H%M%S}",
]
# UDUNITS loses the sign of an offset of less than an hour, which no zone has.
ZONES = ["", "Z", " UTC", " 0:00", " 6:00", " -6:00", " -6", " 10", " +0530", " 530", "-03:30", "+01:00"]


def read(values, units):
    return decoded(xr.Dataset(coords={"time": ("time", values, {"units": units})}))["time"].to_numpy()


@seeded
@given(
    st.sampled_from(UNITS), origins, st.sampled_from(SPELLINGS), st.sampled_from(ZONES), st.integers(0, 999)
)
def test_times_are_those_of_udunits(unit, origin, spelling, zone, count):
    udunits = pytest.importorskip("cf_units").Unit
    units = f"{unit} since {spelling.format(origin)}{zone}"
    seconds = udunits(units).convert(float(count), udunits("seconds since 1970-01-01"))
    assert read([count], units)[0] == np.datetime64(round(seconds), "s")


@pytest.mark.parametrize(
    ("units", "meant"),
    [
        ("hours since 2024-07-01 9", "2024-07-01T10:00"),
        ("hours after 2024-07-01_09:00:00", "2024-07-01T10:00"),
        ("hours since 2024-07-01 09:00 CEST", "2024-07-01T08:00"),
        ("hours since 2024-07-01 09:00 UTC+1", "2024-07-01T09:00"),
        ("hours since 2024-07-01 -06:00", "2024-07-01T07:00"),
        ("hours since 2024-07-01 +01:00", "2024-07-01T00:00"),
        ("hours since 1-JUL-2024 09:00:00", "2024-07-01T10:00"),
        ("hours since July 1, 2024", "2024-07-01T01:00"),
        ("hours since 01/01/1970", "1970-01-01T01:00"),
        ("hours since 2024070109", "2024-07-01T10:00"),
        ("hours since 2024-Jul-01 09:00 PM", "2024-07-01T22:00"),
    ],
)
def test_spellings_beyond_udunits(units, meant):
    assert read([1], units)[0] == np.datetime64(meant)


@pytest.mark.parametrize(
    ("units", "why"),
    [
        ("hours since 2024-07-01 09:00 CST", "write it as -05:00"),
        ("hours since 01-07-2024", "not understood"),
        ("months since 2024-01-01", "no fixed length"),
    ],
)
def test_what_could_mean_two_things_is_refused_for_an_axis_only(units, why):
    with pytest.raises(ForerunError, match=why):
        read([1], units)
    assert decoded(xr.Dataset({"age": ("n", [1], {"units": units})}))["age"].item() == 1


@seeded
@given(st.text("0123456789-:./ TZ+hjul", max_size=24))
def test_any_origin_is_refused_or_keeps_its_meaning_when_respelled(text):
    try:
        units = parse_time_units(f"hours since 2{text}")
    except ForerunError:
        return
    again = parse_time_units(units.for_xarray()).origin
    assert (again.date, again.clock) == (units.origin.date, units.origin.clock)
    assert (again.offset or timedelta()) == (units.origin.offset or timedelta())


@seeded
@given(
    st.sampled_from(
        [("days", "1900-01-01", "f8"), ("days", "2024-01-01", "f4"), ("seconds", "1970-01-01", "f4")]
    ),
    st.integers(0, 50_000),
)
def test_floats_give_the_round_times_that_they_were_made_of(stored, first):
    unit, origin, kind = stored
    meant = np.datetime64("2024-01-01", "m") + 10 * (first + np.arange(4))
    counted = (meant - np.datetime64(origin)) / np.timedelta64(1, {"days": "D", "seconds": "s"}[unit])
    np.testing.assert_array_equal(read(counted.astype(kind), f"{unit} since {origin}"), meant)


def test_a_time_that_is_not_round_stays_so():
    found = read([0.25, 3599.0, np.nan], "seconds since 2024-07-01")
    meant = np.array(["2024-07-01T00:00:00.25", "2024-07-01T00:59:59", "NaT"], "M8[ns]")
    np.testing.assert_array_equal(found, meant)
