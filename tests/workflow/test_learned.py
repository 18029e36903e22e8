"""The methods of a simulated study that learn on its training days."""

import pytest
import xarray as xr
from studies import assert_same_bits, rerun_day, ring, run_here, scores, tiny, write_study

from forerun.engine.study import plan_study, read_study
from forerun.errors import SettingsError
from forerun.store.blocks import Series


def learning(**changes):
    """A forecast model with the wrong forcing, which MOS can mend."""
    values = {
        "days": 30,
        "days_per_job": 30,
        "training_days": 20,
        "forecast_model": {"forcing": 4},
        "observing": {"error": 0.2},
        "cycle": {"scheme": "etkf", "members": 12, "inflation": 2.0},
        "analysis": {"leads": ["0h", "6h"], "methods": {"rerun": {}, "rerun_mos": {"mos": True}}},
        "update": {"learned": {"mos": {"terms": 0}, "learned": {"terms": 1}}},
        "verification": {"burn_in": "2d"},
    }
    return ring(**values | changes)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return run_here(tmp_path_factory.mktemp("learned"), learning(), page=True)


def test_mos_helps_both_routes_and_the_update_adds_to_it(root):
    mse = scores(root)["value"].xs(("standard", 6, "mse"), level=[0, 2, 3])
    assert mse["learned"] < 0.8 * mse["mos"] < 0.8**2 * mse["no_update"]
    assert mse["rerun_mos"] < 0.9 * mse["rerun"]


def test_blocks_and_the_rerun_of_a_day_change_no_bit(root, tmp_path):
    assert_same_bits(root, run_here(tmp_path, learning(days_per_job=13)))
    rerun_day(root, 17)
    day = xr.open_datatree(root / "days/17.zarr", engine="zarr")["standard"]
    assert day["preemptive_update"].attrs["equals_original"] == day["analysis"].attrs["equals_original"] == 1


def test_learning_reads_nothing_of_the_scored_days(tmp_path):
    jobs = plan_study(read_study(write_study(tmp_path, learning(days_per_job=5)))).jobs
    sources = [jobs[f"{step}/standard"].inputs.values() for step in ("learn_update", "learn_rerun")]
    assert all(isinstance(each, Series) and each.last <= 0 for step in sources for each in step)
    assert all(len(step) == 3 for step in sources)


def test_the_taper_may_follow_the_barotropic_wind(tmp_path):
    update = {"learned": {"learned": {"terms": 1}}}
    values = tiny(training_days=20, days=10, days_per_job=30, update=update, analysis=None, comparisons=[])
    del values["report"]
    values["verification"]["methods"] = ["no_update", "learned"]
    mse = scores(run_here(tmp_path, values))["value"].xs(("standard", 24, "mse"), level=[0, 2, 3])
    assert mse["learned"] < mse["no_update"]


def test_too_few_training_days_are_refused_before_any_job(tmp_path):
    with pytest.raises(SettingsError, match=r"training_days.*too few"):
        read_study(write_study(tmp_path, learning(training_days=3)))
