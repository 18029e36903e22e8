"""Whether a forecast has the heights with which its MOS was trained."""

from dataclasses import replace

import numpy as np
import xarray as xr

from forerun.errors import InputError
from forerun.options import Option
from forerun.progress import warn
from forerun.real.forecast.heights import depends_on_height
from forerun.real.forecast.history import is_at_site_heights, is_raw
from forerun.real.forecast.places import Places
from forerun.real.mos.stored import TrainedMos, trained_mos_parts

# In metres, as a root mean square over the stations. A model's ground that differs from the training's by
# more than the first moves a temperature by 0.2 K. A new version of a model stays below the second.
_SAME_GROUND = 30.0
_LIKE_GROUND = 300.0


def knew_heights(trained: xr.Dataset | None, forecasts: xr.Dataset) -> bool:
    """Say whether MOS was trained on values at the stations' own heights, or needs none.

    If not, it has the heights' mean effect in its bias, and to allow for them would count that twice.
    """
    parts = trained_mos_parts(trained)
    names = [name for name in parts if name in forecasts and depends_on_height(forecasts[name])]
    return all(parts[name].at_site_heights for name in names)


def as_trained_places(forecasts: xr.Dataset, trained: xr.Dataset | None) -> Places:
    """Return a forecast's places. A grid reaches the sites of reports in the way that it did in training."""
    places = Places.of(forecasts)
    if not places.is_grid:
        return places
    # Before a training kept its stations' places, it knew no coast either.
    if any(mos.locations is None for mos in trained_mos_parts(trained).values()):
        return replace(places, ground=replace(places.ground, land=None), allows_for_heights=False)
    corrected = [
        name for name, mos in trained_mos_parts(trained).items() if mos.at_site_heights and name in forecasts
    ]
    if corrected and places.ground.model_elevations is None:
        raise InputError(
            f"{corrected[0]} was trained with the model's ground, without which it cannot be set beside "
            "reports: give that with ",
            Option("orography", "FILE"),
        )
    return replace(places, allows_for_heights=knew_heights(trained, forecasts))


def check_heights(array: xr.DataArray, places: Places, mos: TrainedMos) -> None:
    """Refuse a raw variable that lacks the heights of its training, or warn if it has gained some."""
    if places.is_grid or not (is_raw(array) and depends_on_height(array)):
        return
    if mos.at_site_heights and not is_at_site_heights(array):
        raise InputError(
            f"{array.name} was trained at the stations' own heights, and is not at them here: give the grid, "
            "with ",
            Option("at", "TABLE"),
            " and, if it lacks the model's ground, ",
            Option("orography", "FILE"),
        )
    if is_at_site_heights(array) and not mos.at_site_heights:
        warn(
            f"{array.name} was trained without heights, so its MOS counts their mean effect again at sites "
            "that are brought to theirs: train again, with the model's ground and the stations' elevations."
        )


def check_same_ground(grid: Places, trained: xr.Dataset | None) -> None:
    """Warn of a grid whose ground is not that of the training, and refuse one that is unlike it."""
    if grid.ground.model_elevations is None or not grid.located:
        return
    for mos in trained_mos_parts(trained).values():
        if mos.locations is None or mos.model_elevations is None or not mos.at_site_heights:
            continue
        known = np.isfinite(mos.locations[:, :2]).all(axis=1) & np.isfinite(mos.model_elevations)
        sites, site_of_station = grid.sites_at(mos.locations[known, :2], mos.locations[known, 2])
        differences = (
            sites.operator(grid.ground.model_elevations) - mos.model_elevations[known][site_of_station >= 0]
        )
        differences = differences[np.isfinite(differences)]
        size = np.sqrt(np.mean(differences**2)) if len(differences) else 0.0
        problem = f"the model's ground differs from that of the training by {size:.0f} m at the stations"
        if size > _LIKE_GROUND:
            raise InputError(
                f"{problem}: give the right one, in metres, with ",
                Option("orography", "FILE"),
                ", or train on this model",
            )
        if size > _SAME_GROUND:
            warn(f"{problem}. If the model has changed, train again.")
        return
