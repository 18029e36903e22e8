"""One variable's MOS, made ready for one forecast."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.errors import InputError
from forerun.formats.tables.table import ObservationTable
from forerun.mos.ensemble.dressing import spread_around
from forerun.mos.ensemble.emos import Emos
from forerun.options import Option
from forerun.progress import note, warn
from forerun.real.forecast.blocks import ForecastBlock, lead_hours
from forerun.real.forecast.history import is_calibrated, is_updated
from forerun.real.forecast.periods import in_steps, is_total
from forerun.real.forecast.physical_limits import never_falling
from forerun.real.forecast.places import Places
from forerun.real.forecast.quantities import quantity_of
from forerun.real.matching.observed import Matched
from forerun.real.mos.bounds import Bounds, unpack_bounds, with_listed_maxima
from forerun.real.mos.dressing import Dresser, are_copies, unpack_dressing
from forerun.real.mos.network import trained_sites
from forerun.real.mos.online import RecentCorrections
from forerun.real.mos.other_places import OtherPlaces, unpack_other_places
from forerun.real.mos.predictors import PredictorVariables, with_members_found
from forerun.real.mos.sources import in_filled_steps, normal_scores
from forerun.real.mos.stored import TrainedMos, unpack_trained_mos
from forerun.real.mos.trained_ground import check_heights

# Dividing by a size and multiplying by it again changes a value in single precision by less than this share.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Calibrator:
    """One variable's MOS, made ready for one forecast so that it can calibrate any block of it.

    Attributes:
        emos: The trained MOS.
        starts: ``(start,)``: the forecast's times.
        hours: ``(lead,)``: its leads, in hours.
        sites: ``(place,)``: each place's site in the training, or −1.
        bounds: The range of the quantity anywhere, in the forecast's units.
        place_bounds: No member leaves these.
        sizes: ``(place,)``, if ``emos`` works on values divided by them. A place with NaN is left raw.
        is_total: Whether the variable is a total since the start.
        stepwise: Whether that total is calibrated by its amounts from lead to lead. It is, unless the
            training was on the totals themselves.
        predictors: The forecast's other variables that the MOS uses.
        trained_until: The time of the training's newest observation.
        recent: What recent errors add, if MOS keeps learning.
        dresser: Orders the members that MOS makes of a single forecast, if it was trained on one.
        usual_error: The deviation of those members where MOS gives none, as before its first lead.
        other_places: What the places that are no trained stations get besides.
    """

    emos: Emos
    starts: np.ndarray
    hours: Array
    sites: Indices
    bounds: tuple[float, float]
    place_bounds: Bounds
    sizes: Array | None
    is_total: bool
    stepwise: bool
    predictors: PredictorVariables
    trained_until: np.datetime64
    recent: RecentCorrections | None = None
    dresser: Dresser | None = None
    usual_error: float = 0.0
    other_places: OtherPlaces | None = None

    @classmethod
    def of(
        cls, array: xr.DataArray, places: Places, trained: xr.Dataset | None, forecasts: xr.Dataset
    ) -> "Calibrator | None":
        """Return a variable's calibrator, or None if it is calibrated already or has no trained MOS.

        Notes say which places, leads and predictors the training does not cover.

        Args:
            array: The variable.
            places: Its places.
            trained: From ``train``, or None.
            forecasts: The dataset that holds the variable, and any others that its MOS uses.
        """
        if is_calibrated(array):
            note(f"{array.name} comes with its MOS applied.")
            return None
        mos = unpack_trained_mos(trained, array)
        if mos is None:
            if trained is not None:
                note(f"{array.name} was not trained, and is not calibrated.")
            return None
        if is_updated(array):
            raise InputError(
                f"{array.name} was updated without MOS, which must come first: start from the raw forecast"
            )
        _check_totals(array, mos)
        check_heights(array, places, mos)
        sites = trained_sites(places, mos)
        emos = with_members_found(mos.emos, array, mos.member_labels)
        quantity = quantity_of(array)
        low, high = quantity.bounds
        bounds = (max(low, mos.emos.distribution.low), high)
        stored_bounds = unpack_bounds(trained, array)
        sizes = None if stored_bounds is None else stored_bounds.sizes_at(places)
        _note_untrained(array, sites, sizes, mos)
        dressing = unpack_dressing(trained, array)
        trained_error = np.sqrt(mos.emos.variance_floor[0]) ** (1 / mos.emos.distribution.power)
        return cls(
            emos=emos.on_a_grid() if places.is_grid else emos,
            starts=array["init"].to_numpy(),
            hours=lead_hours(array),
            sites=sites,
            bounds=bounds,
            place_bounds=Bounds.everywhere(*bounds) if stored_bounds is None else stored_bounds.at(places),
            sizes=sizes,
            is_total=is_total(array),
            stepwise=bool(mos.stepwise),
            predictors=PredictorVariables.find(forecasts, str(array.name), mos.variable_units),
            trained_until=mos.last_observation,
            dresser=None if dressing is None else Dresser.of(array, places, dressing, sites),
            usual_error=quantity.error or float(trained_error),
            other_places=OtherPlaces.of(unpack_other_places(trained, array), places, sites),
        )

    def within(self, array: xr.DataArray, places: Places, table: ObservationTable) -> "Calibrator":
        """Return this calibrator, held also to any maxima that a table's list of stations has today."""
        return replace(self, place_bounds=with_listed_maxima(self.place_bounds, array, places, table))

    @property
    def can_keep_learning(self) -> bool:
        """Whether recent errors can be added: not if MOS does nothing, or was trained on whole totals."""
        trained_on_totals = self.is_total and not self.stepwise
        return self.emos.shrinkage_factor > 0 and not trained_on_totals

    def __call__(self, values: Array, block: ForecastBlock) -> Array:
        """Return a block's ``(start, lead, member, place)`` values, calibrated."""
        return self.at(values, block.places, block.starts, block.leads)

    def at(self, values: Array, places: slice | Indices, starts: slice, leads: slice) -> Array:
        """Return calibrated ``(start, lead, member, place)`` values at some places, starts and leads.

        For a total since the start, the leads must begin with the forecast's first.
        """
        apply_mos = partial(self.as_trained, places=places, starts=starts, leads=leads)
        by_steps = in_steps if self.emos.blend is None else in_filled_steps
        calibrated = by_steps(values, apply_mos) if self.stepwise else apply_mos(values)
        low, _ = self.bounds
        if self.is_total and low == 0:
            return never_falling(calibrated)
        return calibrated

    def as_trained(
        self,
        values: Array,
        places: slice | Indices,
        starts: slice,
        leads: slice,
        matched: Matched | None = None,
    ) -> Array:
        """Calibrate values that cover the training's periods: for a total, the amounts from lead to lead.

        Args:
            values: ``(start, lead, member, place)`` raw values.
            places: Which of the forecast's flattened places they are at.
            starts: Which of its starts.
            leads: Which of its leads.
            matched: Give this if the values were interpolated to the sites of these observations. The other
                variables are then interpolated to those sites too.
        """
        if matched is None:
            other_variables = self.predictors.means_at_places(places, starts, leads)
        else:
            other_variables = [mean[:, leads] for mean in self.predictors.means_at_sites(matched, starts)]
        online = None if self.recent is None else self.recent.at(places, starts, leads)
        sizes = None if self.sizes is None else self.sizes[places].astype(values.dtype)
        scores = None
        if self.emos.blend is not None and self.dresser is not None:
            sites = None if matched is None else matched.sites
            scores = self.dresser.ordered(normal_scores(values), places, starts, leads, sites)
        elsewhere = None
        if self.other_places is not None:
            elsewhere = self.other_places.at(places, self.starts[starts], self.hours[leads])
        calibrated = self.emos.apply(
            values if sizes is None else values / sizes,
            self.starts[starts],
            self.hours[leads],
            self.sites[places],
            other_variables,
            online,
            scores,
            elsewhere,
        )
        if sizes is not None:
            calibrated = np.where(np.isnan(sizes), values, calibrated * sizes)
        self._keep_sure_bounds(calibrated, raw=values)

        if self.dresser is not None and scores is None:
            self._spread_what_is_raw(calibrated, values, places)
            sites = None if matched is None else matched.sites
            ordered = self.dresser.ordered(calibrated, places, starts, leads, sites)
            np.copyto(calibrated, ordered, where=are_copies(values))
        self.place_bounds.clip(calibrated, places)
        return calibrated

    def _keep_sure_bounds(self, calibrated: Array, *, raw: Array) -> None:
        """Under a Gaussian, put back the raw members where all of them lie at a bound of the quantity."""
        if self.emos.distribution.censored:
            return
        # A Gaussian gives a bound no probability of its own, and would turn a sure calm into some wind.
        for bound in filter(np.isfinite, self.bounds):
            all_at_bound = (raw == bound).all(axis=2, keepdims=True)
            np.copyto(calibrated, raw, where=all_at_bound)

    def _spread_what_is_raw(self, calibrated: Array, raw: Array, places: slice | Indices) -> None:
        """Spread in place, by the usual error, the copies of a single forecast that MOS left as they were."""
        single = raw[:, :, :1]
        is_left = are_copies(calibrated) & np.isclose(calibrated[:, :, :1], single, rtol=_ROUNDING, atol=0)
        if not is_left.any():
            return
        deviation = np.array(self.usual_error)
        if self.sizes is not None:
            # Where the size is unknown, the forecast itself must stand for it.
            deviation = deviation * np.where(np.isnan(self.sizes[places]), np.abs(single), self.sizes[places])
        bounds = self.place_bounds.at(places)
        spread = spread_around(single, raw.shape[2], deviation, bounds.low, bounds.high)
        np.copyto(calibrated, spread, where=is_left)


def _check_totals(array: xr.DataArray, mos: TrainedMos) -> None:
    """Refuse, or warn of, a variable that is a total since the start in only the training or the forecast."""
    if mos.stepwise and not is_total(array):
        raise InputError(
            f"{array.name} was trained as a total since the start, and is none here: train again"
        )
    # A single lead cannot have shown whether the training's values were totals.
    trained_on_amounts = mos.stepwise is False and len(mos.emos.hours) > 1
    if trained_on_amounts and is_total(array):
        warn(f"{array.name} is a total since the start, and was none in training: train again.")


def _note_untrained(array: xr.DataArray, sites: Indices, sizes: Array | None, mos: TrainedMos) -> None:
    """Say how many of a forecast's places and leads the training did not see."""
    without_size = np.zeros(len(sites), bool) if sizes is None else np.isnan(sizes)
    if without_size.any():
        note(
            f"{array.name}: {without_size.sum()} places are not corrected, since their size is unknown. "
            f"A column {array.name}_max in the training's {Option('stations')} gives it."
        )
    new_places = int(((sites < 0) & ~without_size).sum())
    if new_places and len(mos.stations) > 1:
        note(
            f"{array.name}: {new_places} places had no observations in training, and get the "
            "correction of a place without a station."
        )
    hours = lead_hours(array)
    first = mos.emos.hours[0]
    last = mos.emos.hours[-1]
    new_leads = int(((hours < first) | (hours > last)).sum())
    if new_leads:
        note(
            f"{array.name}: {new_leads} leads lie outside the trained {first:g} to {last:g} h, and "
            "keep their mean."
        )
