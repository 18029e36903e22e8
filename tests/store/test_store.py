import json

import numpy as np
import pytest
import xarray as xr

import forerun
from forerun.errors import InputError, StoreError
from forerun.store.blocks import Days, Series
from forerun.store.zarr_files import open_store, write_store

DATA = xr.Dataset({"a": (("station", "x"), np.arange(6.0).reshape(2, 3))}, {"station": ["007", "Zürich"]})


@pytest.fixture
def store(tmp_path):
    write_store(tmp_path / "a.zarr", DATA, settings={"k": 1}, seed=3)
    return tmp_path / "a.zarr"


def test_a_store_keeps_its_values_and_says_how_it_was_made(store):
    (store / ".snakemake_timestamp").touch()
    opened = open_store(store)
    assert opened["a"].to_numpy().tolist() == DATA["a"].to_numpy().tolist()
    assert opened["station"].to_numpy().tolist() == ["007", "Zürich"]
    assert json.loads(opened.attrs["forerun_settings"]) == {"k": 1}
    assert (opened.attrs["forerun_seed"], opened.attrs["forerun_version"]) == (3, forerun.__version__)
    assert json.loads((store / "zarr.json").read_text())["zarr_format"] == 3


@pytest.mark.parametrize(
    "damage",
    [
        lambda chunk: chunk.unlink(),
        lambda chunk: chunk.write_bytes(chunk.read_bytes()[:-3]),
        lambda chunk: chunk.write_bytes(chunk.read_bytes()[::-1]),
    ],
)
def test_a_damaged_chunk_is_found(store, damage):
    damage(store / "a/c/0/0")
    with pytest.raises(StoreError, match=r"a\.zarr is damaged.*Delete it"):
        open_store(store)


def test_a_newer_format_is_refused(store):
    record = store / "zarr.json"
    record.write_text(record.read_text().replace('"forerun_format": 1', '"forerun_format": 99'))
    with pytest.raises(StoreError, match=r"format 99.*Upgrade"):
        open_store(store)


def test_a_failed_write_leaves_the_earlier_store(store):
    with pytest.raises(TypeError):
        write_store(store, DATA + 1, settings={"not JSON": object()})
    assert open_store(store)["a"][0, 0] == 0
    assert [path.name for path in store.parent.iterdir()] == ["a.zarr"]


def test_a_folder_of_other_files_is_not_replaced(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(StoreError, match="not a store"):
        write_store(tmp_path, DATA, settings={})
    assert (tmp_path / "notes.txt").exists()


def test_blocks_lie_on_a_fixed_grid():
    series = Series("cycle/a", -8, 16, 7)
    assert list(series.blocks()) == [(-8, -7), (-6, 0), (1, 7), (8, 14), (15, 16)]
    assert list(series.covering(7, 8).blocks()) == [(1, 7), (8, 14)]
    assert not list(series.covering(20, 30).blocks())
    assert list(Days(2, 3).times(43200)) == [129600, 172800, 216000, 259200]


def test_a_workspace_never_overwrites_a_users_file(tmp_path):
    assert tmp_path / "Snakefile" in forerun.init_workspace(tmp_path)
    assert forerun.init_workspace(tmp_path) == []
    (tmp_path / "config/config.yaml").write_text("studies: [mine]")
    with pytest.raises(InputError, match=r"config\.yaml would be overwritten"):
        forerun.init_workspace(tmp_path)
