"""Learn, keep and apply the MOS of places without a station: grid points, and sites that do not report."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices, Mask
from forerun.covariance.moments import moments
from forerun.mos.ensemble.between_stations import (
    BetweenStations,
    Locations,
    NeighbourWeights,
    PlaceCorrection,
    estimate_between_stations,
)
from forerun.mos.ensemble.emos import Emos
from forerun.mos.ensemble.predictors import PARTS_A_DAY, part_of_day, valid_times
from forerun.progress import note
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.places import Places
from forerun.real.matching.archive import Paired
from forerun.real.mos.bounds import unpack_bounds
from forerun.real.mos.network import trained_sites
from forerun.real.mos.stored import TrainedMos, unpack_trained_mos
from forerun.real.mos.terrain import takes_a_shift
from forerun.real.stored import pack, unpack

OTHER_PLACES = "elsewhere"


def locations_of(places: Places) -> Locations:
    """Return the positions, the elevations and the depths of a forecast's places."""
    count = len(places.positions)
    ground = places.ground
    elevations = np.full(count, np.nan) if ground.elevations is None else ground.elevations
    return Locations(
        places.positions, elevations, np.zeros(count) if ground.depths is None else ground.depths
    )


def learn_other_places(
    pairs: Paired, emos: Emos, members: Array, observed: Array, predicted: Array
) -> BetweenStations | None:
    """Return the correction of other places, or None if MOS gives no station anything of its own.

    ``members`` and ``observed`` are the archive's, as MOS was given them. ``predicted`` is its latent mean.
    """
    site_count = observed.shape[2]
    starts = pairs.array["init"].to_numpy()
    hours = lead_hours(pairs.array)
    distribution = emos.distribution
    mean, _ = moments(distribution.latent(members))
    own_parts = emos.own_part(mean, starts, hours, np.arange(site_count))
    scales = emos.variance_scales.get("site", np.ones(site_count))
    errors = distribution.latent(observed) - np.clip(predicted, distribution.low, distribution.high)
    own_parts[np.isnan(errors)] = np.nan
    if not np.nan_to_num(own_parts).any() and (scales == 1).all():
        return None
    stations = locations_of(pairs.places).take(pairs.matched.sites.numbers)
    return estimate_between_stations(own_parts, errors, starts, hours, stations=stations, scales=scales)


def pack_other_places(array: xr.DataArray, between: BetweenStations) -> xr.Dataset:
    """Return the correction of other places as a part of a training."""
    record = {"lasting_variance": between.lasting_variance, "variance_line": between.variance_line}
    arrays = {"slopes": between.slopes}
    if len(between.residuals):
        arrays |= {"residuals": between.residuals, **between.stations._asdict()}
    if between.weights is not None:
        # One of them may be infinite, which JSON cannot hold.
        arrays["weights"] = np.array(between.weights)
    return pack(array, OTHER_PLACES, record, arrays)


def unpack_other_places(trained: xr.Dataset | None, array: xr.DataArray) -> BetweenStations | None:
    """Return a variable's correction of other places, or None if it has none."""
    found = unpack(trained, array, OTHER_PLACES)
    if found is None:
        return None
    record, arrays = found
    stations = Locations(np.zeros((0, 2)), np.zeros(0), np.zeros(0))
    if "residuals" in arrays:
        stations = Locations(*(arrays[name] for name in Locations._fields))
    at_the_ground, by_metre = record["variance_line"]
    return BetweenStations(
        stations=stations,
        residuals=arrays.get("residuals", np.zeros((0, PARTS_A_DAY))),
        slopes=arrays["slopes"],
        weights=NeighbourWeights(*arrays["weights"].tolist()) if "weights" in arrays else None,
        lasting_variance=record["lasting_variance"],
        variance_line=(at_the_ground, by_metre),
    )


def lasting_variances(array: xr.DataArray, places: Places, trained: xr.Dataset | None) -> Array | None:
    """Return the ``(place,)`` part of MOS's variance that no other place's reports can explain, or None."""
    between = unpack_other_places(trained, array)
    mos = unpack_trained_mos(trained, array)
    if between is None or mos is None or not shifts_the_values(array, mos, trained):
        return None
    is_other = trained_sites(places, mos) < 0
    return np.asarray(between.lasting_variance * is_other) if is_other.any() else None


def shifts_the_values(array: xr.DataArray, mos: TrainedMos, trained: xr.Dataset | None) -> bool:
    """Say whether MOS works on a variable's values as they are, and not on roots, steps or shares."""
    bounds = unpack_bounds(trained, array)
    is_in_shares = bounds is not None and bool(bounds.sizes)
    return takes_a_shift(array) and mos.emos.distribution.power == 1 and not is_in_shares


@dataclass(frozen=True, eq=False)
class OtherPlaces:
    """The correction of a forecast's places that are no trained stations.

    Attributes:
        between: What was learned.
        locations: Of all the forecast's places.
        is_other: ``(place,)``: marks those that get it.
    """

    between: BetweenStations
    locations: Locations
    is_other: Mask

    @classmethod
    def of(cls, between: BetweenStations | None, places: Places, sites: Indices) -> "OtherPlaces | None":
        """Return the correction, or None if there is nothing to correct. ``sites`` is −1 at other places."""
        if between is None or (sites >= 0).all():
            return None
        if between.uses_heights and places.is_grid and places.ground.model_elevations is None:
            note("The model's ground is not known, so MOS does without the points' heights.")
        return cls(between, locations_of(places), sites < 0)

    @cached_property
    def _offsets(self) -> Array:
        return np.asarray(self.between.offsets(self.locations) * self.is_other[:, None])

    @cached_property
    def _variance_factors(self) -> Array:
        return np.where(self.is_other, self.between.variance_factors(self.locations), 1.0)

    def at(self, places: slice | Indices, starts: np.ndarray, hours: Array) -> PlaceCorrection:
        """Return the correction of some places, for the times of some starts and for leads in hours."""
        shift: Array = np.zeros((1, len(hours), 1))
        if self.between.shifts_the_mean:
            shift = self._offsets[places].T[part_of_day(valid_times(starts[:, None], hours))]
        added = self.between.lasting_variance * self.is_other[places]
        return PlaceCorrection(shift, self._variance_factors[places], added)
