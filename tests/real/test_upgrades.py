"""An upgrade of the forecasts' model: declared, and noticed."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from archives import archive, command, errors

import forerun
from forerun.mos.ensemble.upgrades import sudden_change
from forerun.progress import listening, warnings_in
from forerun.real.train import train_mos

HOURS = np.array([0.0, 6.0, 12.0])
CHANGE = "2021-08-10"  # the start of day 40
STEADY, TABLE = archive(0, starts=50, hours=[0, 6, 12], stations=8, members=8, bias=1)
UPGRADED = STEADY.copy(deep=True)
UPGRADED["t2m"].values[40:] += 3
# One day's mean error has a deviation of about 0.55, so that of eight days has 0.2.
CHANCE = 0.6


def late_bias(forecasts):
    return errors(forecasts, TABLE)[0][42:].mean()


@pytest.fixture(scope="module")
def trained():
    return forerun.train(UPGRADED, TABLE, until="2021-08-09T23:00")


def test_training_takes_the_bias_of_the_newest_version():
    with listening() as heard:
        untold = train_mos(UPGRADED, TABLE)
    assert f"since {CHANGE}" in warnings_in(heard)[0]
    with listening() as heard:
        told = train_mos(UPGRADED, TABLE, model_changed=CHANGE)
    assert warnings_in(heard) == []
    assert abs(late_bias(forerun.calibrate(UPGRADED, told))) < CHANCE
    assert late_bias(forerun.calibrate(UPGRADED, untold)) > 2 * CHANCE


def test_mos_that_keeps_learning_follows_a_declared_change_at_once(trained):
    with listening() as heard:
        untold = forerun.calibrate(UPGRADED, trained, TABLE)
    (warning,) = warnings_in(heard)
    assert f"since {CHANGE}" in warning
    assert "higher" in warning
    told = forerun.calibrate(UPGRADED, trained, TABLE, model_changed=[CHANGE])
    # What is left of the jump on the next three days, beside the same weather without it.
    steady = forerun.calibrate(STEADY, trained, TABLE)
    left_told, left_untold = (float((each - steady)["t2m"][41:44].mean()) for each in (told, untold))
    assert abs(left_told) < left_untold / 2
    xr.testing.assert_equal(told.isel(init=slice(40)), untold.isel(init=slice(40)))


def test_an_update_learns_nothing_from_an_earlier_version(trained):
    options = {"trained": trained, "after": "0h", "model_changed": CHANGE}
    today = UPGRADED.isel(init=[42])
    with listening() as heard:
        of_all = forerun.update(today, TABLE, past=UPGRADED, **options)
    assert any("from before the model changed" in each for each in warnings_in(heard))
    of_new = forerun.update(today, TABLE, past=UPGRADED.isel(init=[40, 41]), **options)
    xr.testing.assert_allclose(of_all, of_new)


def test_a_change_needs_a_time(tmp_path):
    UPGRADED.to_netcdf(tmp_path / "f.nc")
    TABLE.to_csv(tmp_path / "o.csv", index=False)
    with pytest.raises(forerun.ForerunError, match="--model-changed: 'soon' is not a time"):
        command(
            "train", tmp_path / "f.nc", tmp_path / "o.csv", "-o", tmp_path / "t.nc", "--model-changed", "soon"
        )


def test_spells_of_weather_and_a_broken_sensor_are_no_change(generator):
    starts = STEADY["init"].to_numpy()
    alarms = 0
    for _ in range(100):
        spells = np.zeros(len(starts))
        for day in range(1, len(starts)):
            spells[day] = 0.6 * spells[day - 1] + generator.normal()
        values = spells[:, None, None] + generator.normal(size=(len(starts), 3, 5))
        values[-7:, :, 0] += 15
        alarms += sudden_change(values, starts, HOURS) is not None
    assert alarms <= 3


@pytest.mark.parametrize("sample", ["gefs", "lasvegas", "magdeburg", "uwme"])
def test_false_alarms_are_rare_on_real_data(samples, sample):
    """Look on up to 60 evenly spaced days, with the errors as they are and with a jump in the last week."""
    array = forerun.read_forecasts(samples / sample / "forecasts.nc")["t2m"]
    table = pd.read_csv(samples / sample / "observations.csv", dtype={"station": str})
    column = next(name for name in table if name.startswith("t2m"))
    times = pd.to_datetime(table["time"], utc=True).dt.tz_localize(None)
    wide = table.assign(time=times, station=table.get("station", "")).pivot_table(
        index="time", columns="station", values=column
    )
    wide = wide.reindex(columns=array["station"].to_numpy().astype(str)) if array.ndim > 3 else wide
    valid = (array["init"] + array["lead"]).to_numpy()
    mean = array.mean("member").to_numpy().reshape(*valid.shape, -1)
    values = wide.reindex(valid.ravel()).to_numpy().reshape(mean.shape) - mean
    starts = array["init"].to_numpy()
    hours = array["lead"].to_numpy() / np.timedelta64(1, "h")
    days = starts.astype("datetime64[D]")
    looks = np.unique(days)[20:]
    looks = looks[:: -(-len(looks) // 60)]
    alarms = noticed = 0
    for day in looks:
        known = days <= day
        jump = 5.0 * (days[known] > day - 7)[:, None, None]
        alarms += sudden_change(values[known], starts[known], hours) is not None
        noticed += sudden_change(values[known] + jump, starts[known], hours) is not None
    print(sample, len(looks), alarms, noticed)
    assert alarms <= 0.05 * len(looks)
    assert noticed >= 0.5 * len(looks)
