"""What ``train`` learns, as a dataset of plain arrays.

Each variable has some *parts*: ``mos`` and ``update`` and, where it needs them, ``target``, ``bounds`` and
``dressing``. For a variable NAME, ``NAME_mos`` holds the settings of its part ``mos`` as JSON in its
attribute ``record``, and ``NAME_mos_*`` hold the arrays.

``pack``, ``unpack`` and ``records`` know only that layout. What a part's keys mean is known to one module in
``mos`` or ``update``, which turns them into a typed record.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from forerun.errors import InputError
from forerun.formats.files.addresses import Source, as_source
from forerun.formats.files.compressed import file_kind
from forerun.formats.files.paths import naming
from forerun.formats.gridded.opening import open_arrays
from forerun.formats.gridded.writing import write_forecasts
from forerun.store.json_text import parse_record, record_json
from forerun.store.zarr_files import FORMAT_VERSION, write_store
from forerun.units.physical import known_unit

_RECORD = "record"


@dataclass(frozen=True)
class StoredPart:
    """One entry in a training's table of contents.

    Attributes:
        variable: The name of the forecast's variable.
        part: Such as ``mos`` or ``update``.
        units: The variable's units in training.
        stepwise: Whether the variable was a total since the start. Only ``mos`` records it; else None.
        source_totals: The same of each variable that a ``target`` is made from.
    """

    variable: str
    part: str
    units: str
    stepwise: bool | None = None
    source_totals: Mapping[str, bool] = field(default_factory=dict)

    def placeholder(self) -> xr.DataArray:
        """Return an empty variable of this name and these units, to unpack the part without a forecast."""
        return xr.DataArray(name=self.variable, attrs={"units": self.units})


def stored_parts(trained: xr.Dataset) -> list[StoredPart]:
    """Return what a training holds. A dataset that is no training holds nothing."""
    return [
        StoredPart(
            record["variable"],
            record["part"],
            record["units"],
            record.get("steps"),
            record.get("source_steps", {}),
        )
        for record in records(trained)
    ]


def pack(array: xr.DataArray, part: str, record: Mapping[str, Any], arrays: Mapping[str, Any]) -> xr.Dataset:
    """Return one part of a variable's training as a dataset.

    Args:
        array: The forecast's variable, for its name and units.
        part: Such as ``mos`` or ``update``.
        record: Settings that JSON can hold.
        arrays: Arrays by name. Each gets axes of its own, so that parts of any shapes can be merged.
    """
    stem = f"{array.name}_{part}"
    heading = {"variable": array.name, "part": part, "units": array.attrs.get("units", "")}
    # The value of this scalar means nothing. It is there to carry the attribute.
    variables = {stem: xr.Variable((), np.int8(1), attrs={_RECORD: record_json({**heading, **record})})}
    for name, values in arrays.items():
        axes = [f"{stem}_{name}_axis{number}" for number in range(np.ndim(values))]
        variables[f"{stem}_{name}"] = xr.Variable(axes, values)
    return xr.Dataset(variables)


def records(trained: xr.Dataset) -> list[dict[str, Any]]:
    """Return the JSON record of each part that was learned."""
    holders = [array for array in trained.data_vars.values() if _RECORD in array.attrs]
    return [parse_record(array.attrs[_RECORD]) for array in holders]


def unpack(
    trained: xr.Dataset | None, array: xr.DataArray, part: str
) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """Return the record and the arrays that ``pack`` was given, or None if the variable has no such part.

    A variable in other units than those of the training is refused.
    """
    stem = f"{array.name}_{part}"
    if trained is None or stem not in trained:
        return None
    record = parse_record(trained[stem].attrs[_RECORD])
    units = array.attrs.get("units", "")
    if _usual_spelling(units) != _usual_spelling(record["units"]):
        raise InputError(
            f"{array.name} was trained in '{record['units']}' and these forecasts are in '{units}': "
            "train on an archive in the forecasts' units"
        )
    prefix = f"{stem}_"
    names = [str(name) for name in trained.data_vars if str(name).startswith(prefix)]
    arrays = {name.removeprefix(prefix): trained[name].to_numpy() for name in names}
    return record, arrays


def units_of(array: xr.DataArray) -> str:
    """Return a variable's units in one spelling, so that equal units compare as equal."""
    return _usual_spelling(str(array.attrs.get("units", "")))


def _usual_spelling(units: str) -> str:
    return known_unit(units) or units


def check_trained(trained: xr.Dataset, forecasts: xr.Dataset) -> None:
    """Refuse a training that covers none of the forecasts' variables."""
    names = sorted({part.variable for part in stored_parts(trained)})
    if set(names).isdisjoint(forecasts.data_vars):
        raise InputError(
            f"the training was for {', '.join(names) or 'nothing'}, and the forecasts hold "
            f"{', '.join(map(str, forecasts.data_vars))}: train on an archive of these variables"
        )


def write_trained(path: str | Path, trained: xr.Dataset, settings: Mapping[str, Any] | None = None) -> None:
    """Write what ``train`` returned: as NetCDF if the name ends in ``.nc``, otherwise as a Zarr store."""
    if Path(path).suffix.lower() == ".nc":
        write_forecasts(path, trained, settings=settings)
    else:
        write_store(path, trained, settings=settings or {})


def read_trained(path: str | Source) -> xr.Dataset:
    """Read what ``write_trained`` wrote."""
    path = as_source(path)
    with naming(path):
        kind = file_kind(path)
        if kind in ("netcdf", "zarr"):
            with open_arrays(path, kind) as trained:
                if trained.attrs.get("forerun_format", 0) > FORMAT_VERSION:
                    raise InputError("it was written by a later Forerun: upgrade, or train again")
                if records(trained):
                    return trained.load()
        raise InputError(
            "it is not the output of 'forerun train': give the file or the store that the training wrote"
        )
