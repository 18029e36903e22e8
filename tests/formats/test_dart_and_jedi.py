"""DART's observation sequences and JEDI's IODA files, written here from random tables and read back."""

import gzip
import struct
from datetime import datetime

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import forerun
from forerun.errors import InputError
from forerun.formats.observations import as_table, read_tables
from forerun.real.matching.columns import NoVariableError, variable_rows

TYPES = {
    5: "RADIOSONDE_TEMPERATURE",
    12: "AIRCRAFT_TEMPERATURE",
    27: "LAND_SFC_TEMPERATURE",
    4: "GPSRO_REFRACTIVITY",
}
EVERYTHING = {"column:*": [], "level": ["level"]}
MIDNIGHT = pd.Timestamp("2020-12-15")


def obs_seq(blocks, copies=("observation",), flags=("Data QC",), types=TYPES):
    """Each block has the lines from its values to its variance, but for the links."""
    lines = [
        " obs_sequence",
        "obs_type_definitions",
        len(types),
        *(f"  {n} {name}" for n, name in types.items()),
    ]
    lines += [f" num_copies: {len(copies)} num_qc: {len(flags)}", f" num_obs: {len(blocks)} max_num_obs: 999"]
    lines += [*copies, *flags, f" first: 1 last: {len(blocks)}"]
    for number, block in enumerate(blocks, 1):
        count = len(copies) + len(flags)
        lines += [f" OBS {number}", *block[:count], f"{number - 1} {number + 1} -1", "obdef", *block[count:]]
    return "".join(f"{line}\n" for line in lines)


def random_reports(generator, count):
    return pd.DataFrame(
        {
            "time": MIDNIGHT
            + pd.to_timedelta(generator.integers(-9999, 9999, count) * generator.integers(2), "s"),
            "lat": generator.uniform(-90, 90, count),
            "lon": generator.uniform(0, 360, count),
            "level": generator.uniform(1e4, 4e4, count),
            "value": generator.uniform(200, 300, count),
            "error": generator.uniform(0.1, 3, count),
            "qc": generator.choice([0, 2, 3, 4, 15], count),
        }
    )


def assert_read_back(found, expected):
    expected = expected.assign(value=expected["value"].where(expected["qc"] <= 3)).sort_values("error")
    found = found[expected.columns].sort_values("error")
    pd.testing.assert_frame_equal(
        found.reset_index(drop=True), expected.reset_index(drop=True), check_dtype=False, atol=1e-4, rtol=1e-6
    )


@pytest.mark.parametrize("seed", range(12))
def test_a_sequence_is_read_however_it_is_written(tmp_path, seed):
    generator = np.random.default_rng(seed)
    reports = random_reports(generator, generator.integers(1, 12))
    kinds = generator.choice([4, 5, 12], len(reports))
    copies = generator.permutation(
        ["NCEP BUFR observation", "truth", "prior ensemble member 1"][: 1 + seed % 3]
    )
    flags = generator.permutation(["NCEP QC index", "DART quality control"][: 1 + seed % 2])
    blocks = []
    for row, kind in zip(reports.itertuples(), kinds, strict=True):
        since = row.time.to_pydatetime() - datetime(1601, 1, 1)
        block = [f"{row.value if 'obs' in name else 1:.15E}".replace("E", "ED"[seed % 2]) for name in copies]
        block += [float(row.qc) if "NCEP" in name else 7.0 for name in flags]
        wrap = generator.choice([" ", "\n", ", "])
        block += ["loc3d", f"{np.radians(row.lon)} {np.radians(row.lat)} {row.level}{wrap}2", "kind", kind]
        block += ["gpsroref 1\n 0.0 0.0 GPSREF"] * int(kind == 4)
        block += ["external_FO 2 1\n 1.0 2.0"] * generator.integers(2)
        blocks.append([*block, f"{since.seconds} {since.days}", row.error**2])
    text = obs_seq(blocks, list(copies), list(flags)).replace("\n", generator.choice(["\n", "\r\n"]))
    content = (text.rstrip() if seed % 4 else text).encode()
    (tmp_path / "obs_seq").write_bytes(content if seed % 5 else gzip.compress(content))
    expected = reports.assign(variable=[TYPES[kind] for kind in kinds])
    assert_read_back(forerun.read_observations(tmp_path / "obs_seq"), expected)

    lines = text.splitlines()
    (tmp_path / "cut").write_text("\n".join(lines[: generator.integers(2, len(lines))]))
    with pytest.raises(InputError, match=r"cut short|announces|cannot be read"):
        forerun.read_observations(tmp_path / "cut")


def write_ioda(path, groups, layout, **attributes):
    """Write `{group: {name: values}}` as groups, or in the older layout with a variable a channel."""
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(attributes)
        file.createDimension("nlocs", len(groups["MetaData"]["latitude"]))
        file.createDimension("nstring", 20)
        file.createDimension("Channel", 2)
        if "brightness_temperature" in groups["ObsValue"]:
            file.createVariable("Channel", "i4", ["Channel"])[:] = [3, 11]
        for group, variables in groups.items():
            for name, values in variables.items():
                named = {f"{group}/{name}" if layout == "groups" else f"{name}@{group}": values}
                if values.ndim == 2 and layout != "groups":
                    named = {f"{name}_{n}@{group}": values[:, k] for k, n in enumerate([3, 11])}
                for key, each in named.items():
                    if each.dtype.kind == "U" and layout != "groups":
                        characters = each.astype("S20").view("S1").reshape(-1, 20)
                        file.createVariable(key, "S1", ["nlocs", "nstring"])[:] = characters
                        continue
                    kind = str if each.dtype.kind == "U" else each.dtype
                    variable = file.createVariable(key, kind, ["nlocs", "Channel"][: each.ndim])
                    variable[:] = each
                    if name == "dateTime":
                        variable.units = "seconds since 2020-12-15T00:00:00Z"


@pytest.mark.parametrize("seed", range(12))
def test_an_ioda_file_is_read_in_either_layout(tmp_path, seed):
    generator = np.random.default_rng(seed)
    places = random_reports(generator, generator.integers(2, 12))
    seconds = (places["time"] - MIDNIGHT).dt.total_seconds().to_numpy()
    times = [
        {"dateTime": seconds.astype(np.int64)},
        {"datetime": places["time"].dt.strftime("%Y-%m-%dT%H:%M:%SZ").to_numpy(str)},
        {"time": seconds / 3600},
    ][seed % 3]
    stations = np.array([f"S{number}" for number in range(len(places))])
    metadata = {"latitude": places["lat"], "longitude": places["lon"], "sensorZenithAngle": places["level"]}
    other = places.assign(**random_reports(generator, len(places))[["value", "error", "qc"]])
    values, errors, flags = (np.column_stack([places[key], other[key]]) for key in ("value", "error", "qc"))
    values[0, 1] = -3.3687953e38
    groups = {
        "MetaData": {**times, "station_id": stations, **{k: v.to_numpy() for k, v in metadata.items()}},
        "ObsValue": {"brightness_temperature": values},
        "ObsError": {"brightness_temperature": errors},
        "PreQC": {"brightness_temperature": flags.astype(np.int32)},
    }
    write_ioda(tmp_path / "a.nc4", groups, ["groups", "older"][seed % 2], date_time=2020121500, sensor="mhs")
    expected = pd.concat(
        [places.assign(channel=3, station=stations), other.assign(channel=11, station=stations)[1:]]
    )
    expected = expected.rename(columns={"level": "column:sensorZenithAngle"})
    expected["column:instrument"] = "mhs " + expected["channel"].astype(str)
    found = read_tables(tmp_path / "a.nc4", carried=EVERYTHING).rows
    assert_read_back(found, expected.assign(variable="brightness_temperature"))
    unflagged = forerun.read_observations(
        tmp_path / "a.nc4", forerun.TableOptions(columns={"value": "unflagged"})
    )
    assert sorted(unflagged["value"]) == pytest.approx(sorted(expected["value"]))


def temperature(value, kind, vertical):
    return [
        value,
        0.0,
        "loc3d",
        f"{np.radians(10)} {np.radians(50)} {vertical}",
        "kind",
        kind,
        "0 153385",
        4.0,
    ]


def test_a_report_from_aloft_never_passes_for_one_at_the_surface(tmp_path):
    forecast = xr.Dataset({"t2m": ("station", [280.0], {"units": "K", "standard_name": "air_temperature"})})
    blocks = [temperature(281, 27, "35.0 -1"), temperature(250, 5, "50000.0 2")]
    (tmp_path / "obs_seq").write_text(obs_seq(blocks))
    rows = variable_rows(forecast, read_tables(tmp_path / "obs_seq"))["t2m"].rows
    assert rows[["time", "value", "units", "elevation"]].values.tolist() == [[MIDNIGHT, 281, "K", 35]]

    for height, pressure in ((102.0, 99e3), (100.0, 25e3), (3000.0, 70e3)):
        metadata = {"latitude": 50.0, "longitude": 10.0, "dateTime": 0, "stationElevation": 100.0}
        metadata |= {"height": height, "pressure": pressure}
        groups = {"MetaData": {k: np.array([v]) for k, v in metadata.items()}}
        write_ioda(tmp_path / "a.nc4", groups | {"ObsValue": {"airTemperature": np.array([281.0])}}, "groups")
        table = as_table(forerun.read_observations(tmp_path / "a.nc4"))
        if height == 102:
            assert list(variable_rows(forecast, table)) == ["t2m"]
        else:
            with pytest.raises(NoVariableError):
                variable_rows(forecast, table)
    assert "airTemperature" in forerun.inspect(tmp_path / "a.nc4")
    assert "LAND_SFC_TEMPERATURE" in forerun.inspect(tmp_path / "obs_seq")
    for name in ("a.nc4", "obs_seq"):
        with pytest.raises(InputError, match="observations of DART or JEDI: give the forecasts first"):
            forerun.read_forecasts(tmp_path / name)


def test_a_cycle_takes_several_platforms_at_their_levels_with_their_errors(tmp_path):
    axes = {"level": ("level", [300.0, 700.0], {"units": "hPa"}), "lat": [40.0, 60.0], "lon": [0.0, 20.0]}
    state = xr.Dataset({"t": (list(axes), np.full((2, 2, 2), 250.0), {"units": "K"})}, axes)
    model = forerun.function_model(lambda x: x, lambda generator: state, "6h")
    blocks = [
        temperature(251, 5, "30000.0 2"),
        temperature(253, 12, "70000.0 2"),
        temperature(281, 27, "5 -1"),
    ]
    (tmp_path / "obs_seq.1").write_text(obs_seq(blocks))
    (tmp_path / "obs_seq.2").write_text(obs_seq([temperature(240, 5, "9000.0 3")]))  # by its height
    members = np.full((2, 8), 250.0)
    observations = forerun.table_network(model.space, tmp_path / "obs_seq.*").observer(
        MIDNIGHT, "6h", members
    )(0)
    assert list(observations.values) == [251, 253]
    assert observations.network.operator(np.repeat([1.0, 2.0], 4)) == pytest.approx([1, 2])
    assert list(observations.network.errors.variance) == [4, 4]


def test_a_location_on_the_unit_circle_is_scaled_to_the_models_ring(tmp_path):
    blocks = [[n, 0, "loc1d", (n - 1) / 40, "kind", -n, "21600 0", 1.0] for n in (1, 11, 40)]
    (tmp_path / "obs_seq").write_text(obs_seq(blocks, types={}))
    space = forerun.Lorenz96().space
    states = np.arange(1.0, 41)[None]
    for operator in (None, lambda x, reports: x[:, reports["element"]]):
        network = forerun.table_network(space, tmp_path / "obs_seq", operator=operator)
        observations = network.observer("2000-01-01", "6h", states)(1)
        assert list(observations.values) == [1, 11, 40]
        assert observations.innovation(states[0]) == pytest.approx(0)
        assert observations.network.points[:, 0] == pytest.approx([0, 10, 39])


def test_what_cannot_be_read_is_named(tmp_path):
    record = struct.pack("<i", 12)
    contents = {
        "binary observation sequence.*obs_sequence_tool": record + b"obs_sequence" + record,
        "places and no values": obs_seq([["loc1d", 0, "kind", -1, "0 0", 1]], (), ()).encode(),
        "type 99, which its header does not name": obs_seq([temperature(1, 99, "1 2")]).encode(),
        "its location is loc3a": obs_seq([temperature(1, 5, "1 2")]).replace("loc3d", "loc3a").encode(),
    }
    for message, content in contents.items():
        (tmp_path / "obs_seq").write_bytes(content)
        with pytest.raises(InputError, match=message):
            forerun.inspect(tmp_path / "obs_seq")
    groups = {"MetaData": {"latitude": np.zeros(1)}, "ObsValue": {"a": np.zeros(1)}}
    write_ioda(tmp_path / "a.nc4", groups, "groups")
    with pytest.raises(InputError, match="IODA file without times"):
        forerun.read_observations(tmp_path / "a.nc4")
