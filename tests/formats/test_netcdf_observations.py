"""What a NetCDF file of observations states outside its values: flags, bounds, zones and standard names."""

import numpy as np
import pytest
import xarray as xr
from archives import HOUR, ensemble
from hypothesis import given, settings
from hypothesis import strategies as st

from forerun import ForerunError, TableOptions, read_forecasts, read_observations
from forerun.formats.gridded.flags import quality_flags, without_bad_values
from forerun.formats.observations import as_table
from forerun.progress import listening, notes_in
from forerun.real.matching.columns import variable_rows

MIDNIGHT = np.datetime64("2024-02-03", "ns")


def station(**variables):
    """Return four hourly reports. Each variable is given by its attributes, and has the values 1 to 4."""
    arrays = {name: ("time", [1.0, 2, 3, 4], attrs) for name, attrs in variables.items()}
    return xr.Dataset(arrays, {"time": MIDNIGHT + np.arange(4) * HOUR})


@pytest.fixture
def read(tmp_path):
    def read(dataset, **options):
        dataset.to_netcdf(tmp_path / "obs.nc")
        return read_observations(tmp_path / "obs.nc", TableOptions(**options))

    return read


ARM_BITS = {"bit_1_assessment": "Indeterminate", "bit_3_assessment": "Bad"}


@pytest.mark.parametrize(
    ("name", "flags", "attrs", "global_attrs"),
    [
        (
            "state",
            [0, 1, 5, 2],
            {"flag_masks": [1, 2, 4], "flag_meanings": "heated low_battery sensor_fault"},
            {},
        ),
        (
            "state",
            [4, 5, 13, 8],
            {
                "flag_masks": [1, 12, 12],
                "flag_values": [1, 4, 12],
                "flag_meanings": "wet not_suspect bad_data",
            },
            {},
        ),
        (
            "state",
            [1, 2, 3, 0],
            {"flag_values": "0, 1, 2, 3", "flag_meanings": "no_qc good probably_good probably_bad"},
            {},
        ),
        ("qc_t", [0, 1, 4, 0], ARM_BITS, {}),
        ("qc_t", [0, 1, 5, 0], {}, {f"qc_{key}": value for key, value in ARM_BITS.items()}),
        ("qc_t", [0, 0, 2, 1], {"flag_1_assessment": "Indeterminate", "flag_2_assessment": "Bad"}, {}),
        (
            "state",
            [0, 1, 2, 0],
            {
                "flag_masks": [1, 2],
                "flag_meanings": ["a b", "c"],
                "flag_assessments": ["Indeterminate", "Bad"],
            },
            {},
        ),
        ("t_qc_agg", [1, 2, 3, 1], {"standard_name": "aggregate_quality_flag"}, {}),
        ("tDD", ["V", "S", "X", "Z"], {}, {}),
        ("TIME_QC", [1, 1, 4, 1], {"flag_values": [1, 4], "flag_meanings": "good_data bad_data"}, {}),
    ],
)
def test_the_third_value_is_flagged(read, name, flags, attrs, global_attrs):
    reports = station(t={"ancillary_variables": "state"}).assign({name: ("time", flags, attrs)})
    found = read(reports.assign_attrs(global_attrs))
    np.testing.assert_array_equal(found["value"], [1, 2, np.nan, 4])
    assert any("flagged as bad or suspect: 1 of t" in note for note in found.attrs["notes"])


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.lists(st.booleans(), min_size=1, max_size=7), st.lists(st.integers(0, 127), min_size=4, max_size=4))
def test_a_value_is_bad_if_any_bad_bit_is_set(is_bad, flags):
    meanings = " ".join("range_test_failed" if bad else "heater_on" for bad in is_bad)
    attrs = {"flag_masks": 2 ** np.arange(len(is_bad)), "flag_meanings": meanings}
    reports = station(t={}).assign(t_flag=("time", flags, attrs))
    found = without_bad_values(reports["t"].variable, quality_flags(reports)["t"]).isnull()
    bits = [f"{flag:07b}"[::-1] for flag in flags]
    expected = [any(bad and bit == "1" for bad, bit in zip(is_bad, own, strict=False)) for own in bits]
    assert found.values.tolist() == expected


@pytest.mark.parametrize(("flags", "told"), [([0, 0, 7, 0], 1), ([0, 0, 0, 0], 0)])
def test_a_flag_without_meanings_is_named_if_it_is_raised(read, flags, told):
    found = read(station(t={}).assign(t_qc=("time", flags)))
    assert found["value"].tolist() == [1, 2, 3, 4]
    assert sum("t_qc" in note for note in found.attrs["notes"]) == told


def test_bounds_of_unequal_cells(read):
    reports = station(
        precip={"units": "mm"},
        tmax={"cell_methods": "Time: max"},
        snow={"units": "kg m-2", "standard_name": "surface_snow_amount"},
    )
    edges = MIDNIGHT + np.array([[-6, 0], [0, 2], [2, 3], [3, 6]]) * HOUR
    found = read(reports.assign(time_bnds=(("time", "side"), edges))).set_index("variable")
    for name in ("precip [mm]", "tmax"):
        assert found.loc[name, "period"].tolist() == [6, 2, 1, 3]
        np.testing.assert_array_equal(found.loc[name, "time"], edges[:, 1])
    np.testing.assert_array_equal(found.loc["snow [kg m-2]", "time"], reports["time"])
    assert found.loc["snow [kg m-2]", "period"].isna().all()
    assert any("bounds are not used for snow" in note for note in found.attrs["notes"])


def counted(units, **attrs):
    return station(t={}).assign_coords(time=("time", np.arange(4), {"units": units, **attrs}))


@pytest.mark.parametrize(
    ("reports", "options", "first_hour", "is_said_to_have_no_zone"),
    [
        (counted("hours since 2024-02-03"), {}, 0, True),
        (counted("hours since 2024-02-03"), {"timezone": "-06:00"}, 6, False),
        (counted("hours since 2024-02-03 00:00 -5"), {}, 5, False),
        (counted("hours since 2024-02-03 00:00 -5"), {"timezone": "-05:00"}, 5, False),
        (counted("hours since 2024-02-03", time_zone="America/Denver"), {}, 7, False),
        (counted("hours since 2024-02-03", time_zone="MST"), {"timezone": "-07:00"}, 7, False),
        (counted("hours since 2024-02-03").assign_attrs(timezone="PST"), {}, 0, False),
    ],
)
def test_zones(read, reports, options, first_hour, is_said_to_have_no_zone):
    found = read(reports, **options)
    assert found["time"][0] == MIDNIGHT + first_hour * HOUR
    assert any("no zone" in note for note in found.attrs["notes"]) == is_said_to_have_no_zone
    assert any("PST" in note for note in found.attrs["notes"]) == ("timezone" in reports.attrs)


def test_an_unknown_zone_of_the_times_asks_for_the_option(read):
    with pytest.raises(ForerunError, match="timezone"):
        read(counted("hours since 2024-02-03", time_zone="MST"))


def test_a_mast_has_a_variable_for_each_height(read):
    reports = station(ws={"units": "m/s"}).rename(time="t_obs")
    heights = xr.DataArray([10.0, 80], {"height": ("height", [10.0, 80], {"units": "m"})})
    reports["ws"] = (reports["ws"] * heights).assign_attrs(units="m/s")
    reports.coords["lon"] = ((), 105.0, {"units": "degrees_west", "standard_name": "longitude"})
    found = read(reports.assign_coords(lat=40.0))
    assert found.groupby("variable")["value"].first().to_dict() == {"ws_10m [m/s]": 10, "ws_80m [m/s]": 80}
    assert (found["lon"] == -105).all()


def matched(forecast_names, reports, **options):
    """Return the header that observes each variable of a forecast, and the notes."""
    one = ensemble(np.ones((1, 2, 2)), [0, 6])["t2m"]
    forecasts = xr.Dataset(
        {name: one.copy().drop_attrs().assign_attrs(a) for name, a in forecast_names.items()}
    )
    with listening() as heard:
        rows = variable_rows(forecasts, as_table(reports, TableOptions(**options)))
    return {name: table.rows["variable"].iloc[0] for name, table in rows.items()}, notes_in(heard)


def named(standard_name, **attrs):
    return {"standard_name": standard_name, **attrs}


def test_standard_names_say_what_is_observed():
    reports = station(
        temperature=named("sea_water_temperature"),
        tx=named("air_temperature", cell_methods="time: maximum"),
        dry_bulb=named("air_temperature"),
        top=named("wind_speed", long_name="wind at 100 m"),
        ff=named("wind_speed"),
        whence=named("wind_from_direction"),
    )
    forecasts = {"t2m": {}, "thetao": named("sea_water_temperature"), "ws10": {}, "u10": {}}
    forecasts |= {"hub": named("wind_speed", long_name="100 m wind speed")}
    found, _ = matched(forecasts, reports)
    assert found == {"t2m": "dry_bulb", "thetao": "temperature", "ws10": "ff", "u10": "ff", "hub": "top"}


def test_two_variables_of_one_standard_name_wait_for_a_choice():
    reports = station(a=named("air_temperature"), b=named("air_temperature"), rh={})
    found, notes = matched({"t2m": {}, "rh": {}}, reports)
    assert found == {"rh": "rh"}
    assert any("a and b are each air_temperature" in note for note in notes)
    assert set(matched({"t2m": {}, "rh": {}}, reports, columns={"t2m": "b"})[0]) == {"t2m", "rh"}


def test_a_usual_name_goes_before_a_standard_name():
    reports = station(t2m=named("air_temperature"), spare=named("air_temperature"))
    assert matched({"t2m": {}}, reports)[0] == {"t2m": "t2m"}


def test_wgrib2s_names_and_levels(tmp_path):
    variables = {
        "TMP_surface": ("Temperature", "surface"),
        "TMP_850mb": ("Temperature", "850 mb"),
        "TMP_2maboveground": ("Temperature", "2 m above ground"),
        "UGRD_10maboveground": ("U-Component of Wind", "10 m above ground"),
    }
    run = station(**{name: {"long_name": a, "level": b} for name, (a, b) in variables.items()})
    run.assign_attrs(History="created by wgrib2").to_netcdf(tmp_path / "fc.nc")
    reports = as_table(station(temperature={}, wind_speed={}, wind_direction={}))
    found = variable_rows(read_forecasts(tmp_path / "fc.nc"), reports)
    assert set(found) == {"TMP_2maboveground", "UGRD_10maboveground"}


def test_a_plain_name_does_not_hide_an_extreme_or_a_height():
    highest = named("air_temperature", cell_methods="time: maximum")
    reports = station(temperature=highest, wind_speed=named("wind_speed", level="4 m"))
    found, notes = matched({"t2m": {}, "tx": highest, "ws10": {}}, reports)
    assert found == {"tx": "temperature", "ws10": "wind_speed"}
    assert any("at 4 m" in note for note in notes)


def test_times_that_are_only_repeated_get_no_note(read):
    reports = station(t={})
    found = read(reports.assign(time_offset=("time", reports["time"].values), base_time=MIDNIGHT))
    assert found.attrs["notes"] == read(reports).attrs["notes"]
    assert not found.attrs["unreadable"]


def test_plain_degrees_are_not_degrees_south(read):
    units = {"units": "degrees"}
    found = read(station(t={}).assign_coords(lat=((), 37.0, units), lon=((), -99.0, units)))
    assert (found["lat"] == 37).all()
    assert (found["lon"] == -99).all()


@pytest.mark.parametrize(
    ("long_name", "stored", "east"),
    [
        ("West Longitude", 70.5, -70.5),
        ("longitude (deg W)", 70.5, -70.5),
        ("longitude, positive towards the west", 70.5, -70.5),
        ("west longitude", -70.5, -70.5),
        ("longitude of West Point", 70.5, 70.5),
        ("longitude: negative west, positive east", 70.5, 70.5),
    ],
)
def test_a_long_name_gives_plain_degrees_their_direction(read, long_name, stored, east):
    lat = ((), 33.5, {"units": "degrees", "long_name": "latitude south"})
    lon = ((), stored, {"units": "degrees", "long_name": long_name})
    table = read(station(t2m={}).assign_coords(lat=lat, lon=lon))
    assert set(zip(table["lat"], table["lon"], strict=True)) == {(-33.5, east)}


@pytest.mark.parametrize(("marker", "code"), [(88.8, 788), (-999.0, -10090), (-999.0, -999), (888, 888)])
def test_a_missing_value_may_be_unpacked(read, marker, code):
    attrs = {"scale_factor": 0.1, "add_offset": 10.0, "missing_value": marker}
    table = read(station().assign(t2m=("time", np.array([10, code, 30, 40], "i2"), attrs)))
    assert table["value"].tolist() == pytest.approx([11, np.nan, 13, 14], nan_ok=True)


@pytest.mark.parametrize(
    ("meaning", "is_kept"),
    [
        *((each, True) for each in ("no_fault_detected", "error_free", "spike_test_passed", "not_stuck")),
        *((each, True) for each in ("not_out_of_range", "not_bad_or_suspect")),
        *(
            (each, False)
            for each in ("no_spike_but_stuck", "spike_test_not_passed", "outside_of_sensor_range")
        ),
    ],
)
def test_a_meaning_may_deny_a_fault(read, meaning, is_kept):
    flag = ("time", [0, 1, 0, 0], {"flag_values": [0, 1], "flag_meanings": f"good {meaning}"})
    table = read(station(t2m={}).assign(t2m_qc=flag))
    assert (2 in table["value"].tolist()) == is_kept
