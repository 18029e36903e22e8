"""Our stores, as other programs read them and save them again."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from archives import ensemble
from hypothesis import given, settings
from hypothesis import strategies as st

from forerun import ForerunError, read_forecasts, write_forecasts
from forerun.store.json_text import parse_record, plain_json, record_json
from forerun.store.zarr_files import check_store

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")


def strictly(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


@pytest.fixture
def own(tmp_path):
    forecasts = ensemble(np.ones((2, 2, 2)), [0, 6])
    forecasts["gaps"] = forecasts["t2m"] * np.nan
    forecasts["t2m"].attrs |= {"limits": np.float32([-np.inf, np.inf]), "about": {"worst": np.nan}}
    forecasts["gaps"].attrs = {"missing_value": np.nan, "valid_max": np.inf}
    forecasts.attrs["record"] = np.float32("inf")
    write_forecasts(tmp_path / "own.zarr", forecasts, settings={"bound": np.inf})
    return tmp_path / "own.zarr"


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.isel(lead=[0]),
        lambda data: data.isel(init=0),
        lambda data: data.assign_coords(model="ours"),
        lambda data: data.assign_coords(member=["a", "b"]),
    ],
)
@pytest.mark.parametrize("consolidated", [True, False])
def test_a_store_saved_again_is_whole(own, change, consolidated):
    changed = change(xr.open_zarr(own))
    changed.to_zarr(own.with_name("again.zarr"), consolidated=consolidated)
    found = read_forecasts(own.with_name("again.zarr"))
    assert found["t2m"].sum() == changed["t2m"].size
    assert found["gaps"].isnull().all()
    with pytest.raises(ForerunError, match="saved again by another program"):
        check_store(own.with_name("again.zarr"))


def test_a_lost_chunk_is_damage_also_after_a_variable_was_added(own):
    xr.Dataset({"note": ("n", [1, 2])}).assign_attrs(xr.open_zarr(own).attrs).to_zarr(own, mode="a")
    assert read_forecasts(own)["t2m"].sum() == 8
    shutil.rmtree(own / "t2m/c")
    with pytest.raises(ForerunError, match="damaged"):
        read_forecasts(own)


def test_all_of_a_store_is_json(own):
    records = {file.parent.name: strictly(file.read_text()) for file in own.rglob("zarr.json")}
    assert records["t2m"]["attributes"]["limits"] == ["-Infinity", "Infinity"]
    assert strictly(records["t2m"]["attributes"]["about"]) == {"worst": "NaN"}
    assert strictly(records["own.zarr"]["attributes"]["forerun_settings"]) == {"bound": "Infinity"}


leaves = st.floats() | st.integers() | st.none() | st.sampled_from(["NaN", "Infinity", "a"])
nested = st.recursive(
    leaves, lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from("abc"), inner), max_leaves=8
)


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(nested)
def test_a_record_is_json_and_comes_back(value):
    strictly(plain_json(value))
    strictly(record_json(value))
    assert repr(parse_record(record_json(value))) == repr(value)
    assert repr(parse_record(json.dumps(value))) == repr(value)  # as earlier releases wrote it
