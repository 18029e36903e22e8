"""Learn, keep and apply the terrain's correction of a forecast at stations. It comes before MOS."""

from functools import partial

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.covariance.moments import moments
from forerun.errors import InputError
from forerun.mos.ensemble.terrain import FEATURES, Lie, TerrainCorrection, Weather, estimate_terrain
from forerun.options import Option
from forerun.progress import note
from forerun.real.forecast.blocks import Change, ForecastBlock, changed, lead_hours
from forerun.real.forecast.ground import Ground
from forerun.real.forecast.history import has_terrain, is_raw, mark_terrain
from forerun.real.forecast.periods import is_total
from forerun.real.forecast.places import Places
from forerun.real.forecast.quantities import quantity_of
from forerun.real.matching.archive import Paired
from forerun.real.stored import pack, unpack

TERRAIN = "terrain"
_ARRAYS = ("coefficients", "feature_ranges", "usual_ranges", "usual_values")


def lie_of(ground: Ground, count: int) -> Lie:
    """Return the lie of ``count`` places. What is unknown is 0."""
    depths = np.zeros(count) if ground.depths is None else ground.depths
    sea = np.zeros(count) if ground.land is None else np.nan_to_num(1 - ground.land)
    return Lie(depths, sea)


def may_learn_terrain(array: xr.DataArray, places: Places) -> bool:
    """Say whether the stations differ in their lie, and a shift suits the variable, as it does not rain."""
    features = lie_of(places.ground, len(places.positions)).features()
    return not places.is_grid and bool(np.ptp(features, axis=0).any()) and takes_a_shift(array)


def takes_a_shift(array: xr.DataArray) -> bool:
    """Say whether adding to a variable can correct it: not if it is often zero, or a total."""
    return quantity_of(array).kind not in ("rain", "sun") and not is_total(array)


def learn_terrain(pairs: Paired) -> xr.Dataset | None:
    """Return a variable's correction as a part of a training, or None if none helps."""
    array = pairs.array
    stations = pairs.matched.sites.numbers
    depths, sea = lie_of(pairs.places.ground, len(pairs.places.stations))
    mean, _ = moments(pairs.members)
    weather = Weather(mean, array["init"].to_numpy(), lead_hours(array), pairs.places.positions[stations, 1])
    is_a_speed = pairs.matched.quantity.bounds == (0, np.inf)
    lie = Lie(depths[stations], sea[stations])
    terrain = estimate_terrain(lie, weather, pairs.observed, proportional=is_a_speed)
    if terrain is None:
        note(f"{array.name}: no correction for the terrain helped at unseen stations on unseen days.")
        return None
    note(f"{array.name}: {terrain}.")
    return pack(array, TERRAIN, {}, {name: getattr(terrain, name) for name in _ARRAYS})


def unpack_terrain(trained: xr.Dataset | None, array: xr.DataArray) -> TerrainCorrection | None:
    """Return a variable's correction, or None if it has none."""
    found = unpack(trained, array, TERRAIN)
    if found is None:
        return None
    _, arrays = found
    return TerrainCorrection(**{name: arrays[name] for name in _ARRAYS})


def with_terrain(forecasts: xr.Dataset, trained: xr.Dataset | None) -> xr.Dataset:
    """Return raw forecasts at stations with each variable's correction. None gets it twice."""
    places = Places.of(forecasts)
    if places.is_grid:  # whose points lie on the model's own ground
        return forecasts
    changes: dict[str, Change] = {}
    for name, array in forecasts.data_vars.items():
        terrain = unpack_terrain(trained, array) if is_raw(array) and not has_terrain(array) else None
        if terrain is not None:
            check_ground(array, terrain, places.ground)
            changes[str(name)] = partial(_corrected, array, places, terrain)
    if not changes:
        return forecasts
    corrected = changed(forecasts[list(changes)], changes, "Allowing for the terrain in", all_leads=changes)
    for name in changes:
        mark_terrain(corrected[name])
    return forecasts.assign(corrected.data_vars)


def check_ground(array: xr.DataArray, terrain: TerrainCorrection, ground: Ground) -> None:
    """Refuse a forecast that lacks what the correction needs, since MOS was trained on corrected values."""
    used = {name for name, row in zip(FEATURES, terrain.coefficients, strict=True) if row.any()}
    lacks_heights = ground.model_elevations is None and used - {"the coast"}
    lacks_land = ground.land is None and "the coast" in used
    if lacks_heights or lacks_land:
        lacking = "the model's ground" if lacks_heights else "a land mask"
        raise InputError(
            f"{array.name} was trained with {lacking}, which these forecasts lack: give it with ",
            Option("orography", "FILE"),
        )


def _corrected(
    array: xr.DataArray, places: Places, terrain: TerrainCorrection, values: Array, block: ForecastBlock
) -> Array:
    """Return a block's ``(start, lead, member, place)`` values, corrected. It must hold all leads."""
    depths, sea = lie_of(places.ground, len(places.stations))
    mean, _ = moments(values)
    starts = array["init"].to_numpy()[block.starts]
    weather = Weather(mean, starts, lead_hours(array), places.positions[block.places, 1])
    shift = terrain(Lie(depths[block.places], sea[block.places]), weather)
    return np.clip(values + shift[:, :, None].astype(values.dtype), *quantity_of(array).bounds)
