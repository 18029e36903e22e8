"""BUFR's codes, periods, heights and marks of quality, in reports that ecCodes encodes."""

import logging

import numpy as np
import pandas as pd
import pytest
from archives import START, ensemble
from hypothesis import given, settings
from hypothesis import strategies as st

from forerun import read_observations, verify

eccodes = pytest.importorskip("eccodes")

# Descriptors of Table B, and ecCodes' names for them.
HEIGHT, HOURS, MINUTES, INCREMENT, STATISTIC, QUALITY = 7032, 4024, 4025, 4015, 8023, 33020
TEMPERATURE, SPEED, KNOTS, DIRECTION, GUST = 12101, 11002, 11084, 11001, 11041
RAIN, RAIN_1H, RAIN_12H, CLOUD, SNOW_DEPTH = 13011, 13019, 13022, 20010, 13013
NAMES = {
    HEIGHT: "heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform",
    HOURS: "timePeriod",
    MINUTES: "timePeriod",
    INCREMENT: "timeIncrement",
    STATISTIC: "firstOrderStatistics",
    QUALITY: "qualityControlIndicationOfFollowingValue",
    TEMPERATURE: "airTemperature",
    SPEED: "windSpeed",
    KNOTS: "windSpeed",
    DIRECTION: "windDirection",
    GUST: "maximumWindGustSpeed",
    RAIN: "totalPrecipitationOrTotalWaterEquivalent",
    RAIN_1H: "totalPrecipitationPast1Hour",
    RAIN_12H: "totalPrecipitationPast12Hours",
    CLOUD: "cloudCoverTotal",
    SNOW_DEPTH: "totalSnowDepth",
}


def message(elements, hour=6, stations=(7,), header=None, descriptors=None, keys=None):
    """Return reports of ``(descriptor, value)`` pairs. Several stations are compressed, and take lists."""
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    shape = {"dataCategory": 0, "numberOfSubsets": len(stations), "compressedData": int(len(stations) > 1)}
    for key, value in (shape | (header or {})).items():
        eccodes.codes_set(handle, key, value)
    listed = descriptors or [descriptor for descriptor, _ in elements]
    eccodes.codes_set_array(handle, "unexpandedDescriptors", [301090, *listed])
    day = pd.Timestamp(START)
    values = {"blockNumber": 11, "stationNumber": list(stations), "latitude": 48.0, "longitude": 16.0}
    values |= {"year": day.year, "month": day.month, "day": day.day, "hour": hour, "minute": 0}
    names = []
    for descriptor, value in elements:
        names.append(NAMES[descriptor])
        values[f"#{names.count(names[-1])}#{names[-1]}"] = value
    for key, value in (values | (keys or {})).items():
        if value is not None:
            eccodes.codes_set_array(handle, key, np.atleast_1d(value))
    eccodes.codes_set(handle, "pack", 1)
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def read(folder, *messages):
    path = folder / "reports.bufr"
    path.write_bytes(b"".join(messages))
    return read_observations(path)


def values_of(table):
    rows = table.dropna(subset="value")
    return dict(zip(rows["variable"].str.partition(" [")[0], rows["value"], strict=True))


def notes_of(table):
    return "; ".join(table.attrs["notes"])


GOOD = [(SPEED, 3.0)]


@pytest.mark.parametrize(
    ("elements", "expected", "said"),
    [
        ([(RAIN_12H, -0.1), (RAIN_1H, 0.4)], {"tp_12h": 0, "tp_1h": 0.4}, "trace"),
        ([(CLOUD, 113), *GOOD], {"ws10": 3}, "obscured"),
        ([(DIRECTION, 0), (SPEED, 1.0)], {"ws10": 1}, "variable"),
        ([(DIRECTION, 0), (SPEED, 0.0)], {"ws10": 0, "wdir": 0}, ""),
        ([(KNOTS, 36)], {"ws10": 36 * 1852 / 3600}, ""),
        ([(HOURS, -3), (GUST, 17.0), (MINUTES, -10), (GUST, 9.0)], {"gust_180min": 17, "gust_10min": 9}, ""),
        ([(HOURS, -6), (RAIN, 2.0), (HOURS, None), (RAIN, 5.0)], {"tp_6h": 2}, "no period"),
        ([(HEIGHT, 0.05), (TEMPERATURE, 270.0), (HEIGHT, 10), *GOOD], {"ws10": 3}, "below 1 m"),
        ([(HEIGHT, 40), (SPEED, 8.0), (HEIGHT, 10), (SPEED, 5.0)], {"ws10": 5}, "second one"),
        ([(HEIGHT, 40), (SPEED, 8.0)], {"ws10": 8}, "not from 10 m"),
        ([(STATISTIC, 10), (TEMPERATURE, 0.4), (STATISTIC, None), *GOOD], {"ws10": 3}, "statistic"),
        ([*GOOD, (MINUTES, -1), (INCREMENT, 1), (RAIN, 0.1), (RAIN, 0.2)], {"ws10": 3}, "series"),
        ([(QUALITY, 3), (TEMPERATURE, 300.0), *GOOD], {"ws10": 3}, "suspect"),
        ([(QUALITY, 0), (TEMPERATURE, 300.0)], {"t2m": 300}, ""),
        ([(SNOW_DEPTH, 0.3), *GOOD], {"ws10": 3}, "totalSnowDepth"),
    ],
)
def test_what_elements_mean(tmp_path, elements, expected, said):
    table = read(tmp_path, message(elements))
    assert values_of(table) == pytest.approx(expected)
    assert said in notes_of(table)


def test_two_periods_in_a_row_are_a_begin_and_an_end(tmp_path):
    rows = read(tmp_path, message([(HOURS, -15), (HOURS, -3), (RAIN, 4.0)], hour=9)).dropna(subset="value")
    assert rows[["period", "value"]].to_numpy().tolist() == [[12, 4]]
    assert rows["time"].dt.hour.tolist() == [6]


@pytest.mark.parametrize(
    ("bits", "significance", "flags", "kept", "said"),
    [
        (2, 2, [0, 2], [280], "suspect"),
        (8, 5, [3, 2], [290], "suspect"),
        (7, 7, [0, 30], [290], "confidences"),
        (4, 40, [0, 2], [280, 290], "kind 40"),
    ],
)
def test_associated_fields_of_quality(tmp_path, bits, significance, flags, kept, said):
    field = "#1#airTemperature->associatedField"
    content = message(
        [(TEMPERATURE, [280.0, 290.0])],
        stations=(7, 8),
        descriptors=[204000 + bits, 31021, TEMPERATURE, 204000],
        keys={field: flags, f"{field}->associatedFieldSignificance": significance},
    )
    table = read(tmp_path, content)
    assert table["value"].dropna().tolist() == pytest.approx(kept)
    assert said in notes_of(table)


def test_a_correction_replaces_its_report_and_other_messages_are_counted(tmp_path):
    correction = message([(TEMPERATURE, 281.0)], header={"updateSequenceNumber": 1})
    sounding = message([(TEMPERATURE, 220.0)], header={"dataCategory": 2})
    table = read(tmp_path, correction, message([(TEMPERATURE, 291.0)]), sounding)
    assert table["value"].tolist() == pytest.approx([281])
    assert "1 messages are no surface reports" in notes_of(table)


def test_an_instant_gust_takes_the_shortest_period_that_each_report_has(tmp_path, caplog):
    caplog.set_level(logging.INFO, "forerun")
    both = message([(MINUTES, -30), (GUST, 14.0), (MINUTES, -5), (GUST, 11.0)], hour=3)
    one = message([(MINUTES, -30), (GUST, 13.0)], hour=6)
    forecasts = ensemble(np.full((1, 2, 3), 10.0), [3, 6], "gust", "m/s")
    scores = verify(forecasts, read(tmp_path, both, one)).query("metric == 'bias'")
    assert scores["value"].tolist() == pytest.approx([-1, -3])
    assert "beside a report over a shorter period" in caplog.text


AMOUNTS = st.lists(st.none() | st.integers(-1, 900).map(lambda tenths: tenths / 10), min_size=3, max_size=3)


@settings(derandomize=True, deadline=None, max_examples=15, database=None)
@given(groups=st.dictionaries(st.integers(1, 24), st.tuples(st.booleans(), AMOUNTS), min_size=1, max_size=4))
def test_any_amounts_come_back_with_their_periods_compressed_or_not(tmp_path_factory, groups):
    def elements(pick):
        listed = [(TEMPERATURE, 280.0)]
        for hours, (in_minutes, amounts) in groups.items():
            listed += [(MINUTES, -60 * hours) if in_minutes else (HOURS, -hours), (RAIN, pick(amounts))]
        return listed

    def with_gaps(amounts):
        return [eccodes.CODES_MISSING_DOUBLE if amount is None else amount for amount in amounts]

    expected = {
        (f"1100{station}", hours): max(amount, 0)
        for hours, (_, amounts) in groups.items()
        for station, amount in enumerate(amounts)
        if amount is not None
    }
    singly = [message(elements(lambda amounts, at=at: amounts[at]), stations=(at,)) for at in range(3)]
    for messages in (singly, [message(elements(with_gaps), stations=(0, 1, 2))]):
        table = read(tmp_path_factory.mktemp("bufr"), *messages)
        rain = table[table["variable"].str.startswith("tp")].dropna(subset="value")
        found = {(row.station, row.period): row.value for row in rain.itertuples()}
        assert found == pytest.approx(expected)


def test_a_report_is_read_as_pdbufr_reads_it(tmp_path):
    pdbufr = pytest.importorskip("pdbufr")
    elements = [(HEIGHT, 2), (TEMPERATURE, 275.35), (HEIGHT, 10), (DIRECTION, 130), (SPEED, 6.2), (CLOUD, 75)]
    ours = values_of(read(tmp_path, message(elements)))
    theirs = pdbufr.read_bufr(tmp_path / "reports.bufr", columns=[NAMES[each] for each, _ in elements[3:]])
    assert [ours["wdir"], ours["ws10"], ours["tcc"]] == pytest.approx(theirs.iloc[0].tolist())
