"""A workspace as the first release wrote it."""

import shutil

from studies import ROOT, assert_same_bits, jobs, ring, run_here, snakemake, write_study


def test_its_rules_run_a_study_and_a_day_and_notice_a_change(tmp_path):
    folder = shutil.copytree(ROOT / "tests/release1", tmp_path / "old")
    values = ring(days=3, training_days=0, forecast=None, update=None)
    write_study(folder, values)
    (folder / "config/config.yaml").write_text("studies: [tiny]\n")
    output = snakemake(folder, "all", "results/tiny/days/2.zarr", cores=2)
    assert {"cycle", "rerun_day", "report"} < set(jobs(output))
    assert_same_bits(folder / "results/tiny", run_here(tmp_path / "new", values))
    assert "standard/cycle: equals" in (folder / "results/tiny/logs/rerun_day/2.log").read_text()
    write_study(folder, values | {"verification": {"burn_in": "1d"}})
    assert set(jobs(snakemake(folder, "-n"))) == {"verify", "manifest", "summarize", "report"}
