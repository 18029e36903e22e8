"""Faults: nothing is lost, and nothing is silently wrong."""

import errno
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from studies import ROOT, ring, run_here, shipped, snakemake, workspace, write_study
from typer.testing import CliRunner

import forerun
from forerun.cli import app
from forerun.engine.study import plan_study, read_study
from forerun.errors import InputError, StoreError
from forerun.formats.tables.writing import write_table
from forerun.store import atomic
from forerun.store.zarr_files import open_store, write_store

TITLE = "<script>alert(1)</script> & $x^2$"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return run_here(tmp_path_factory.mktemp("faults"), ring(report={"title": TITLE}), page=True)


@pytest.fixture
def root(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def test_check_names_each_damaged_or_missing_store(root):
    assert CliRunner().invoke(app, ["check", str(root)]).exit_code == 0
    next((root / "cycle/standard/day0001-0004.zarr/analysis/c").rglob("0/0")).unlink()
    shutil.rmtree(root / "climatology/standard.zarr")
    first, second = sorted((root / "simulate_observations/standard").glob("*.zarr"))
    shutil.rmtree(second)
    shutil.copytree(first, second)
    result = CliRunner().invoke(app, ["check", str(root)])
    assert result.exit_code == 1
    assert "day0001-0004.zarr is damaged" in result.output
    assert "climatology/standard.zarr does not exist" in result.output
    assert "day0005-0008.zarr is not the store that" in result.output
    assert sum(map(bool, forerun.check_study(root).values())) == 3


def test_a_job_and_open_study_refuse_a_truncated_chunk(root, tmp_path):
    chunk = root / "cycle/standard/day0001-0004.zarr/restart/states/c/0/0"
    chunk.write_bytes(chunk.read_bytes()[:20])
    job = plan_study(read_study(write_study(tmp_path, ring())), root).jobs["cycle/standard/day0005-0008"]
    for read in (job.write, lambda: forerun.open_study(root)):
        with pytest.raises(StoreError, match=r"day0001-0004\.zarr is damaged.*Delete it"):
            read()


@pytest.mark.parametrize(
    ("owner", "name", "code", "message"),
    [
        (Path, "write_bytes", errno.ENOSPC, "No space left"),
        (atomic, "mkdtemp", errno.EROFS, "Read-only file system"),
    ],
)
def test_a_full_disk_or_a_read_only_folder_leaves_the_earlier_store(
    tmp_path, monkeypatch, owner, name, code, message
):
    def fail(*arguments, **options):
        raise OSError(code, message)

    write_store(tmp_path / "a.zarr", xr.Dataset({"a": 1}), settings={})
    monkeypatch.setattr(owner, name, fail)
    with pytest.raises(StoreError, match=rf"a\.zarr could not be written: {message}.*writable.*room"):
        write_store(tmp_path / "a.zarr", xr.Dataset({"a": 2}), settings={})
    assert open_store(tmp_path / "a.zarr")["a"] == 1
    assert len(list(tmp_path.iterdir())) == 1


def test_users_text_stays_text(finished, tmp_path):
    page = (finished / "report.html").read_text("utf-8")
    assert "<script>" not in page
    assert "&lt;script&gt;alert(1)&lt;/script&gt; &amp; $x^2$" in page
    write_table(tmp_path / "a.csv", pd.DataFrame({"name": ["=1+1", "@A1", "plain"], "value": [-1.5, 0, 2]}))
    assert (tmp_path / "a.csv").read_text().split() == ["name,value", "'=1+1,-1.5", "'@A1,0", "plain,2"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"experiments": [{"name": "../up"}]}, "is not a name"),
        ({"experiments": [{"name": "a; touch b"}]}, "is not a name"),
        ({"experiments": [{"name": "a"}, {"name": "a.seed2"}], "replicates": 2}, "is kept for a run"),
        ({"days": 10**9}, "less than or equal to 90000"),
        ({"days": 90_000, "days_per_job": 1}, "a study may have 100000 jobs"),
        ({"days": 90_000, "days_per_job": 90_000, "model": {"size": 100_000}}, r"would need about \d+ GB"),
    ],
)
def test_names_and_sizes_past_the_limits_are_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        plan_study(read_study(write_study(tmp_path, ring(**changes))))


def test_resources_follow_a_jobs_size(tmp_path):
    experiments = [
        {"name": "light", "observing": {"layout": "low"}},
        {"name": "dense", "observing": {"layout": "high"}},
        {"name": "large", "model": {"columns": 128, "rows": 65}, "cycle": {"members": 100}},
    ]
    jobs = plan_study(
        read_study(write_study(tmp_path, shipped("hybrid", experiments=experiments, comparisons=[])))
    ).jobs
    light, dense, large = (jobs[f"cycle/{each['name']}/day0001-0090"].resources for each in experiments)
    assert dense.memory_mb > light.memory_mb + 1000
    assert dense.minutes > light.minutes
    assert large.threads > light.threads == 1
    # It holds a batch at a time, and not the 11 GB of a block's members.
    assert 1000 < jobs["verify/large"].resources.memory_mb < 5000


def test_snakemakes_linter_finds_nothing(tmp_path):
    assert "good condition" in snakemake(workspace(tmp_path, ring()), "--lint")


def test_the_generated_reference_is_current_and_its_schemas_take_every_shipped_study(tmp_path):
    import jsonschema

    from forerun.engine.document import Document

    subprocess.run([sys.executable, ROOT / "docs/reference.py"], cwd=tmp_path, check=True)
    files = {path.relative_to(tmp_path).as_posix(): path.read_text("utf-8") for path in tmp_path.rglob("*.*")}
    assert {"docs/settings/cycle.md", "docs/python.md", "workflow/schemas/real.schema.json"} < set(files)
    for path, text in files.items():
        assert (ROOT / path).read_text("utf-8") == text, "run: make reference"
    for path in (*ROOT.glob("config/studies/*.yaml"), ROOT / "examples/live/config/studies/live.yaml"):
        values = Document.read(path).values
        kind = "real" if "forecasts" in values else "live" if values["days"] == "latest" else "simulated"
        schema = json.loads(files[f"workflow/schemas/{kind}.schema.json"])
        jsonschema.validate(values, schema)
        assert not jsonschema.Draft202012Validator(schema).is_valid({**values, "dyas": 3})
