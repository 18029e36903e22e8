"""The ground under a forecast's places: the model's own, the real one, and which of it is land."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.formats.names import name_key
from forerun.formats.tables.elevations import ELEVATION_HEADERS, in_metres
from forerun.units.physical import split_units

MODEL_ELEVATION = "model_elevation"
ELEVATION = "elevation"
LAND_FRACTION = "land_fraction"
"""The coordinates in which Forerun itself writes the ground."""

GRAVITY = 9.80665
"""In m/s², as the WMO defines it. It turns a geopotential into a height."""

# Names and CF standard names, as ``name_key`` gives them, the surest first.
_OF_THE_MODEL = (
    *("modelelevation", "modelorography", "modelaltitude", "modelheight", "orography", "orog", "oro"),
    *("hsurf", "hgtsfc", "hgtsurface", "surfacegeopotential", "surfaceheight", "terrainheight"),
    *("terrain", "topography", "topo"),
)
# These are the model's ground on a grid, and the real ground at a station.
_OF_THE_PLACE = (*ELEVATION_HEADERS, "surfacealtitude", "alt")
# A field with such a name is the ground only if it does not change, or is said to be at the surface.
_OF_ANY_LEVEL = ("z", "hgt", "geopotential", "geopotentialheight", "h")
_LAND = (
    *("landfraction", "landareafraction", "landbinarymask", "landseamask", "landmask", "lsm", "frland"),
    *("landsfc", "landsurface", "land", "sftlf"),
)
_GEOPOTENTIAL_UNITS = ("m2s2",)
_METRES_BY_GEOPOTENTIAL = ("gpm",)

GroundField = Literal["model", "place", "land"]
_NAMES: dict[GroundField, tuple[str, ...]] = {"model": _OF_THE_MODEL, "place": _OF_THE_PLACE, "land": _LAND}


@dataclass(frozen=True, eq=False)
class Ground:
    """What is known of the ground at some places. An array is ``(place,)``, or None if nothing is known.

    Attributes:
        model_elevations: The model's ground, in metres above the sea.
        elevations: The real ground. A grid's points have the model's.
        land: The share of land, from 0 to 1.
    """

    model_elevations: Array | None = None
    elevations: Array | None = None
    land: Array | None = None

    @classmethod
    def of(cls, array: xr.DataArray, sizes: Mapping[str, int], *, is_grid: bool) -> "Ground":
        """Return what a variable's coordinates tell. ``sizes`` are the dimensions of its places."""
        static = {str(name): each for name, each in array.coords.items() if set(each.dims) <= set(sizes)}
        if sizes:
            static = {name: each for name, each in static.items() if each.dims}

        def flattened(kind: GroundField) -> Array | None:
            field = ground_field(static, kind, is_grid=is_grid)
            if field is None:
                return None
            every_place = xr.DataArray(np.empty(tuple(sizes.values()), bool), dims=tuple(sizes))
            on_places = xr.DataArray(ground_values(field, kind)).broadcast_like(every_place)
            values = on_places.transpose(*sizes).to_numpy().ravel()
            return values if np.isfinite(values).any() else None

        model_elevations = flattened("model")
        elevations = model_elevations if is_grid else flattened("place")
        return cls(model_elevations, elevations, flattened("land"))

    @property
    def depths(self) -> Array | None:
        """How many metres each place lies below the model's ground: 0 where that is unknown."""
        if self.model_elevations is None or self.elevations is None:
            return None
        return np.nan_to_num(self.model_elevations - self.elevations)


def ground_field(
    fields: Mapping[str, xr.DataArray], kind: GroundField, *, is_grid: bool
) -> xr.DataArray | None:
    """Return the one of some fields that is the model's ground, the places' own, or the land mask."""
    names = _NAMES[kind]
    if kind == "model" and is_grid:
        names = (*names, *_OF_THE_PLACE, *_OF_ANY_LEVEL)
    for wanted in names:
        for name, field in fields.items():
            own_names = (split_units(name)[0], field.attrs.get("standard_name", ""))
            if wanted not in map(name_key, own_names) or field.dtype.kind not in "fiub":
                continue
            is_at_the_surface = "lead" not in field.dims or field.attrs.get("GRIB_typeOfLevel") == "surface"
            if wanted not in _OF_ANY_LEVEL or is_at_the_surface:
                return field
    return None


def ground_values(field: xr.DataArray, kind: GroundField) -> xr.Variable:
    """Return a field of the ground in metres or, for a land mask, as a share."""
    values = field.to_numpy().astype(np.float64)
    units = str(field.attrs.get("units") or split_units(str(field.name))[1])
    if kind == "land":
        return xr.Variable(field.dims, np.clip(values / 100 if units == "%" else values, 0, 1))
    if name_key(units) in _GEOPOTENTIAL_UNITS:
        values = values / GRAVITY
    if name_key(units) in (*_GEOPOTENTIAL_UNITS, *_METRES_BY_GEOPOTENTIAL):
        units = "m"
    metres = in_metres(values.ravel(), units).reshape(values.shape)
    # A marker of missing values is one number. A field in other units has many that are too high.
    too_high = np.unique(values[np.isnan(metres) & (values > 0)])
    is_length = np.isfinite(in_metres(np.zeros(1), units)).all()
    if kind == "model" and is_length and len(too_high) > 1:
        raise InputError(
            f"'{field.name}' reaches {too_high[-1]:.0f}, and so is no height of the ground in metres: "
            "state its units, such as m2 s-2 for a geopotential"
        )
    return xr.Variable(field.dims, metres)


def ground_coordinates(
    ground: Ground, dims: tuple[str, ...], shape: tuple[int, ...]
) -> dict[str, xr.Variable]:
    """Return what is known of some ground as coordinates, on the dimensions of its places."""
    described = {
        MODEL_ELEVATION: (ground.model_elevations, "height of the model's ground", "m"),
        ELEVATION: (ground.elevations, "height of the site above the sea", "m"),
        LAND_FRACTION: (ground.land, "share of land in the model", "1"),
    }
    return {
        name: xr.Variable(dims, values.reshape(shape), {"long_name": long_name, "units": units})
        for name, (values, long_name, units) in described.items()
        if values is not None
    }
