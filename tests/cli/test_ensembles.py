import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from archives import archive, command

import forerun


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    forecasts, table = archive(0, starts=12, hours=[0, 6, 12], stations=2, bias=1)
    forecasts.to_netcdf("f.nc")
    table.rename(columns={"time": "WANN", "t2m": "TT"}).to_csv("o.csv", sep=";", decimal=",", index=False)
    return forecasts, table


def test_the_quick_start_runs_as_written(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/own-ensemble.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    lines = re.search(r"## Quick start.*?```sh\n(.*?)```", page, re.S)[1].splitlines()
    for line in lines:
        command(*shlex.split(line, comments=True)[1:])
    raw, updated = (
        pd.read_csv(f"{name}.csv").query("metric == 'crps'")["value"] for name in ("raw", "updated")
    )
    assert (updated < raw).all()
    assert Path("updated.png").read_bytes().startswith(b"\x89PNG")


def test_commands_equal_their_functions(files):
    forecasts, table = files
    given = ("f.nc", "o.csv", "--column", "time=WANN", "--column", "t2m=TT")
    command("train", *given, "-o", "t.nc")
    command("calibrate", "f.nc", "--trained", "t.nc", "-o", "c.zarr")
    said = command(
        "update", "c.zarr", *given[1:], "--trained", "t.nc", "--after", "6h", "--plot", "p.svg", "-o", "u.nc"
    )
    assert "t2m: used 48 observations, dropped 0. Of other times: 24 later than the cut-off at 6h" in said
    expected = forerun.update(forecasts, table, trained=forerun.train(forecasts, table), after="6h")
    xr.testing.assert_allclose(forerun.read_forecasts("u.nc"), expected)
    assert "calibrated; updated" in command("inspect", "u.nc")
    assert "TT [no units]: 72 values" in command("inspect", "o.csv")
    assert "t2m: an update with" in command("inspect", "t.nc")
    assert "<svg" in Path("p.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("f.nc o.csv -o f.nc", "would overwrite the input"),
        ("f.nc o.csv -o out.txt", r"must end in \.zarr or \.nc"),
        ("o.csv f.nc -o old.nc", "forecasts first"),
        ("g*.nc o.csv -o old.nc", "matches no file"),
        ("f.nc none.csv -o old.nc", "none.csv cannot be read"),
        ("f.nc o.csv -o old.nc", "--column t2m=HEADER"),
        ("f.nc o.csv -o old.nc --column TT", "NAME=VALUE"),
        ("f.nc o.csv -o old.nc --after 6", "not a duration"),
        ("f.nc o.csv -o old.nc --damping 2", "from 0 to 1"),
        ("f.nc o.csv -o old.nc --variable t2", "Did you mean 't2m'"),
        ("f.nc o.csv -o old.nc --trained f.nc", "not the output of 'forerun train'"),
    ],
)
def test_mistakes_are_named_and_nothing_is_lost(files, arguments, message):
    Path("old.nc").write_text("earlier")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(forerun.ForerunError, match=message):
        command("update", *arguments.split())
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
