"""What is a station's own, for values that come from a grid after the grid's MOS.

An update must not take a valley's cold or a station's bias for news, and paint it round the station. So a
report is compared with the grid's value plus the terrain's correction plus the station's own part of MOS.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.covariance.moments import moments
from forerun.mos.ensemble.between_stations import Locations
from forerun.mos.ensemble.predictors import part_of_day, valid_times
from forerun.mos.ensemble.terrain import Weather
from forerun.observing.neighbours import nearest
from forerun.real.forecast.at_sites import at_sites
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.ground import Ground
from forerun.real.forecast.history import is_calibrated
from forerun.real.forecast.places import Places, Sites
from forerun.real.forecast.quantities import quantity_of
from forerun.real.mos.other_places import shifts_the_values, unpack_other_places
from forerun.real.mos.stored import TrainedMos, unpack_trained_mos
from forerun.real.mos.terrain import check_ground, lie_of, unpack_terrain

# In metres. A table's stations have been given their trained positions, so this only allows for rounding.
_SAME_POSITION = 1.0


def with_own_parts(
    sites: Sites,
    grid: Places,
    arrays: Mapping[str, xr.DataArray],
    trained: xr.Dataset | None,
    *,
    after_mos: bool = True,
) -> Sites:
    """Return sites of a grid at which some of its variables get the stations' own parts.

    Args:
        sites: They are stations of the training if they have those stations' positions.
        grid: The forecast's places.
        arrays: The variables by name, at all leads.
        trained: From ``train``, or None.
        after_mos: Whether the values will have had the grid's MOS. If not, they are raw.
    """
    if trained is None or not grid.is_grid or not len(sites.points):
        return sites
    parts = {}
    for name, array in arrays.items():
        mos = unpack_trained_mos(trained, array)
        if mos is not None and mos.locations is not None and shifts_the_values(array, mos, trained):
            parts[name] = _OwnPart(array, sites, grid.ground_at(sites), trained, mos, after_mos)
    if not parts:
        return sites

    def own_part(values: Array, array: xr.DataArray) -> Array:
        part = parts.get(str(array.name))
        return values if part is None else part(values, array)

    return replace(sites, own_part=own_part)


@dataclass(frozen=True, eq=False)
class _OwnPart:
    """One variable's own parts at some sites of a grid. ``whole`` is that variable, at all its leads."""

    whole: xr.DataArray
    sites: Sites
    ground: Ground
    trained: xr.Dataset
    mos: TrainedMos
    after_mos: bool

    def __call__(self, values: Array, array: xr.DataArray) -> Array:
        """Return the ``(start, lead, member, site)`` values of some starts and leads, with the own parts."""
        starts = array["init"].to_numpy()
        hours = lead_hours(array)
        mean, _ = moments(values)
        raw_mean = self._before_mos(mean, starts, hours) if self.after_mos else mean
        shift = self._terrain(starts, hours)
        stations = self._stations()
        shift = shift + self.mos.emos.own_part(raw_mean + shift, starts, hours, stations)
        if self.after_mos:
            # A station's own part takes the place of what the grid has there from its neighbours.
            shift = shift - self._of_other_places(starts, hours) * (stations >= 0)
        shifted = values + np.nan_to_num(shift)[:, :, None].astype(values.dtype)
        return np.clip(shifted, *quantity_of(array).bounds)

    def _stations(self) -> Indices:
        """Return each site's position among the trained ones, or −1."""
        assert self.mos.locations is not None
        placed = np.flatnonzero(np.isfinite(self.mos.locations[:, :2]).all(axis=1))
        if not len(placed):
            return np.full(len(self.sites.points), -1)
        distances, closest = nearest(self.mos.locations[placed, :2], self.sites.points)
        return np.where(distances[:, 0] <= _SAME_POSITION, placed[closest[:, 0]], -1)

    def _before_mos(self, mean: Array, starts: np.ndarray, hours: Array) -> Array:
        """Return nearly the raw ``(start, lead, site)`` mean, from the calibrated one."""
        shared = self.mos.emos.correction(mean, starts, hours, np.full(mean.shape[2], -1))
        return np.asarray(mean - shared - self._of_other_places(starts, hours))

    def _of_other_places(self, starts: np.ndarray, hours: Array) -> Array:
        """Return the ``(start, lead, site)`` correction that the grid has at the sites from the stations."""
        between = unpack_other_places(self.trained, self.whole)
        if between is None or not between.shifts_the_mean:
            return np.zeros((1, 1, 1))
        count = len(self.sites.points)
        elevations = self.ground.model_elevations
        on_the_grid = Locations(
            self.sites.points, np.full(count, np.nan) if elevations is None else elevations, np.zeros(count)
        )
        return np.asarray(between.offsets(on_the_grid).T[part_of_day(valid_times(starts[:, None], hours))])

    def _terrain(self, starts: np.ndarray, hours: Array) -> Array:
        """Return the terrain's ``(start, lead, site)`` correction. Its daily range needs all leads."""
        terrain = unpack_terrain(self.trained, self.whole)
        if terrain is None:
            return np.zeros((1, 1, 1))
        check_ground(self.whole, terrain, self.ground)
        all_hours = lead_hours(self.whole)
        mean, _ = moments(at_sites(self.whole.sel(init=starts), self.sites))
        if is_calibrated(self.whole):
            mean = self._before_mos(mean, starts, all_hours)
        weather = Weather(mean, starts, all_hours, self.sites.points[:, 1])
        correction = terrain(lie_of(self.ground, len(self.sites.points)), weather)
        return correction[:, np.searchsorted(all_hours, hours)]
