"""Files on servers: the values that were written, from only the bytes that are needed, or else an error."""

import gzip
import json
import logging
import re
import subprocess
import sys
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from gribs import GRID, message
from servers import serving
from typer.testing import CliRunner

import forerun
from forerun.cli import app
from forerun.errors import ForerunError, InputError, StoreError
from forerun.formats.files.clients import ServerError
from forerun.formats.gridded.periods import stated_periods

pytest.importorskip("aiohttp")
pytest.importorskip("obstore")

PROTOCOLS = ["http", "s3", "gs"]
STARTS = pd.date_range("2024-07-01", periods=3)
HOURS = np.array([0, 3, 6, 9])
TABLE = "time,station,lat,lon,t2m\n" + "".join(f"2024-07-01T{h:02}:00,A,50,8,{h}\n" for h in range(24))
CHUNKS = "temperature_2m/c/"


@pytest.fixture
def server(tmp_path, monkeypatch):
    with serving(tmp_path / "served", monkeypatch) as running:
        yield running


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def write_zarr(dataset, path, **options):
    with warnings.catch_warnings(action="ignore"):
        dataset.to_zarr(path, **options)
    return dataset


def dynamical(path, dataset_id="ecmwf-ifs-ens-forecast-15-day-0-25-degree"):
    """Write a store with dynamical.org's names, attributes and shards. Its chunks are not compressed."""
    dims = ("init_time", "lead_time", "ensemble_member", "latitude", "longitude")
    values = np.random.default_rng(0).normal(15, 1, (3, 4, 3, 32, 64)).astype("f4")
    rate = {"long_name": "Precipitation rate", "short_name": "prate", "standard_name": "precipitation_flux"}
    rate |= {
        "units": "kg m-2 s-1",
        "step_type": "avg",
        "comment": "Average since the previous forecast step.",
    }
    heat = {"standard_name": "air_temperature", "units": "degree_Celsius"}
    wind = {"short_name": "10u", "standard_name": "eastward_wind", "units": "m s-1", "step_type": "instant"}
    dataset = xr.Dataset(
        {
            "temperature_2m": (dims, values, heat | {"short_name": "2t", "step_type": "instant"}),
            "maximum_temperature_2m": (dims, values + 1, heat | {"short_name": "tmax", "step_type": "max"}),
            "precipitation_surface": (dims, values / 15 / 3600, rate),
            "wind_u_10m": (dims, values - 12, wind),
        },
        {
            "init_time": ("init_time", STARTS, {"standard_name": "forecast_reference_time"}),
            "lead_time": (
                "lead_time",
                3600.0 * HOURS,
                {"standard_name": "forecast_period", "units": "seconds"},
            ),
            "ensemble_member": ("ensemble_member", [0, 1, 2], {"standard_name": "realization"}),
            "latitude": ("latitude", 60.0 - np.arange(32), {"units": "degree_north"}),
            "longitude": ("longitude", np.arange(64) - 20.0, {"units": "degree_east"}),
            "valid_time": (
                dims[:2],
                STARTS.to_numpy()[:, None] + HOURS.astype("m8[h]"),
                {"standard_name": "time"},
            ),
            "expected_forecast_length": ("init_time", [32400.0] * 3, {"units": "seconds"}),
            "ingested_forecast_length": (dims[0:3:2], np.full((3, 3), 32400.0), {"units": "seconds"}),
            "spatial_ref": ((), 0, {"grid_mapping_name": "latitude_longitude"}),
        },
        {"dataset_id": dataset_id},
    )
    layout = {"chunks": (1, 4, 3, 8, 8), "shards": (1, 4, 3, 32, 32), "compressors": None}
    return write_zarr(dataset, path, encoding=dict.fromkeys(dataset.data_vars, layout))


CHUNK_BYTES = 4 * 3 * 8 * 8 * 4
INDEX_BYTES = 16 * 16 + 4  # of a shard: two numbers for each chunk, and a checksum


def weatherbench(path, **options):
    """Write a store as WeatherBench 2's coarse ones are: Zarr 2, with the longitude before the latitude."""
    dims = ("time", "number", "prediction_timedelta", "longitude", "latitude")
    values = np.random.default_rng(1).normal(288, 1, (3, 2, 3, 36, 19)).astype("f4")
    dataset = xr.Dataset(
        {
            "2m_temperature": (dims, values, {"short_name": "t2m", "standard_name": "unknown", "units": "K"}),
            "total_precipitation_6hr": (dims, values / 288e3),
        },
        {
            "time": STARTS,
            "number": [1, 2],
            "prediction_timedelta": np.array([6, 12, 18], "m8[h]").astype("m8[ns]"),
            "longitude": 10.0 * np.arange(36),
            "latitude": np.linspace(-90, 90, 19),
        },
    )
    encoding = {name: {"chunks": (1, 2, 3, 6, 19)} for name in dataset.data_vars}
    return write_zarr(dataset, path, zarr_format=2, encoding=encoding, **options)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_site_needs_only_its_chunk_of_one_start_and_one_variable(server, tmp_path, protocol):
    folder, address = server.place(protocol)
    written = dynamical(folder / "latest.zarr")
    (folder / "sites.csv").write_text("station,lat,lon\nA,50.5,8.5\nB,49.5,9.25\n")
    options = ["--at", f"{address}/sites.csv", "--variable", "temperature_2m", "--start", "latest"]
    run("combine", f"ifs={address}/latest.zarr", *options, "-o", tmp_path / "out.nc")

    expected = written["temperature_2m"][-1].interp(latitude=50.5, longitude=8.5)
    found = forerun.read_forecasts(tmp_path / "out.nc")["temperature_2m"]
    np.testing.assert_allclose(found[0, ..., 0], expected, rtol=1e-6)
    assert server.bytes_sent("_(2m|10m|surface)/c/") == CHUNK_BYTES + INDEX_BYTES
    # The clients' metadata service is this server too. None has asked it for credentials, or sent any.
    assert all(name.startswith(folder.name) and not signature for name, _, signature in server.requests)


def test_a_box_across_the_seam_needs_only_the_chunks_at_both_ends(server):
    folder, address = server.place("http")
    written = weatherbench(folder / "ens.zarr")
    server.has_pages = False
    found = forerun.read_forecasts(f"{address}/ens.zarr", start="2024-07-02", box="42,58,-15,15")
    expected = written["2m_temperature"].sel(
        time=STARTS[1], longitude=[340, 350, 0, 10, 20], latitude=[40, 50, 60]
    )
    expected = expected.transpose("prediction_timedelta", "number", "latitude", "longitude")
    np.testing.assert_array_equal(found["2m_temperature"][0], expected)
    assert found["lon"].to_numpy().tolist() == [-20, -10, 0, 10, 20]
    chunks = {name.rpartition("/")[2] for name, _ in server.sent if "2m_temperature/" in name}
    assert chunks == {"1.0.0.0.0", "1.0.0.5.0"}


def test_a_store_without_a_list_of_its_arrays_needs_a_server_that_lists(server):
    for protocol in ("http", "s3"):
        folder, address = server.place(protocol)
        weatherbench(folder / "ens", consolidated=False)
        assert len(forerun.read_forecasts(f"{address}/ens")) == 2
    server.has_pages = False
    with pytest.raises(InputError, match="consolidate_metadata"):
        forerun.read_forecasts(f"{server.url}/data/ens")


def test_the_archives_names_units_and_periods_are_understood(tmp_path):
    dynamical(tmp_path / "gefs.zarr", "noaa-gefs-forecast-35-day")
    forecasts = forerun.read_forecasts(tmp_path / "gefs.zarr", start="2024-07-01", box=(49, 51, 7, 9))
    assert stated_periods(forecasts["precipitation_surface"])[1:].tolist() == [[0, 3], [3, 6], [6, 9]]
    assert stated_periods(forecasts["maximum_temperature_2m"])[1:].tolist() == [[0, 3], [0, 6], [6, 9]]
    weatherbench(tmp_path / "wb.zarr")
    assert "total_precipitation_6hr [m]" in forerun.inspect(tmp_path / "wb.zarr")

    reports = pd.DataFrame({"time": pd.date_range("2024-07-01T01", periods=6, freq="h"), "lat": 50, "lon": 8})
    reports = reports.assign(**{"t2m [K]": 291.15, "u10 [m/s]": 6.0, "rain_1h [mm]": 3.0})
    updated = forerun.update(forecasts, reports)
    change = (updated - forecasts).sel(lat=50, lon=8).isel(init=0, lead=2).mean("member")
    # The forecast is 15 °C, 3 m/s and 1 mm/h. Each moves toward its report, and no further.
    assert 0.3 < change["temperature_2m"] < 4
    assert 0.3 < change["wind_u_10m"] < 4
    assert 0 < 3600 * change["precipitation_surface"] < 2.1


@pytest.mark.parametrize("protocol", ["http", "s3"])
@pytest.mark.parametrize(
    ("fault", "words"), [(500, "error 500"), (403, "refuses"), ("cut", "cut off"), ("silent", "too slow")]
)
def test_a_failed_chunk_is_an_error_and_no_gap(server, tmp_path, monkeypatch, protocol, fault, words):
    folder, address = server.place(protocol)
    weatherbench(folder / "ens.zarr")
    monkeypatch.setenv("FORERUN_TIMEOUT", "0.7" if fault == "silent" else "5")
    forecasts = forerun.read_forecasts(f"{address}/ens.zarr", variables=["2m_temperature"])
    server.faults["2m_temperature/1.0.0.3.0"] = fault
    with pytest.raises(ServerError, match=f"{address}/ens.zarr/2m_temperature/1.0.0.3.0.*{words}"):
        forerun.write_forecasts(tmp_path / "out.nc", forecasts)
    assert not (tmp_path / "out.nc").exists()


@pytest.mark.parametrize("name", ["ens.zarr", "ens.nc"])
def test_a_page_in_place_of_every_file_is_called_one(server, name):
    _, address = server.place("http")
    server.faults[""] = "maintenance"
    with pytest.raises(InputError, match="a web page for any address"):
        forerun.read_forecasts(f"{address}/{name}")


@pytest.mark.parametrize("fault", [500, "cut", "no ranges"])
def test_a_failed_shard_is_an_error_and_no_gap(server, fault):
    folder, address = server.place("http")
    dynamical(folder / "latest.zarr")
    server.faults[CHUNKS] = fault
    with pytest.raises(ServerError, match=CHUNKS):
        forerun.read_forecasts(f"{address}/latest.zarr", box="50,51,8,9")["temperature_2m"].load()


def test_a_chunk_that_was_never_written_is_told_of(server, caplog):
    folder, address = server.place("s3")
    weatherbench(folder / "ens.zarr")
    (folder / "ens.zarr/2m_temperature/2.0.0.0.0").unlink()
    with caplog.at_level(logging.INFO, "forerun"):
        values = forerun.read_forecasts(f"{address}/ens.zarr")["2m_temperature"].to_numpy()
    assert np.isnan(values).sum() == 2 * 3 * 6 * 19
    assert "has no chunk 2m_temperature/2.0.0.0.0" in caplog.text


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (503, "503"),
        (404, "does not exist"),
        ("cut", "cut off"),
        ("cut without length", "length"),
        ("trickle", "slow"),
    ],
)
def test_a_table_comes_whole_or_not_at_all(server, monkeypatch, fault, words):
    folder, address = server.place("http")
    (folder / "a.csv").write_text(TABLE)
    server.faults["a.csv"] = fault
    monkeypatch.setenv("FORERUN_TIMEOUT", "0.1" if fault == "trickle" else "5")
    secret = address.replace("//", "//me:SECRET@") + "/a.csv?key=SECRET&ids=A"
    with pytest.raises(ServerError, match=words) as caught:
        forerun.read_observations(secret)
    assert f"{address}/a.csv?key=***&ids=A" in str(caught.value)
    assert "SECRET" not in str(caught.value)
    assert caught.value.__context__ is None  # The client's own error has the whole address.


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_server_that_is_down_is_named(server, protocol):
    _, address = server.place(protocol)
    server.stop()
    for name in ("a.csv", "*.csv"):
        with pytest.raises(ServerError, match=f"{address}.*cannot be reached"):
            forerun.read_observations(f"{address}/{name}")


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_glob_lists_each_folder_or_fails(server, protocol):
    folder, address = server.place(protocol)
    for day in ("01", "02"):
        (folder / day).mkdir()
        (folder / day / "a b.csv.gz").write_bytes(gzip.compress(TABLE.replace("-01T", f"-{day}T").encode()))
        (folder / day / "other.txt").write_text("no table")
    assert len(forerun.read_observations(f"{address}/0*/*.csv.gz")) == 48
    assert len(forerun.read_observations(Path(f"{address}/01/*.gz"))) == 24  # which has lost a slash
    server.faults["data/02$|bucket$"] = 500
    with pytest.raises(ServerError, match="500"):
        forerun.read_observations(f"{address}/0*/*.csv.gz")


def test_an_address_that_is_named_again_is_fetched_again(server):
    folder, address = server.place("http")
    for value in (1, 2):
        (folder / "a.csv").write_text(f"time,t2m\n2024-07-01T00:00,{value}\n")
        assert forerun.read_observations(f"{address}/a.csv")["value"].tolist() == [value]


def test_requests_to_s3_are_signed_only_if_a_key_is_given(server, monkeypatch):
    folder, address = server.place("s3")
    (folder / "a.csv").write_text(TABLE)
    forerun.read_observations(f"{address}/a.csv")
    assert {signature for _, _, signature in server.requests} == {None}
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "MINE")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made up")
    forerun.read_observations(f"{address}/a.csv")
    assert "Credential=MINE/" in server.requests[-1][2]


def test_the_missing_extra_is_named(server, monkeypatch):
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    with pytest.raises(ForerunError, match=r"pip install 'forerun\[remote\]'"):
        forerun.read_forecasts(f"{server.url}/a.nc")


def write_with_inventory(folder, provider, day):
    """Write a GRIB file and its inventory. Return the bytes that hold the temperature at 2 m."""
    noaa = {"2t": "TMP:2 m above ground", "10u": "UGRD:10 m above ground", "msl": "MSLET:mean sea level"}
    content = b""
    lines = []
    needed = 0
    for member in range(3):
        for name, words in noaa.items():
            field = message(name, 6, member, 280.0 + member + day + np.arange(15), dataDate=20210700 + day)
            keys = {"date": f"2021070{day}", "time": "0000", "param": name, "number": str(member)}
            ecmwf = json.dumps(keys | {"_offset": len(content), "_length": len(field)})
            wgrib2 = f"{len(lines) + 1}:{len(content)}:d=2021070{day}00:{words}:6 hour fcst:ENS=+{member}"
            lines.append(ecmwf if provider == "ecmwf" else wgrib2)
            content += field
            needed += len(field) if name == "2t" else 0
    (folder / f"{day}.grib2").write_bytes(content)
    (folder / (f"{day}.index" if provider == "ecmwf" else f"{day}.grib2.idx")).write_text("\n".join(lines))
    return needed


@pytest.mark.parametrize(("protocol", "provider"), [("http", "ecmwf"), ("s3", "noaa"), ("gs", "ecmwf")])
def test_of_grib_only_the_needed_messages_are_sent(server, protocol, provider):
    folder, address = server.place(protocol)
    needed = [write_with_inventory(folder, provider, day) for day in (1, 2)]
    found = forerun.read_forecasts(f"{address}/*", variables=["t2m"], start="latest")
    assert found["t2m"][0, 0, :, 0, 0].to_numpy().tolist() == [282, 283, 284]
    checked = 2 * 16 if provider == "noaa" else 0  # the head of each file's last message
    assert server.bytes_sent("grib2$") == needed[1] + checked


def test_grib_is_fetched_whole_where_parts_cannot_be_had(server):
    folder, address = server.place("http")
    write_with_inventory(folder, "noaa", 1)
    assert list(forerun.read_forecasts(f"{address}/1.grib2", variables=["msl"])) == ["msl"]
    server.faults["grib2$"] = "no ranges"
    assert forerun.read_forecasts(f"{address}/1.grib2", variables=["t2m"]).sizes["member"] == 3
    (folder / "1.grib2.idx").unlink()
    assert forerun.read_forecasts(f"{address}/1.grib2", variables=["t2m"]).sizes["member"] == 3


@pytest.mark.parametrize(("provider", "name"), [("ecmwf", "1.index"), ("noaa", "1.grib2.idx")])
def test_an_inventory_that_is_cut_short_loses_no_members(server, provider, name):
    folder, address = server.place("http")
    write_with_inventory(folder, provider, 1)
    (folder / name).write_text("\n".join((folder / name).read_text().splitlines()[:5]))
    with pytest.raises(ServerError, match="does not agree with its inventory"):
        forerun.read_forecasts(f"{address}/1.grib2", variables=["t2m"])


def test_every_input_of_a_command_may_be_an_address_and_no_secret_is_kept(server, tmp_path):
    folder, address = server.place("http")
    dynamical(folder / "latest.zarr")
    times = pd.date_range("2024-07-01", periods=72, freq="h")
    reports = pd.DataFrame({"time": times, "station": "A", "t2m": 16 + np.sin(np.arange(72))})
    reports = pd.concat([reports, reports.assign(station="B"), reports.assign(station="C")])
    reports.to_csv(folder / "reports.csv", index=False)
    (folder / "sites.csv").write_text("station,lat,lon,elevation\nA,50,8,100\nB,49,9,200\nC,51,7,0\n")
    (folder / "bad.csv").write_text("station\nZ\n")
    ground = xr.Dataset({"orography": (("lat", "lon"), np.full((32, 64), 300.0), {"units": "m"})})
    ground.assign_coords(lat=60.0 - np.arange(32), lon=np.arange(64) - 20.0).to_netcdf(folder / "ground.nc")

    def remote(name):
        return f"{address.replace('//', '//me:SECRET@')}/{name}?token=SECRET"

    def arguments(path):
        inputs = [path("latest.zarr"), path("reports.csv"), "--stations", path("sites.csv")]
        inputs += ["--orography", path("ground.nc"), "--exclude", path("bad.csv")]
        return [*inputs, "--variable", "temperature_2m", "--box", "49,51,7,9"]

    said = run("train", *arguments(remote), "-o", folder / "trained")
    server.has_pages = False
    for name, path in (("remote.nc", remote), ("local.nc", folder.joinpath)):
        options = [
            "--trained",
            path("trained"),
            "--at",
            path("sites.csv"),
            "--start",
            "latest",
            "--after",
            "3h",
        ]
        said += run("update", *arguments(path), *options, "-o", tmp_path / name)
    said += run("inspect", remote("reports.csv")) + run("inspect", remote("trained"))
    xr.testing.assert_equal(*(forerun.read_forecasts(tmp_path / name) for name in ("remote.nc", "local.nc")))

    assert {query for _, query, _ in server.requests} == {"token=SECRET"}
    assert all(password for _, _, password in server.requests)
    assert "SECRET" not in said
    for file in (tmp_path / "remote.nc", folder / "trained/zarr.json"):
        assert b"SECRET" not in file.read_bytes()

    next(file for file in (folder / "trained").rglob("c/**/*") if file.is_file()).unlink()
    with pytest.raises(StoreError, match=f"{address}/trained.* is damaged"):
        forerun.read_trained(remote("trained"))


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        ({"start": "yesterday"}, "not understood"),
        ({"start": "2024-08"}, "matches no start"),
        ({"box": "55,47,5,15"}, "is no box"),
        ({"box": "1,2,3"}, "is no box"),
    ],
)
def test_a_bad_choice_of_starts_or_places_is_refused(tmp_path, choice, words):
    weatherbench(tmp_path / "ens.zarr")
    with pytest.raises(InputError, match=words):
        forerun.read_forecasts(tmp_path / "ens.zarr", **choice)


def test_the_way_from_open_data_to_a_page(server, tmp_path, monkeypatch):
    pytest.importorskip("metar")
    today = pd.Timestamp.now("UTC")
    folder = server.folder / f"forecasts/{today:%Y%m%d}/00z/ifs/0p25/enfo"
    folder.mkdir(parents=True)
    grid = GRID | {"latitudeOfFirstGridPointInDegrees": 54, "latitudeOfLastGridPointInDegrees": 48}
    grid |= {"longitudeOfFirstGridPointInDegrees": 8, "longitudeOfLastGridPointInDegrees": 12}
    grid |= {"jDirectionIncrementInDegrees": 3, "dataDate": int(f"{today:%Y%m%d}")}
    for step in (0, 6, 12, 144):
        lines = []
        with (folder / f"{today:%Y%m%d}000000-{step}h-enfo-ef.grib2").open("wb") as file:
            for member, name in product(range(5), ("2t", "msl")):
                keys = {"date": f"{today:%Y%m%d}", "time": "0000", "param": name, "_offset": file.tell()}
                length = file.write(message(name, step, member, 281.15 + member, grid=grid))
                lines.append(json.dumps(keys | {"_length": length}))
        Path(file.name).with_suffix(".index").write_text("\n".join(lines))
    (server.folder / "api/data").mkdir(parents=True)
    reports = [f"METAR EDD{letter} {today:%d}0550Z 24010KT CAVOK 12/05 Q1013 NOSIG\n" for letter in "FMH"]
    (server.folder / "api/data/metar").write_text("".join(reports))

    page = (Path(__file__).parents[2] / "docs/open-data.md").read_text("utf-8")
    script = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL))
    script = re.sub(r"https://[\w.]+", server.url, script).replace("$(date -u +%Y%m%d)", f"{today:%Y%m%d}")
    # The shell only expands the commands, which then run in this process.
    listing = 'forerun() { printf "%s\\t" "$@"; echo; }\n'
    monkeypatch.chdir(tmp_path)
    expanded = subprocess.run(["sh", "-ec", listing + script], capture_output=True, text=True, check=True)
    for command in expanded.stdout.splitlines():
        run(*command.rstrip("\t").split("\t"))

    means = forerun.read_forecasts("updated.nc")["t2m"].mean("member")[0] - 273.15
    assert means.shape == (3, 3)
    assert np.all((means[1] > 10.5) & (means[1] < 12))  # between the ensemble's 10 °C and the reports
    assert "EDDM" in Path("page.html").read_text("utf-8")
