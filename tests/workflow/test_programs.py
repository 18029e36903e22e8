"""Models that are programs, and members that are jobs of their own."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies import assert_same_bits, example, rerun_day, run_here, write_study

import forerun
from forerun.engine.study import plan_folder
from forerun.errors import ForerunError


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.skipif(not shutil.which("nf-config"), reason="NetCDF's Fortran library is not installed")
def test_the_fortran_program_equals_its_python_twin(tmp_path):
    estimate = {"estimate": {"forcing": {"mean": 7, "spread": 1}}, "members": 5}
    changes = {"days": 3, "climatology": {"samples": 6}, "verification": {"burn_in": "0h"}, "cycle": estimate}
    values = example("fortran", tmp_path, **changes)
    values["experiments"][0]["model"]["at_once"] = 2
    subprocess.run(["make", f"PYTHON={sys.executable}"], check=True, capture_output=True)
    study = forerun.open_study(run_here(tmp_path, values))
    for name in ("analysis_state", "analysis_forcing"):
        xr.testing.assert_equal(study["fortran/cycle"][name], study["twin/cycle"][name])
    truth = study["twin/nature_run"]["state"]
    assert abs(study["twin/climatology"]["state"][0] - truth).max("x").min() > 1


def program(script, **more):
    """Return a model that copies its input, after whatever a script does to member 2 in the second cycle."""
    state = xr.Dataset({"h": (("time", "x"), [[1.0, 2, np.nan, 4]]), "kind": ("x", [1, 2, 3, 4])})
    state.to_netcdf("a state.nc", format="NETCDF3_CLASSIC", encoding={"h": {"_FillValue": -9.0}})
    Path("model.sh").write_text(f'cp "$1" "$2"\nif [ "$4 $5" = "2 21600" ]; then\n{script}\nfi\n')
    run = "sh model.sh {input} {output} {seconds} {member} {time} 'a; touch b'"
    return {"kind": "command", "run": run, "initial": "a state.nc", "time_step": "6h", **more}


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("echo no memory >&2; exit 3", r"ended with status 3.*ends:\n  no memory"),
        ("kill -SEGV $$", "was killed: Segmentation fault"),
        ("sleep 600", "hung, and was stopped after 1s"),
        ('rm "$2"', "wrote no file"),
        ('echo text > "$2"', "is no NetCDF"),
        ('head -c -30 "$1" > "$2"', "values of 'h' that are missing"),
        ('cp other.nc "$2"', r"wrote 'h' with the dimensions \{'x': 3\}"),
        ('cp nan.nc "$2"', "wrote 1 values of 'h' that are missing or not finite"),
    ],
)
def test_a_failed_member_is_named_with_its_cycle_and_its_log(script, message):
    xr.Dataset({"h": ("x", [1.0, 2, 3])}).to_netcdf("other.nc")
    xr.Dataset({"h": ("x", [np.nan, 2, np.nan, 4])}).to_netcdf("nan.nc")
    settings = program(script, timeout="1s")
    model = forerun.command_model(**{key: each for key, each in settings.items() if key != "kind"})
    states = np.arange(9.0).reshape(3, 3)
    system = forerun.System(model, forerun.Etkf(), 21600)
    assert np.array_equal(system.forecast(forerun.Restart(0, states), [21600])[0], states)
    with pytest.raises(
        ForerunError, match=f"(?s)on day 1, in cycle 2, member 2 failed: sh .*{message}"
    ) as caught:
        system.forecast(forerun.Restart(1, states), [21600])
    log = Path(str(caught.value).split("its log, ")[1].split(", which")[0])
    assert xr.load_dataset(log.with_name("input.nc"))["kind"].values.tolist() == [1, 2, 3, 4]
    shutil.rmtree(log.parent)
    assert not Path("b").exists()


@pytest.mark.parametrize(
    ("run", "message"),
    [
        ("cp {input} {output} {seconds} > log", "passes through no shell"),
        ("cp {input} {output}", r"lacks \{seconds\}"),
        ("cp {input} {output} {second}", "Did you mean 'seconds'"),
        ("./absent {input} {output} {seconds}", "there is no program './absent'"),
    ],
)
def test_a_bad_command_is_refused_before_any_job(tmp_path, run, message):
    values = {"days": 1, "interval": "6h", "model": program(":", run=run)}
    values |= {"observing": {"network": "regular", "error": 1}, "cycle": {"scheme": "etkf", "members": 3}}
    with pytest.raises(ForerunError, match=message):
        forerun.read_study(write_study(tmp_path, values))


def test_members_in_jobs_of_their_own_give_the_same_bits(tmp_path):
    """The model has a clock and noise, and reports come between the analyses."""
    times = pd.date_range("2000-01-01 01:00", periods=24, freq="2h")
    pd.DataFrame({"time": times, "x": np.arange(24) / 2, "smoke": 1.0}).to_csv("reports.csv")
    changes = {"days": 2, "days_per_job": 1, "interval": "12h", "verification": {"burn_in": "0h"}}
    changes |= {
        "observing": {"network": "table", "file": "reports.csv", "error": 1},
        "climatology": {"samples": 6},
    }
    values = example(
        "tracer", tmp_path, cycle={"members": 5, "keep_members": "1d", "inflation": "adaptive"}, **changes
    )
    whole, parts = (run_here(tmp_path / str(n), values | {"members_per_job": n}) for n in (None, 2))
    assert len(plan_folder(parts).stores("forecast_members")) == 4 * 3
    assert_same_bits(whole, parts)
    shutil.rmtree(parts / "assimilate")
    rerun_day(parts, 2)
    assert xr.open_zarr(parts / "days/2.zarr", group="standard/cycle").attrs["equals_original"]
