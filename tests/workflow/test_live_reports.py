"""Reports for an operator that are spelled otherwise, in other units, or off the grid."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from live_desk import LiveDesk, table, world

import forerun
from forerun.errors import InputError
from forerun.progress import listening, notes_in, warnings_in
from forerun.real.cycle_reports.counts import counts_by_cycle

MODEL = """
import numpy as np
import xarray as xr
time_step = "1h"
def initial_state(generator):
    values = 283 + generator.standard_normal((7, 12))
    axes = {"lat": np.arange(48.0, 55.0), "lon": np.arange(2.0, 14.0)}
    return xr.Dataset({"t2m": (("lat", "lon"), values, {"units": "K"})}, axes)
def step(state):
    return state
"""
OPERATOR = """
def observe(states, reports):
    return states["t2m"][:, (reports["lat"] - 48).astype(int), (reports["lon"] - 2).astype(int)]
"""
STATES = 283 + np.random.default_rng(0).standard_normal((4, 84))


def observe(states, reports):
    return states["t2m"][:, (reports["lat"] - 48).astype(int), (reports["lon"] - 2).astype(int)]


def reports(hours):
    rows = pd.DataFrame({"lon": np.arange(2.0, 14.0), "lat": 50.0, "variable": "t2m", "instrument": "ir"})
    time = pd.Timestamp("2025-03-01") + pd.Timedelta(hours=hours)
    return rows.assign(
        station=[f"S{n}" for n in range(12)], time=time, value=283 + np.sin(rows["lon"] + hours)
    )


@pytest.fixture
def space(tmp_path):
    (tmp_path / "lake.py").write_text(MODEL)
    return forerun.load_model(tmp_path / "lake.py").space


def test_names_are_matched_without_their_case_and_other_variables_are_counted(space):
    later = reports(6).assign(variable=["T2M"] * 10 + ["rh"] * 2, instrument="IR")
    with listening() as heard:
        rows = pd.concat([later, reports(3)])
        network = forerun.table_network(
            space, rows, {"t2m": 1}, variables=["t2m"], operator=observe, bias={"by": "instrument"}
        )
    seen = network.observer("2025-03-01", "6h")(1).network
    assert list(seen.labels["instrument"]) == ["ir t2m"] * 22
    assert set(seen.operator.reports["variable"]) == {"t2m"}
    assert set(seen.operator.reports["instrument"]) == {"ir"}
    assert sum("rh: left out 2 rows" in each for each in notes_in(heard)) == 1


def test_limits_hold_for_withheld_rows_too_but_not_for_an_operator_in_other_units(space):
    rows = reports(6)
    rows.loc[:6, "value"] = 7.0  # more than the six that are not withheld
    network = forerun.table_network(space, rows, 1, operator=observe, withhold=0.5)
    assert sorted(network.checked(STATES)[0]["station"]) == sorted(rows["station"][7:])

    celsius = reports(6).eval("value = value - 273.15")
    with pytest.raises(InputError, match="physically impossible"):
        forerun.table_network(space, celsius, 1, operator=observe).checked(STATES)
    network = forerun.table_network(space, celsius, 1, operator=lambda x, rows: observe(x, rows) - 273.15)
    assert len(network.checked(STATES)[0]) == 12


def test_a_row_on_which_the_operator_fails_is_named_and_left_out_unless_many_are(space):
    def operator(rows):
        network = forerun.table_network(space, rows, 1, operator=observe)
        return network.observer("2025-03-01", "6h")(1).network.operator

    rows = reports(6)
    rows.loc[11, "lat"] = 70.0
    whole = operator(rows)
    with listening() as heard:
        values = whole(STATES)
        assert np.isnan(whole.select(np.arange(12) == 11)(STATES)).all()
    np.testing.assert_array_equal(values[:, :11], STATES[:, 24:35])
    assert np.isnan(values[:, 11]).all()
    (warning,) = warnings_in(heard)
    assert "station=S11" in warning
    with pytest.raises(InputError, match=r"observe failed.* 12 reports, such as that with .*lat=70"):
        operator(rows.assign(lat=70.0))(STATES)


def test_a_live_study_names_tables_in_other_units_and_tells_of_lost_reports(tmp_path):
    desk = LiveDesk(world(tmp_path / "world", 3), tmp_path / "work")
    (desk.folder / "lake.py").write_text(MODEL)
    (desk.folder / "lake_operator.py").write_text(OPERATOR)
    axes = {"member": np.arange(1, 5), "lat": np.arange(48.0, 55.0), "lon": np.arange(2.0, 14.0)}
    first = xr.DataArray(STATES.reshape(4, 7, 12), axes, name="t2m", attrs={"units": "K"})
    first.to_netcdf(desk.folder / "first.nc")
    observing = {"network": "table", "file": "incoming/reports-*.csv", "operator": "lake_operator.py"}
    desk.change(
        model={"kind": "python", "file": "lake.py"},
        observing=observing | {"variables": ["t2m"], "error": 1.0},
        cycle={"scheme": "etkf", "members": 4, "initial": "first.nc"},
    )
    for hours in (3, 6, 9, 12):
        reports(hours).to_csv(desk.folder / table(hours), index=False)
    desk.source = desk.folder
    desk.edit(12, lambda rows: rows.eval("value = value - 273.15"), name="correction")
    desk.edit(9, lambda rows: rows.eval("value = value - 273.15"))
    desk.run()
    assert {each["file"] for each in desk.account["rejected"]} == {
        table(9),
        "incoming/reports-correction.csv",
    }
    assert desk.account["analysis"]["t2m"]["assimilated"] == 12
    assert not desk.account["suspect_stations"]

    rows = reports(15).assign(value=[-999] * 7 + [283] * 5)
    rows.loc[11, "lat"] = 70.0
    pd.concat([rows, reports(18), reports(18).assign(variable="rh")]).to_csv(
        desk.folder / table(18), index=False
    )
    desk.run()
    assert desk.account["analysis"]["t2m"] == {"assimilated": 16, "rejected": 0, "withheld": 0, "missing": 8}
    assert "rh: left out 12 rows" in str(desk.account["notes"])
    assert "station=S11" in str(desk.status(19))
    assert "rejected or absent" not in str(desk.status(19))

    reports(24).assign(value=[320] * 9 + [283] * 3).to_csv(desk.folder / table(24), index=False)
    desk.run()
    assert "3 reports of t2m, where 12 were expected" in str(desk.status(25))


def test_the_usual_number_of_reports_is_that_of_the_hours_that_a_cycle_has():
    earlier = [(time, lag, "t2m") for time in (6, 12, 18, 24) for lag in (3, 3, 0)]
    rows = pd.DataFrame([*earlier, (24, 3, "pass"), (30, 3, "wind")], columns=["used_at", "lag", "variable"])
    counts = counts_by_cycle(rows.assign(kind="usable"), range(30, 31), 6)
    assert {each["variable"]: each["usual"] for each in counts} == {"t2m": 2, "pass": 0, "wind": 0}
