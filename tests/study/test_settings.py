import pytest
from studies import ROOT, shipped, tiny, write_study

from forerun.engine.study import plan_study, read_study, restore_study
from forerun.errors import SettingsError

PREEMPTIVE = (ROOT / "config/studies/preemptive.yaml").read_text("utf-8")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("days: 300", "dyas: 300", "dyas: unknown key. Did you mean 'days'?"),
        ("  members: 64", "  members: 1", "cycle.members: should be greater than or equal to 2, found 1"),
        ("  members: 64", "  members: true", "cycle.members: should be a valid integer"),
        ("interval: 24h", "interval: 24", "interval: 24 is not a duration: give a number and one of"),
        ("interval: 24h", "interval: 24km", "interval: '24km' is not a duration"),
        ("  after: 24h", "  after: 48h", "update.after: forecast.leads must hold 48h and a later lead"),
        (
            "  scheme: etkf_hybrid",
            "  scheme: etkf_hybird",
            "cycle.scheme: 'etkf_hybird' is not known. Did you",
        ),
        (
            "  leads: [24h, 48h]",
            "  leads: [48h, 24h]",
            "forecast.leads: give at least one, in ascending order",
        ),
        ("enkf: {}", "enkf: {localization_radius: -5km}", "enkf.localization_radius: '-5km' is not positive"),
        ("enkf: {}", "enkf: {localization_radius: 5h}", "enkf.localization_radius: '5h' is not a distance"),
        ("enkf: {}", "enkf: {localization_radius: 5points}", "5points is in the wrong unit for this model"),
        ("enkf: {}", "enkf: {ensemble_weight: 0.5}", "enkf.ensemble_weight: below 1 it needs a 'static'"),
        ("enkf: {}", "no_update: {}", "no_update: this name is taken"),
        ("enkf: {}", "hybrid: {}", "'hybrid' is also set on line"),
        ("length: 500km", "length: 1500km", "cycle.static: at this length the function is not a covariance"),
        ("per_side: 6", "per_side: 60", "observing: per_side can be at most 16"),
        ("error: 1.4e-7", "error: 0", "observing.error: should be greater than 0"),
        ("relax_to: first_column", "points: 16", "forecast_model: its state has the shape (16, 16)"),
        ("seed: 1", "seed: '1'", "seed: expected a number, found the text '1': remove the quotes"),
        ("forecast:\n  leads: [24h, 48h]", "nature:", "nature: this section is empty"),
        ("seed: 1", "seed:\N{NO-BREAK SPACE}1", "It holds a no-break space"),
        ("training_days: 301", "training_days: 0", "training_days: for what is learned, 0 training cases"),
        (
            "days: 300",
            "days: 3",
            "days: nothing is left to score after a burn-in of 5d: give at least 6 days",
        ),
        ("reference_method: hybrid", "reference_method: hybird", "Did you mean 'hybrid'?"),
        ("  members: 64", "\tmembers: 64", "not valid YAML"),
    ],
)
def test_a_bad_setting_names_the_file_the_line_and_the_key(tmp_path, old, new, message):
    path = tmp_path / "study.yaml"
    path.write_text(PREEMPTIVE.replace(old, new, 1), "utf-8")
    with pytest.raises(SettingsError) as error:
        read_study(path)
    line = PREEMPTIVE[: PREEMPTIVE.index(old)].count("\n") + 1
    assert str(error.value).startswith(f"{path}, line {line}: ")
    assert message in str(error.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_alike(tmp_path, encoding):
    (tmp_path / "a.yaml").write_bytes(PREEMPTIVE.replace("\n", "\r\n").encode(encoding))
    assert read_study(tmp_path / "a.yaml") == read_study(ROOT / "config/studies/preemptive.yaml")


def test_numbers_are_read_as_people_mean_them(tmp_path):
    (tmp_path / "a.yaml").write_text(PREEMPTIVE.replace("1.4e-7", "1e-7").replace("days: 300", "days: 030"))
    study = read_study(tmp_path / "a.yaml")
    assert (study.days, study.experiments[0].observing.error) == (30, 1e-7)


def test_an_alias_bomb_is_refused(tmp_path):
    lines = ["a0: &a0 [x, x]", *(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]" for n in range(1, 12))]
    (tmp_path / "a.yaml").write_text("\n".join(lines))
    with pytest.raises(SettingsError, match="aliases expanded"):
        read_study(tmp_path / "a.yaml")


def test_the_shipped_study_plans_with_only_its_days_changed(tmp_path):
    plan = plan_study(read_study(write_study(tmp_path, shipped("preemptive", days=20))))
    assert "cycle/standard/day0001-0020" in plan.jobs
    assert {name for job in plan.jobs.values() for name in job.input_names()} <= set(plan.jobs)


def test_settings_survive_the_manifest(tmp_path):
    study = read_study(write_study(tmp_path, tiny()))
    assert restore_study(study.model_dump(mode="json")) == study


def test_what_is_learned_reads_no_truth_of_the_scored_days(tmp_path):
    for name, job in plan_study(read_study(write_study(tmp_path, tiny()))).jobs.items():
        truths = [
            source
            for source in job.inputs.values()
            if str(getattr(source, "folder", "")).startswith("nature")
        ]
        if job.step.label() not in ("nature_run", "simulate_observations", "verify"):
            assert all(series.last <= 0 for series in truths), name
