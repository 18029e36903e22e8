"""A frozen writer of format 1. Never change it: later releases must open what it writes.

It imports nothing of Forerun, so that a change to the product cannot follow it here.
"""

import hashlib
import json

import numpy as np
from numcodecs import Blosc

SETTINGS = {
    "kind": "simulated",
    "days": 4,
    "days_per_job": 2,
    "seed": 1,
    "experiments": [
        {
            "name": "standard",
            "interval": "24h",
            "model": {"kind": "lorenz96", "size": 4},
            "forecast_model": {"kind": "lorenz96", "size": 4},
            "observing": {"network": "regular", "error": 1.0},
            "cycle": {"scheme": "etkf", "members": 3},
            "verification": {"metrics": ["mse"]},
        }
    ],
}
TRUTH = np.arange(16, dtype="float32").reshape(4, 4)
SQUARED_ERRORS = np.array([[1.0], [2.0], [3.0], [6.0]])
DAYS = {"units": "days since 2000-01-01 00:00:00", "calendar": "proleptic_gregorian"}
GROUP = {"attributes": {}, "zarr_format": 3, "node_type": "group"}


def write_array(folder, dimensions, values, attributes):
    values = np.asarray(values)
    blosc = {"typesize": values.itemsize, "cname": "lz4", "clevel": 5, "shuffle": "shuffle", "blocksize": 0}
    metadata = {
        "shape": values.shape,
        "data_type": values.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": values.shape}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": "NaN" if values.dtype.kind == "f" else 0,
        "codecs": [
            {"name": "bytes", "configuration": {"endian": "little"}},
            {"name": "blosc", "configuration": blosc},
        ],
        "attributes": attributes,
        "dimension_names": dimensions,
        "zarr_format": 3,
        "node_type": "array",
    }
    chunk = folder.joinpath("c", *"0" * values.ndim)
    chunk.parent.mkdir(parents=True)
    chunk.write_bytes(Blosc("lz4").encode(values.tobytes()))
    (folder / "zarr.json").write_text(json.dumps(metadata))
    return metadata


def write_store(path, arrays):
    """Write ``{path: (dimensions, values, attributes)}`` as a store, and return its digest."""
    members = {name: write_array(path / name, *array) for name, array in arrays.items()}
    for group in {name[:end] for name in arrays for end, letter in enumerate(name) if letter == "/"}:
        (path / group / "zarr.json").write_text(json.dumps(GROUP))
        members[group] = GROUP
    files, digest = sorted(file for file in path.rglob("*") if file.is_file()), hashlib.sha256()
    for file in files:
        digest.update(file.relative_to(path).as_posix().encode() + b"\0" + file.read_bytes())
    attributes = {
        "Conventions": "CF-1.11",
        "forerun_format": 1,
        "forerun_version": "0.1.0",
        "forerun_source_digest": "0" * 64,
        "forerun_settings": "{}",
        "forerun_seed": 1,
        "forerun_digest": digest.hexdigest(),
        "forerun_bytes": sum(file.stat().st_size for file in files),
    }
    inline = {"kind": "inline", "must_understand": False, "metadata": dict(sorted(members.items()))}
    (path / "zarr.json").write_text(
        json.dumps({**GROUP, "attributes": attributes, "consolidated_metadata": inline})
    )
    return digest.hexdigest()


def write_study(root):
    """Write a study of four days: its manifest, a series of two blocks, and the statistics of one method."""
    stores = {
        f"nature_run/standard/day{first:04d}-{first + 1:04d}": {
            "time": (["time"], [first, first + 1], DAYS),
            "x": (["x"], np.arange(4.0), {"units": "1"}),
            "state": (["time", "x"], TRUTH[first - 1 : first + 1], {"units": "1"}),
            "restart/state": (["element"], TRUTH[first].astype(float), {}),
        }
        for first in (1, 3)
    }
    statistics = {"n": np.ones((4, 1)), "places": np.full((4, 1), 4.0), "squared_error": SQUARED_ERRORS}
    statistics["error"] = np.zeros((4, 1))
    stores["verify/standard"] = {
        "ensemble_mean/state/init": (["init"], [1, 2, 3, 4], DAYS),
        "ensemble_mean/state/lead": (["lead"], [0], {"units": "days", "dtype": "timedelta64[ns]"}),
        **{f"ensemble_mean/state/{name}": (["init", "lead"], each, {}) for name, each in statistics.items()},
    }
    for stem, arrays in stores.items():
        digest = write_store(root / f"{stem}.zarr", arrays)
        (root / f"{stem}.digest").write_text(f"{digest}\n{'0' * 64}\n")
    manifest = {
        "format": 1,
        "version": "0.1.0",
        "settings": SETTINGS,
        "experiments": {"standard": ["standard"]},
        "runs": {"standard": {"nature_run": ["nature_run/standard", 1, 4, 2], "verify": "verify/standard"}},
    }
    (root / "study.json").write_text(json.dumps(manifest))


def write_forecasts(path):
    """Write one start with two leads and three members, at no place."""
    write_store(
        path,
        {
            "init": (["init"], [0], DAYS),
            "lead": (["lead"], [24, 48], {"units": "hours", "dtype": "timedelta64[ns]"}),
            "member": (["member"], [1, 2, 3], {}),
            "t2m": (["init", "lead", "member"], [[[279.0, 280, 281], [289, 290, 291]]], {"units": "K"}),
        },
    )


def write_trained(path):
    """Write an update in which half of an error at 24 h is left at 48 h."""
    recipe = {
        "radius": 1.0,
        "time_radius": 96.0,
        "ensemble_weight": 0.0,
        "observation_variance": 1.0,
        "detail": 0.0,
        "widening": 1.0,
        "advection": 0.0,
    }
    record = {
        "variable": "t2m",
        "part": "update",
        "units": "K",
        "terms": [[1.0, recipe]],
        "spread_exponent": 1.0,
    }
    errors = [[[1.0, 0.5], [0.5, 1.0]]]
    arrays = {
        "hours": [24.0, 48.0],
        "radii": [0.0],
        "pooled": errors,
        "detailed": errors,
        "gaps": [0.0, 24.0, 48.0],
        "damping": [1.0, 1.0, 0.0],
    }
    stored = {"t2m_update": ([], np.int8(1), {"record": json.dumps(record)})}
    for name, values in arrays.items():
        axes = [f"t2m_update_{name}_axis{axis}" for axis in range(np.ndim(values))]
        stored[f"t2m_update_{name}"] = (axes, values, {})
    write_store(path, stored)
