"""What a GRIB field is, by its codes: its statistic, its period, its surface, and whether it is the wind."""

import logging

import numpy as np
import pandas as pd
import pytest
from gribs import GRID
from hypothesis import given, settings
from hypothesis import strategies as st

from forerun import ForerunError, export, read_forecasts
from forerun.formats.gridded.periods import stated_periods, statistic_of
from forerun.formats.observations import as_table
from forerun.real.matching.columns import variable_rows

eccodes = pytest.importorskip("eccodes")

NCEP, DWD, ECMWF = 7, 78, 98
LAMBERT = {
    "gridType": "lambert", "shapeOfTheEarth": 6, "Nx": 5, "Ny": 3, "DxInMetres": 40000, "DyInMetres": 40000,
    "LaDInDegrees": 45, "Latin1InDegrees": 45, "Latin2InDegrees": 45, "LoVInDegrees": 262,
    "latitudeOfFirstGridPointInDegrees": 40, "longitudeOfFirstGridPointInDegrees": 285,
    "scanningMode": 64, "resolutionAndComponentFlags": 56,
}  # fmt: skip


@pytest.fixture(autouse=True)
def notes(caplog):
    caplog.set_level(logging.INFO, "forerun")


def encoded(sample, keys, value=1.0):
    handle = eccodes.codes_grib_new_from_samples(sample)
    for key, each in keys.items():
        eccodes.codes_set(handle, key, each)
    eccodes.codes_set_values(handle, np.full(15, float(value)))
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def grib1(centre, table, parameter, **keys):
    head = {"centre": centre, "table2Version": table, "indicatorOfParameter": parameter}
    return encoded("regular_ll_sfc_grib1", GRID | head | {"dataDate": 20230201, "dataTime": 0} | keys)


def grib2(code, surface, value=1.0, grid=GRID, centre=NCEP, processing=None, hours=(0, 6)):
    keys = {"centre": centre, "tablesVersion": 30, **grid, "dataDate": 20230201, "dataTime": 0}
    keys["productDefinitionTemplateNumber"] = 1 if processing is None else 11
    keys |= dict(zip(("discipline", "parameterCategory", "parameterNumber"), code, strict=True))
    keys |= {"typeOfFirstFixedSurface": surface[0], "scaleFactorOfFirstFixedSurface": 0}
    keys |= {"scaledValueOfFirstFixedSurface": surface[1], "forecastTime": hours[processing is None]}
    if processing is not None:
        end = pd.Timestamp("2023-02-01") + pd.Timedelta(hours=hours[1])
        keys |= {"typeOfStatisticalProcessing": processing, "lengthOfTimeRange": hours[1] - hours[0]}
        keys |= {
            f"{part}OfEndOfOverallTimeInterval": getattr(end, part)
            for part in ("year", "month", "day", "hour")
        }
    return encoded("GRIB2", keys, value)


def read(folder, *messages):
    (folder / "fields.grib").write_bytes(b"".join(messages))
    return read_forecasts(folder / "fields.grib")


def statistic_and_periods(forecasts):
    (array,) = forecasts.data_vars.values()
    return statistic_of(array.attrs), stated_periods(array).tolist()


def seasonal(parameter, kind, **keys):
    local = {"setLocalDefinition": 1, "localDefinitionNumber": 16, "marsStream": "msmm", "marsType": kind}
    times = {"timeRangeIndicator": 10, "step": 1416, "verifyingMonth": 202303}
    return grib1(ECMWF, 128, parameter, **(local | times | keys))


OVER_A_RANGE = {"timeRangeIndicator": 2, "P1": 6, "P2": 12}


@pytest.mark.parametrize(
    ("field", "expected"),
    [
        (lambda: grib1(NCEP, 2, 16, **OVER_A_RANGE), ("minimum", [[6, 12]])),
        (lambda: grib1(NCEP, 2, 15, **OVER_A_RANGE), ("maximum", [[6, 12]])),
        (lambda: grib1(ECMWF, 128, 202, **OVER_A_RANGE), ("minimum", [[6, 12]])),
        (lambda: grib1(ECMWF, 128, 228, **OVER_A_RANGE), ("sum", [[6, 12]])),
        (lambda: grib1(ECMWF, 128, 52, timeRangeIndicator=10, step=288), ("minimum", [[264, 288]])),
        (lambda: seasonal(151, "fcmean"), ("mean", [[672, 1416]])),
        (lambda: seasonal(167, "fcmax"), ("maximum", [[672, 1416]])),
        (
            lambda: grib1(NCEP, 2, 11, timeRangeIndicator=123, P1=0, P2=6, numberIncludedInAverage=40),
            ("mean", [[0, 240]]),
        ),
    ],
)
def test_statistics_of_grib_1(tmp_path, field, expected):
    assert statistic_and_periods(read(tmp_path, field())) == expected


def test_months_of_different_starts_that_end_at_one_lead(tmp_path):
    from_january = seasonal(167, "fcmean", dataDate=20230101, verifyingMonth=202302)
    forecasts = read(tmp_path, from_january, seasonal(167, "fcmean"))
    assert statistic_and_periods(forecasts) == ("mean", [[744, 1416]])


@settings(derandomize=True, deadline=None, max_examples=20, database=None)
@given(begin=st.integers(0, 200), length=st.integers(1, 50), processing=st.sampled_from([0, 1, 2, 3, 11]))
def test_any_period_of_grib_2(tmp_path_factory, begin, length, processing):
    field = grib2((0, 1, 8), (1, 0), processing=processing, hours=(begin, begin + length))
    statistic = {0: "mean", 1: "sum", 2: "maximum", 3: "minimum", 11: "sum"}[processing]
    found = statistic_and_periods(read(tmp_path_factory.mktemp("grib"), field))
    assert found == (statistic, [[begin, begin + length]])


def test_what_is_assumed_or_left_out_is_said(tmp_path, caplog):
    read(tmp_path, grib1(NCEP, 2, 11, **OVER_A_RANGE))
    assert "no stated statistic" in caplog.text
    read(tmp_path, *(grib2((0, 1, 8), (1, 0), processing=1, hours=(begin, 6)) for begin in (0, 3)))
    assert caplog.text.count("only the longest is read") == 1


REPORTS = {
    "temperature": 280, "t2m": 280, "wind_speed": 3, "wind_direction": 90, "cloud_cover": 50, "pressure": 1e5,
    "relative_humidity": 80, "visibility": 9000, "mslp": 1e5,
}  # fmt: skip


def observed(forecasts):
    table = as_table(pd.DataFrame({"time": [pd.Timestamp("2023-02-01 06:00")], **REPORTS}))
    return set(variable_rows(forecasts, table)) - {"prmsl"}


@pytest.mark.parametrize(
    ("code", "surface"),
    [
        ((0, 2, 2), (6, 0)),  # the maximum wind
        ((0, 2, 3), (104, 1)),  # sigma
        ((0, 2, 2), (103, 80)),
        ((0, 2, 3), (102, 1829)),  # above the sea
        ((0, 0, 0), (3, 0)),  # the cloud's top
        ((0, 0, 0), (1, 0)),  # the ground itself
        ((0, 0, 0), (106, 0)),  # the soil
        ((0, 0, 0), (251, 0)),
        ((0, 1, 1), (4, 0)),  # the freezing level
        ((0, 1, 1), (200, 0)),  # the whole column
        ((0, 3, 0), (7, 0)),  # the tropopause
        ((0, 6, 1), (211, 0)),  # NCEP's boundary layer cloud
        ((0, 6, 1), (105, 30)),  # hybrid
        ((0, 19, 0), (3, 0)),
    ],
)
def test_other_surfaces_take_no_reports_of_stations(tmp_path, code, surface):
    assert not observed(read(tmp_path, grib2((0, 3, 1), (101, 0)), grib2(code, surface)))


def test_the_stations_own_surfaces_do(tmp_path):
    own = [((0, 0, 0), (103, 2)), ((0, 2, 2), (103, 10)), ((0, 6, 1), (10, 0)), ((0, 19, 0), (1, 0))]
    others = [((0, 0, 0), (7, 0)), ((0, 2, 2), (6, 0))]
    forecasts = read(tmp_path, *(grib2(*each) for each in own + others))
    assert observed(forecasts) == {"t2m", "u10", "tcc", "vis"}


def test_statistics_that_no_station_reports_take_none(tmp_path, caplog):
    pressure = grib2((0, 3, 1), (101, 0))
    assert not observed(read(tmp_path, pressure, grib2((0, 0, 0), (103, 2), processing=6)))
    assert "no plain sum, mean or extreme" in caplog.text
    assert statistic_of(read(tmp_path, seasonal(51, "fcmean"))["mx2t24"].attrs) == ""


def test_a_file_of_nothing_but_an_ensembles_means_is_refused(tmp_path):
    with pytest.raises(ForerunError, match="no "):
        read(tmp_path, grib1(ECMWF, 128, 167, localDefinitionNumber=1, marsType="em"))


@pytest.mark.parametrize("first", [(0, 2, 27), (0, 2, 23), (0, 2, 17), (10, 1, 2)])
def test_other_vectors_are_turned_as_the_wind_is_and_are_not_the_wind(tmp_path, first):
    second = (*first[:2], first[2] + 1)
    parts = [((0, 2, 2), 7), ((0, 2, 3), 0), (first, 7), (second, 0)]
    fields = [grib2(code, (103, 10), value, LAMBERT) for code, value in parts]
    forecasts = read(tmp_path, *fields)
    u, v = (forecasts[name] for name in forecasts if name not in ("u10", "v10"))
    assert abs(forecasts["v10"]).min() > 1
    np.testing.assert_allclose([u, v], [forecasts["u10"], forecasts["v10"]])
    assert observed(forecasts) == {"u10", "v10"}


def test_a_centres_own_parameter_is_exported_without_eccodes_errors(tmp_path, capfd):
    forecasts = read(tmp_path, grib2((0, 0, 0), (103, 2), 280, centre=DWD, processing=3))
    export(forecasts, tmp_path / "out.grib2", quantiles=[50])
    assert "ECCODES" not in capfd.readouterr().err
