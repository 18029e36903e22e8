"""A simulated study through Snakemake."""

import shutil

import pytest
import xarray as xr
from studies import assert_same_bits, jobs, run_here, scores, snakemake, tiny, workspace, write_study

import forerun

SUMMARY = {"manifest": 1, "summarize": 1, "report": 1}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = workspace(tmp_path_factory.mktemp("runs") / "prévision d'été", tiny())
    (folder / "console.txt").write_text(snakemake(folder, cores=2))
    return folder


@pytest.fixture
def folder(finished):
    """The finished workspace, whose study file is put back afterwards."""
    yield finished
    write_study(finished, tiny())


def test_the_nine_forecasts_are_scored_on_the_same_days(finished):
    table = scores(finished / "results/tiny").xs((24, "mse"), level=["lead_hours", "metric"]).loc["standard"]
    published = {value["method"] for value in tiny()["report"]["published"]}
    assert len(published) == 9
    assert set(table.loc[list(published), "n"]) == {7}
    assert set(table["variable"]) == {"vorticity"}
    assert (finished / "results/tiny/report.html").read_text().count("data:image/png") >= 4


def test_the_console_has_the_finding_and_the_reports_path_and_little_else(finished):
    lines = (finished / "console.txt").read_text().splitlines()
    assert len(lines) <= 30
    assert lines[-1].strip() == "results/tiny/report.html"
    assert any("Without running the model, the best update" in line for line in lines)


def test_every_job_has_a_log_and_a_benchmark_and_opens_in_xarray(finished):
    root = finished / "results/tiny"
    stores = [path for path in root.rglob("*.zarr") if path.parent.name != "days"]
    assert len(stores) > 15
    for path in stores:
        stem = path.relative_to(root).with_suffix("")
        assert (root / f"logs/{stem}.log").exists()
        assert (root / f"benchmarks/{stem}.tsv").exists()
        assert xr.open_zarr(path).attrs["forerun_format"] == 1  # a warning would fail the test


def test_a_second_run_does_nothing(folder):
    write_study(folder, tiny())  # newer, with the same settings
    assert "Nothing to be done" in snakemake(folder)


def test_block_size_and_cores_change_no_bit(finished, tmp_path):
    """Blocks of 7 days on two cores, against single days, one after another."""
    assert_same_bits(finished / "results/tiny", run_here(tmp_path, tiny(days_per_job=1)))


def test_one_day_is_one_job_and_equals_the_original(finished):
    assert jobs(snakemake(finished, "results/tiny/days/5.zarr")) == {"rerun_day": 1}
    day = xr.open_datatree(finished / "results/tiny/days/5.zarr", engine="zarr")["standard"]
    study = forerun.open_study(finished / "results/tiny")["standard"]
    steps = {
        "nature_run",
        "simulate_observations",
        "cycle",
        "ensemble_forecast",
        "analysis",
        "preemptive_update",
    }
    assert steps <= set(day.children)
    for step in steps:
        remade = day[step].to_dataset()
        times = {name: remade[name] for name in ("time", "member_time", "init") if name in remade.dims}
        assert {len(time) for time in times.values()} == {1}
        xr.testing.assert_equal(remade, study[step].to_dataset().sel(times))
    assert str(day["cycle"]["time"].values[0]).startswith("2000-01-06")


def test_added_days_rerun_only_the_last_block(folder):
    write_study(folder, tiny(days=10))
    last = [
        "nature_run",
        "simulate_observations",
        "cycle",
        "ensemble_forecast",
        "analysis",
        "preemptive_update",
    ]
    assert jobs(snakemake(folder, "-n")) == {
        **dict.fromkeys(last, 1),
        "verify": 1,
        "time_routes": 1,
        **SUMMARY,
    }


def test_the_updates_settings_rerun_only_the_update(folder):
    write_study(folder, tiny(update={"methods": {"preemptive_localized": {"target_radius": "1600km"}}}))
    assert jobs(snakemake(folder, "-n")) == {"preemptive_update": 2, "verify": 1, "time_routes": 1, **SUMMARY}


def test_a_deleted_store_is_remade_alone(folder):
    store = "results/tiny/ensemble_forecast/standard/day0001-0007.zarr"
    digest = xr.open_zarr(folder / store).attrs["forerun_digest"]
    shutil.rmtree(folder / store)
    planned = jobs(snakemake(folder, "-n"))
    assert planned["ensemble_forecast"] == 1
    assert not {"nature_run", "simulate_observations", "cycle", "analysis"} & set(planned)
    assert jobs(snakemake(folder, store)) == {"ensemble_forecast": 1}
    assert xr.open_zarr(folder / store).attrs["forerun_digest"] == digest
    assert "Nothing to be done" in snakemake(folder, "-n")


@pytest.mark.parametrize("target", [[], ["results/tiny/report.html"]])
def test_a_bad_setting_stops_before_any_job(tmp_path, target):
    output = snakemake(workspace(tmp_path, tiny(cycle={"membres": 8})), *target, succeeds=False)
    assert "config/studies/tiny.yaml, line" in output
    assert "cycle.membres: unknown key. Did you mean 'members'?" in output
    assert "Traceback" not in output
    assert not (tmp_path / "results").exists()


def test_a_blow_up_names_the_day_and_leaves_no_store(tmp_path):
    values = tiny(model={"time_step": "24h"}, nature={"spin_up": "0h"}, training_days=7)
    target = "results/tiny/nature_run/standard/before0007-0001.zarr"
    output = snakemake(workspace(tmp_path, values), target, succeeds=False)
    assert "on day -" in output
    assert "time step (24h) too long" in output
    assert "Its log is results/tiny/logs/nature_run/standard/before0007-0001.log" in output
    assert '"settings"' not in output
    assert "Traceback" not in output
    assert not list((tmp_path / target).parent.glob("*before0007*"))
