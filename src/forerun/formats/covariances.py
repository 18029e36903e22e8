"""Static covariances from a user's file: a matrix, or samples of errors."""

from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.covariance.static import FactoredCovariance, checked_matrix, of_samples
from forerun.errors import InputError, require
from forerun.formats.files.compressed import file_kind
from forerun.formats.files.paths import naming
from forerun.formats.gridded.first_members import read_first_members
from forerun.formats.gridded.truth import opened_states
from forerun.models.base import Model, state_space
from forerun.models.space import Space

Values = str | Path | xr.Dataset | xr.DataArray | Array

_SAMPLE_AXES = ("sample", "member", "realization", "number", "time")


def matrix_covariance(space: Space | Model, matrix: Values, *, scale: float = 1.0) -> FactoredCovariance:
    """Return ``scale`` times a matrix, after checking that it is a covariance of the model's flat state.

    It may be an array, a ``.npy`` file, or NetCDF or Zarr with one square variable.
    """
    require(scale=scale, above=0)
    space = state_space(space)
    with naming(matrix if isinstance(matrix, str | Path) else "the matrix"):
        if _is_npy(matrix):
            values = _read_npy(Path(str(matrix)))
        elif isinstance(matrix, str | Path | xr.Dataset):
            with _opened(matrix) as dataset:
                values = _square_variable(dataset)
        else:
            values = np.asarray(matrix)
        return checked_matrix(values, space.size, scale)


def samples_covariance(space: Space | Model, samples: Values, *, scale: float = 1.0) -> FactoredCovariance:
    """Return ``scale`` times the covariance of samples about their mean, such as forecasts' differences.

    They may be a ``(sample, size)`` array or ``.npy`` file. Or they are NetCDF or Zarr on the model's grid,
    along an axis ``sample``, ``member`` or ``time``.
    """
    require(scale=scale, above=0)
    space = state_space(space)
    # Errors are not states, so the bounds of a state do not hold for them.
    unbounded = Space.joined(replace(each, bounds=(-np.inf, np.inf)) for each in space.variables.values())
    name = samples if isinstance(samples, str | Path) else "the samples"
    with naming(name):
        if _is_npy(samples):
            samples = _read_npy(Path(str(samples)))
        elif isinstance(samples, xr.DataArray):
            samples = _as_members(samples.to_dataset(name=samples.name or space.variable))
        elif isinstance(samples, str | Path | xr.Dataset):
            with _opened(samples) as dataset:
                samples = _as_members(dataset).load()
    values = read_first_members(samples, unbounded, called=name)
    if not np.ptp(values, axis=0).any():
        raise InputError(f"{name}: a covariance needs two or more samples that differ")
    return of_samples(values, scale)


def _opened(source: str | Path | xr.Dataset) -> AbstractContextManager[xr.Dataset]:
    if not isinstance(source, xr.Dataset) and file_kind(Path(source)) not in ("netcdf", "zarr"):
        raise InputError("a covariance's file must be NetCDF, Zarr, or a .npy file as numpy.save writes one")
    return opened_states(source)


def _is_npy(source: Values) -> bool:
    return isinstance(source, str | Path) and Path(source).suffix.lower() == ".npy"


def _read_npy(path: Path) -> Array:
    try:
        return np.asarray(np.load(path, allow_pickle=False))
    except (ValueError, EOFError):
        raise InputError("it is no whole array of numbers, as numpy.save writes one") from None


def _square_variable(dataset: xr.Dataset) -> Array:
    square = [each for each in dataset.data_vars.values() if each.ndim == 2 and len(set(each.shape)) == 1]
    if len(square) != 1:
        held = ", ".join(f"{name} {each.shape}" for name, each in dataset.data_vars.items())
        raise InputError(f"it must hold one square matrix, and holds {held or 'nothing'}")
    return square[0].to_numpy()


def _as_members(dataset: xr.Dataset) -> xr.Dataset:
    """Return samples along the axis ``member``."""
    axes = [name for name in _SAMPLE_AXES if dataset.sizes.get(name, 0) > 1]
    if len(axes) != 1:
        raise InputError(
            f"the samples must lie along one axis, named sample, member or time. It has {dict(dataset.sizes)}"
        )
    single = [name for name in _SAMPLE_AXES if dataset.sizes.get(name) == 1]
    dataset = dataset.squeeze(single).drop_vars(_SAMPLE_AXES, errors="ignore")
    return dataset if axes == ["member"] else dataset.rename_dims({axes[0]: "member"})
