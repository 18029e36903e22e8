"""How a simulated study's flat states and seconds are laid out as labelled arrays."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from forerun.arrays import Array, Indices
from forerun.models.base import Space

# Simulated time has no calendar. It is counted from this date so that it is stored as real time is.
EPOCH = np.datetime64("2000-01-01", "ns")
TIME_DIMENSIONS = ("time", "member_time", "init")
_SECOND = np.timedelta64(1, "s")


def to_leads(seconds: Iterable[int]) -> NDArray[np.timedelta64]:
    """Return seconds as durations."""
    return np.array([int(value) for value in seconds], dtype="timedelta64[s]").astype("timedelta64[ns]")


def to_times(seconds: Iterable[int]) -> NDArray[np.datetime64]:
    """Return seconds from day 0 as dates."""
    return np.asarray(EPOCH + to_leads(seconds))


def to_seconds(coordinate: xr.DataArray) -> Indices:
    """Return durations, or dates counted from day 0, as seconds."""
    values = coordinate.to_numpy()
    return np.asarray((values - EPOCH if values.dtype.kind == "M" else values) // _SECOND, dtype=np.int64)


def labelled(
    space: Space, states: ArrayLike, leading: Mapping[str, Any], long_name: str, dtype: type = np.float32
) -> xr.DataArray:
    """Return ``(*leading, size)`` states on the space's axes. ``leading`` holds coordinates by dimension."""
    shape = (*map(len, leading.values()), *space.shape)
    array = xr.DataArray(
        np.asarray(states, dtype=dtype).reshape(shape),
        {**leading, **space.axes},
        (*leading, *space.axes),
        attrs={**space.attributes, "long_name": long_name},
    )
    for name in space.axes:
        physical = name in ("x", "y") and space.geometry is not None and space.geometry.unit == "m"
        array[name].attrs["units"] = "m" if physical else "1"
    return array


def member_numbers(count: int, has_control: bool) -> Indices:
    """Return the members' labels. A control is member 0."""
    return np.arange(count) + (not has_control)


def estimates(stored: xr.DataArray, whole: bool = False) -> Array:
    """Return ``(init, member, size)``: the control or else the mean; or the ``whole`` without a control."""
    states = stored.to_numpy().reshape(len(stored), stored.sizes.get("member", 1), -1)
    has_control = states.shape[1] > 1 and stored["member"][0] == 0
    if whole:
        return states[:, int(has_control) :]
    return states[:, :1] if has_control else np.asarray(states.mean(axis=1, dtype=np.float64, keepdims=True))
