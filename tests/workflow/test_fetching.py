"""A daily study whose files are on a server."""

import pytest
import xarray as xr
from archives import archive
from gribs import message
from servers import serving
from studies import run_outdated, write_study

import forerun
from forerun.errors import ForerunError
from forerun.stages.real.fetching import fetched

pytest.importorskip("aiohttp")


@pytest.fixture
def server(tmp_path, monkeypatch):
    with serving(tmp_path / "served", monkeypatch) as running:
        yield running


def test_a_study_follows_a_server_and_loses_nothing_while_it_is_down(server, tmp_path, monkeypatch):
    served, address = server.place("http")
    forecasts, table = archive(0, starts=3, hours=[0, 3, 6], stations=3, members=6, bias=1)
    monkeypatch.setenv("MY_TOKEN", "SECRET")
    study = {"forecasts": f"{address}/f*.nc", "observations": f"{address}/newest.csv?token=${{MY_TOKEN}}"}
    write_study(tmp_path / "remote", study | {"wait": "0s"})
    root = tmp_path / "remote/results/tiny"

    def publish(day, rows):
        forecasts.isel(init=[day]).to_netcdf(served / f"f{day}.nc")
        table[rows].to_csv(served / "newest.csv", index=False)

    publish(0, slice(0, 3))
    run_outdated(root)
    first = (root / "latest.nc").read_bytes()
    table[3:6].to_csv(served / "newest.csv", index=False)  # which no longer has the first reports
    server.faults["newest"] = "cut"
    with pytest.raises(ForerunError, match=rf"{address}/newest.csv\?token=\*\*\* cannot be fetched"):
        run_outdated(root)
    assert (root / "latest.nc").read_bytes() == first

    server.faults.clear()
    run_outdated(root)
    assert server.bytes_sent("f0.nc") == (served / "f0.nc").stat().st_size
    expected = forerun.update(forecasts.isel(init=[0]), table[:6])
    found = forerun.read_forecasts(root / "latest.nc")
    xr.testing.assert_allclose(found.reset_coords(drop=True), expected.reset_coords(drop=True), rtol=1e-5)

    (served / "f0.nc").unlink()
    publish(1, slice(9, 12))
    run_outdated(root)
    assert forerun.read_forecasts(root / "latest.nc")["init"] == forecasts["init"][1].to_numpy()
    assert sorted(file.name for file in root.glob("fetched/*/*/*")) == ["f1.nc", "newest.csv"]
    assert ("data/newest.csv", "token=SECRET", None) in server.requests
    assert not any(b"SECRET" in file.read_bytes() for file in root.rglob("*") if file.is_file())


def test_a_study_fetches_only_its_variables_of_grib(server, tmp_path):
    served, address = server.place("s3")
    fields = [message(name, 6, 0, 280.0) for name in ("2t", "10u")]
    (served / "a.grib2").write_bytes(b"".join(fields))
    lines = ["1:0:d=2021070100:TMP:2 m above ground:", f"2:{len(fields[0])}:d=2021070100:APCP:surface:"]
    (served / "a.grib2.idx").write_text("\n".join(lines))
    fetched([f"{address}/*"], tmp_path, known=(), variables=["t2m"])
    assert [file.read_bytes() for file in tmp_path.glob("fetched/*/*/*")] == fields[:1]


def test_a_further_source_that_is_down_is_only_warned_of(server, tmp_path, caplog):
    server.faults[""] = 503
    assert len(fetched([f"{server.url}/*.nc"], tmp_path, known=(), needed=False)) == 1
    assert "503" in caplog.text


@pytest.mark.parametrize(
    ("form", "words"),
    [
        ("http://me:SECRET@{}/a.csv", "password or a token"),
        ("http://{}/a.csv?apikey=SECRET", "password or a token"),
        ("http://{}/a.csv?key=${{NOT_SET}}", "not set"),
        ("http://{}/a.zarr", "Zarr store"),
    ],
)
def test_what_a_study_cannot_fetch_is_refused(server, tmp_path, form, words):
    with pytest.raises(ForerunError, match=words) as caught:
        fetched([form.format(server.url.removeprefix("http://"))], tmp_path, known=())
    assert "SECRET" not in str(caught.value)
    assert not server.requests
