import pytest
from studies import RING, run_here, scores, write_study

from forerun.engine.study import read_study
from forerun.errors import SettingsError


def ring(folder, source=RING, **changes):
    (folder / "ring.py").write_text(source)
    return {
        "days": 10,
        "interval": "6h",
        "model": {"kind": "python", "file": str(folder / "ring.py")},
        "nature": {"spin_up": "10d"},
        "climatology": {"samples": 20},
        "observing": {"network": "regular", "error": 0.5},
        "cycle": {"scheme": "letkf", "members": 8, "localization_radius": "6points", "inflation": 1.1},
        **changes,
    }


def test_a_model_without_an_adjoint_gets_the_update_and_mos(tmp_path):
    values = ring(
        tmp_path,
        training_days=60,
        days_per_job=60,
        forecast_model={"parameters": {"forcing": 10}},
        forecast={"leads": ["6h", "12h"]},
        update={
            "after": "6h",
            "methods": {"updated": {"localization_radius": "6points", "model_error": True}},
        },
        mos={"methods": {"mos": {"kind": "regression", "lags": 0}}},
        verification={"burn_in": "2d"},
    )
    table = scores(run_here(tmp_path, values, page=True)).xs((6, "mse"), level=["lead_hours", "metric"])
    assert set(table["variable"]) == {"height"}
    errors = table["value"]["standard"]
    assert errors["updated"] < errors["no_update"]
    assert errors["mos"] < errors["raw"]


@pytest.mark.parametrize(
    ("source", "changes", "message"),
    [
        (RING.replace("forerun.Ring(12)", "None"), {}, "localization_radius: .* this model has no geometry"),
        (
            RING,
            {"cycle": {"scheme": "4dvar", "static": {"kind": "climatological"}}},
            "needs the model's adjoint",
        ),
        (RING, {"forecast_model": {"parameters": {"forcng": 1}}}, "unexpected keyword argument 'forcng'"),
        (RING.replace("def step", "def advance"), {}, "does not define step"),
        (RING + "1 / 0", {}, r"ring\.py, line 10: ZeroDivisionError"),
        (RING + "def (", {}, r"ring\.py, line 10: SyntaxError"),
        (RING, {"model": {"kind": "python", "file": "absent.py"}}, r"model\.file: absent\.py: No such file"),
    ],
)
def test_faults_are_found_before_any_job(tmp_path, source, changes, message):
    with pytest.raises(SettingsError, match=message):
        read_study(write_study(tmp_path, ring(tmp_path, source, **changes)))
