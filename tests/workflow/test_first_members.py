"""A cycle starts from a user's own members exactly, and runs no climatology unless something needs one."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies import run_here, write_study

import forerun
from forerun.engine.study import plan_folder
from forerun.errors import InputError, SettingsError
from forerun.stages.cycle.first_members import first_members, own_start

STILL = """
import numpy as np, xarray as xr
time_step = "6h"
def initial_state(generator):
    wet = generator.random((2, 4))
    wet[0, 0] = np.nan
    return xr.Dataset(
        {"k": ("x", generator.standard_normal(4), {"units": "m"}),
         "wet": (("y", "x"), wet, {"valid_min": 0.0})},
        coords={"x": np.arange(4.0), "y": [0.0, 1.0]},
    )
def step(states, time, rate=0.0):
    assert time >= 0, "a step before the start"
    return {"k": states["k"] + rate, "wet": states["wet"]}
"""
REPORT = pd.DataFrame({"time": [pd.Timestamp("2026-01-02")], "x": [1.0], "y": [0.0], "k": [1.0]})


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("still.py").write_text(STILL)
    return forerun.load_model("still.py")


def members(count=5):
    generator = np.random.default_rng(0)
    k = (("member", "x"), generator.standard_normal((count, 4)), {"units": "m"})
    wet = (("member", "y", "x"), generator.random((count, 2, 4)))
    return xr.Dataset({"k": k, "wet": wet}, {"x": np.arange(4.0), "y": [0.0, 1.0]})


def flat(given):
    return np.hstack([given["k"], given["wet"].values.reshape(-1, 8)[:, 1:]])


def kalman(given, value=1.0):
    """Return the exact analysis of k after a report at x = 1 with an error of 1."""
    k = given["k"].values
    covariance = np.cov(k.T)
    return k.mean(0) + covariance[1] / (covariance[1, 1] + 1) * (value - k[:, 1].mean())


def cycle(model, table=REPORT, **options):
    network = forerun.table_network(model.space, table, {"k": 1.0}, variables=["k"])
    return forerun.run_cycle(
        model, forerun.Etkf(), network, days=1, interval="24h", start="2026-01-01", **options
    )


def study(**changes):
    REPORT.to_csv("reports.csv", index=False)
    return {
        "days": 1,
        "start": "2026-01-01T00:00",
        "interval": "24h",
        "model": {"kind": "python", "file": "still.py"},
        "observing": {"network": "table", "file": "reports.csv", "error": 1.0, "variables": ["k"]},
        "cycle": {"scheme": "etkf", "initial": "first.nc"},
    } | changes


def test_a_study_and_python_give_the_kalman_analysis_of_those_members(model):
    members().to_netcdf("first.nc")
    result = cycle(model, initial="first.nc")
    np.testing.assert_allclose(result["analysis_k"][0], kalman(members()), rtol=1e-6)
    for changes in ({}, {"members_per_job": 2}):
        root = run_here(Path(), study(**changes), page=not changes)
        stored = xr.open_zarr(root / "cycle/standard/day0001-0001.zarr", consolidated=False)
        np.testing.assert_array_equal(stored["analysis_k"], result["analysis_k"])


def test_any_layout_gives_the_same_members(model):
    given = members()
    in_cm = given.assign(k=(given["k"] * 100).assign_attrs(units="cm"))
    for source in (
        given,
        flat(given),
        given.transpose("x", "member", "y"),
        given.isel(x=[3, 2, 1, 0], y=[1, 0]),
        given.rename(member="number"),
        xr.concat([given + 1, given], pd.Index(pd.date_range(end="2026-01-01", periods=2), name="time")),
    ):
        np.testing.assert_array_equal(first_members(source, model, "2026-01-01"), flat(given))
    np.testing.assert_allclose(first_members(in_cm, model, None), flat(given), rtol=1e-14)

    ring = forerun.Lorenz96(size=4)
    for source in (given["k"].drop_attrs(), given["k"].drop_attrs().isel(x=[3, 2, 1, 0]), given["k"].values):
        np.testing.assert_array_equal(first_members(source, ring, None), given["k"])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.drop_vars("wet"), "lacks the model's wet"),
        (lambda d: d.rename(member="run"), "name the members' axis 'member'"),
        (lambda d: d.assign(wet=d["wet"].isel(member=0)), "wet.*lacks 'member'"),
        (lambda d: d.isel(x=[0, 1, 2]), "lacks the model's x of 3"),
        (lambda d: d.assign(k=d["k"].assign_attrs(units="K")), "K"),
        (lambda d: d.where(d["x"] != 2), "k lacks 5 of its values"),
        (lambda d: np.ma.masked_greater(flat(d), 1), "k lacks . of its values"),
        (lambda d: d.assign(wet=d["wet"] - 1), "the model takes 0 to inf"),
        (lambda d: d.assign_coords(time=pd.Timestamp("2026-01-02")), "it is for 2026-01-02T00:00"),
        (lambda d: flat(d)[:, 1:], r"shape \(member, 11\)"),
        (lambda d: d.isel(member=[0, 1]), "it has 2 members, and the cycle 5"),
    ],
)
def test_members_that_do_not_fit_are_refused(model, spoil, message):
    with pytest.raises(InputError, match=message):
        cycle(model, initial=spoil(members()), members=5)


def test_a_control_is_the_mean_unless_one_more_state_is_given():
    class Controlled(forerun.Etkf):
        has_control = True

    system = forerun.System(forerun.Lorenz96(size=4), Controlled(), 6 * 3600)
    states = members()["k"].values
    np.testing.assert_array_equal(own_start(system, states, 5).states, [states.mean(0), *states])
    np.testing.assert_array_equal(own_start(system, states, 4).states, states)
    np.testing.assert_array_equal(own_start(system, states[:1], 1).states, states[:1])
    with pytest.raises(InputError, match="the cycle has one state"):
        own_start(system, states, 1)


def test_an_estimated_parameter_is_read_or_else_drawn(model):
    estimate = {"rate": {"mean": 2.0, "spread": 1.0}}
    drawn = cycle(model, initial=members(), estimate=estimate)
    read = cycle(model, initial=members().assign(rate=("member", [2.0, 2.5, 3, 3.5, 4])), estimate=estimate)
    for result, rate in ((drawn, 2), (read, 3)):
        np.testing.assert_allclose(result["background_k"][0], members()["k"].mean("member") + 4 * rate, 1e-6)


def test_a_free_run_is_made_where_something_needs_one(model):
    def runs_freely(**changes):
        write_study(".", study(**changes))
        return not plan_folder(Path("results/tiny")).jobs["climatology/standard"].step.stand_in

    members().isel(member=0).to_netcdf("first.nc")
    one_state = {"scheme": "3dvar", "initial": "first.nc"}
    assert runs_freely(cycle=one_state | {"static": {"kind": "climatological"}})
    assert not runs_freely(cycle=one_state | {"static": {"kind": "diagonal", "variance": {"k": 1, "wet": 1}}})
    with pytest.raises(SettingsError, match=r"cycle.initial.*holds no ensemble"):
        runs_freely()


@pytest.mark.parametrize("seed", [0, 1])
def test_without_a_truth_the_members_are_the_climate(model, seed):
    given = members(6)
    result = cycle(model, climate=flat(given), members=6, seed=seed)
    np.testing.assert_allclose(result["analysis_k"][0], kalman(given), rtol=1e-6)
    fewer = cycle(model, climate=flat(given), members=4, seed=seed)
    np.testing.assert_allclose(fewer["background_k"][0], given["k"].mean("member"), rtol=1e-6)


def test_the_range_of_the_first_members_rejects_no_later_report(model):
    drifting = forerun.load_model("still.py", {"rate": 25.0})
    result = cycle(drifting, REPORT.assign(k=101.0), initial=members())
    np.testing.assert_allclose(result["analysis_k"][0], kalman(members()) + 100, rtol=1e-6)
