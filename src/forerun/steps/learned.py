"""What the steps that learn a route, and those that use it, share."""

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.geometry import Torus
from forerun.models.base import Model
from forerun.mos.zonal import ZonalRegression
from forerun.preemptive.blended import Wind
from forerun.units import HOUR


def pack_zonal(regression: ZonalRegression) -> xr.Dataset:
    """Return zonal MOS as a dataset."""
    return xr.Dataset(
        {
            "intercept": (("lead", "row"), regression.intercept),
            "coefficients": (("wavenumber", "predictor", "lead", "part"), regression.coefficients),
        }
    )


def unpack_zonal(group: xr.Dataset) -> ZonalRegression:
    """Return the zonal MOS in a dataset."""
    return ZonalRegression(group["intercept"].to_numpy(), group["coefficients"].to_numpy())


def has_wind(model: Model) -> bool:
    """Tell whether a taper can follow the model's wind, which takes a torus with one level."""
    space = model.space
    return isinstance(space.geometry, Torus) and len(space.shape) == 2 and "wind" in model.derived_fields()


def model_wind(model: Model, forecast: Array, hours: Array) -> Wind:
    """Return the wind of a ``(lead, size)`` forecast, linear between grid points and between leads."""
    from scipy.ndimage import map_coordinates

    y, x = model.space.axes.values()
    components = HOUR * model.field("wind").apply(forecast).reshape(len(hours), 2, len(y), len(x))

    def wind(points: Array, leads: Array) -> Array:
        at = [
            np.interp(leads, hours, np.arange(len(hours))),
            (points[:, 1] - y[0]) / (y[1] - y[0]),
            (points[:, 0] - x[0]) / (x[1] - x[0]),
        ]
        return np.column_stack(
            [map_coordinates(components[:, i], at, order=1, mode="grid-wrap") for i in (0, 1)]
        )

    return wind
