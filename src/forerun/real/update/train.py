"""Learn each variable's blended update, and then its regression at sites."""

from dataclasses import replace

import numpy as np
import xarray as xr

from forerun.arrays import Indices
from forerun.formats.tables.times import parse_time
from forerun.preemptive.blended.defaults import Caution, default_hyperparameters
from forerun.preemptive.blended.past_errors import lead_deviation
from forerun.preemptive.blended.training import learn_update
from forerun.preemptive.blended.transform import PowerTransform, TransformedUpdate, best_transform
from forerun.preemptive.blended.trials import Hindcasts, TooLittleDataError
from forerun.preemptive.blended.update import BlendedUpdate
from forerun.progress import note, quietly
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.history import grid_spacing_of
from forerun.real.forecast.vocabulary import Quantity
from forerun.real.matching.archive import Paired
from forerun.real.matching.observed import Matched
from forerun.real.matching.rows import NoLaterThan, match
from forerun.real.mos.calibrator import Calibrator
from forerun.real.update.advection import forecast_wind
from forerun.real.update.describe import describe_regression, describe_trained_update
from forerun.real.update.evidence import within_leads
from forerun.real.update.in_time import measured_unresolved_share
from forerun.real.update.stored import TrainedUpdate, pack_trained_update
from forerun.real.update.train_at_sites import ObservedVariable, learn_at_sites, replay
from forerun.units import HOUR, parse_duration

# The largest radius to try, in metres. Wider tapers gain little, and slow a global grid's update.
_REACH = 3_000_000.0
# The transform of rain puts a dry value below zero, by this share of the root mean squared error of √rain.
# A dry member then stays dry unless its increment bridges that gap.
_GAP = 0.5
# The spread's exponent γ is fitted at the leads to come, and near a bound may be 0. Where the regression sets
# those leads' spread, γ is at least this, so that members close in on the reports at the leads that are past.
_LEAST_EXPONENT = 0.75
# On a grid each position of a ship is a station. The regression at sites holds all pairs of stations, and is
# not learned for more than so many.
_MOST_STATIONS_ON_A_GRID = 5000


class UpdateLearner:
    """Learns the variables one by one, and keeps of each what the regression at sites needs."""

    def __init__(self, after: str | None, until: object = None) -> None:
        """``after`` is the cut-off to tune for, such as ``6h``. No report later than ``until`` is read."""
        self._after = None if after is None else parse_duration(after) / HOUR
        self._until = None if until is None else parse_time(until)
        self._updates: dict[str, TrainedUpdate] = {}
        self._observed: dict[str, ObservedVariable] = {}
        self._forecasts = xr.Dataset()

    def learn(self, pairs: Paired, mos: xr.Dataset) -> list[xr.Dataset]:
        """Learn one variable's update by its own observations, from its forecasts after their ``mos``.

        Returns:
            A list of the one packed update. It is empty if the variable has no MOS, or too small an archive.
        """
        array = pairs.array
        places = pairs.places
        sites = pairs.matched.sites
        if (calibrator := Calibrator.of(array, places, mos, pairs.forecasts)) is None:
            return []
        grid_spacing = grid_spacing_of(array)
        if grid_spacing:
            # The ensemble's covariance is to be judged as the grid's members will have it.
            calibrator = replace(calibrator, emos=calibrator.emos.on_a_grid())
        depths = places.ground.depths
        archive = Hindcasts(
            calibrator.as_trained(pairs.members, sites.numbers, slice(None), slice(None), pairs.matched),
            pairs.observed,
            lead_hours(array),
            sites.points,
            places.geometry,
            wind=forecast_wind(pairs.forecasts, places, pairs.matched),
            depths=None if depths is None or not places.located else depths[sites.numbers],
        )
        starts = array["init"].to_numpy()
        try:
            trained = self._own(archive, _caution(archive, starts, grid_spacing), pairs.matched.quantity)
        except TooLittleDataError as error:
            note(f"{array.name}: no update was learned, since {error}. The cautious defaults will be used.")
            return []
        reports = self._all_reports(pairs)
        if reports.periods is None:
            share = measured_unresolved_share(archive, starts, reports, _paired_sites(pairs, reports))
            trained = replace(trained, unresolved_share=share)
        words = describe_trained_update(trained, len(sites.numbers) > 1 and places.located)
        note(f"{array.name}: learned {words}.")
        if not grid_spacing or len(sites.numbers) <= _MOST_STATIONS_ON_A_GRID:
            name = str(array.name)
            update = TransformedUpdate(trained.transform, trained.update)
            self._updates[name] = trained
            self._observed[name] = ObservedVariable(
                pairs.matched, reports, replay(pairs, archive, update, self._after)
            )
            self._forecasts = pairs.archive
        return [pack_trained_update(array, trained)]

    def _all_reports(self, pairs: Paired) -> Matched:
        """Return a variable's reports until the training's end, with those between the leads."""
        array = pairs.archive[pairs.array.name]
        limits = {"outside the leads": within_leads(array, lead_hours(array)[-1])}
        if self._until is not None:
            limits["too late"] = NoLaterThan(self._until)
        with quietly():
            return match(array, pairs.places, pairs.table, limits, purpose="train")

    def _own(self, archive: Hindcasts, caution: Caution, quantity: Quantity) -> TrainedUpdate:
        """Learn the update by a variable's own observations.

        For a quantity whose only bound is zero, other than sunshine and radiation, an update of its square
        root is learned too, and the one with the lower CRPS is kept.
        """

        def learned(archive: Hindcasts) -> BlendedUpdate:
            return learn_update(archive, after=self._after, reach=_REACH, caution=caution)

        plain = learned(archive)
        if quantity.bounds != (0, np.inf) or quantity.kind == "sun":
            return TrainedUpdate(plain)
        root = PowerTransform(0.5)
        if quantity.kind == "rain":
            root = PowerTransform(
                0.5, _GAP * float(lead_deviation(root.archive(archive).errors, archive.hours).mean())
            )
        candidates = [TransformedUpdate(None, plain), TransformedUpdate(root, learned(root.archive(archive)))]
        transform, update = best_transform(archive, candidates, self._after)
        return TrainedUpdate(update, np.sqrt(plain.past.variance(archive.hours)), transform)

    def with_regressions(self, trained: xr.Dataset) -> xr.Dataset:
        """Return all that was trained, with the regression at sites of each variable that gains by one."""
        if not self._observed:
            return trained
        for name, regression in learn_at_sites(self._forecasts, self._observed, trained, self._after).items():
            note(f"{name}: learned {describe_regression(regression)}. It reads reports between leads too.")
            blended = self._updates[name].update
            blended = replace(blended, spread_exponent=max(blended.spread_exponent, _LEAST_EXPONENT))
            update = replace(self._updates[name], update=blended, at_sites=regression)
            trained = trained.assign(pack_trained_update(self._forecasts[name], update).data_vars)
        return trained


def _paired_sites(pairs: Paired, reports: Matched) -> Indices:
    """Return each report's position among the sites that were paired at the leads, or −1."""
    position_of_place = np.full(len(pairs.places.stations), -1)
    position_of_place[pairs.matched.sites.numbers] = np.arange(len(pairs.matched.sites.numbers))
    return position_of_place[reports.sites.numbers][reports.site]


def _caution(archive: Hindcasts, starts: np.ndarray, grid_spacing: float) -> Caution:
    """Return the defaults, and the number of dates with a start that some site observed at two leads."""
    is_observed = (np.isfinite(archive.observed).sum(axis=1) > 1).any(axis=1)
    days = len(np.unique(starts[is_observed].astype("datetime64[D]")))
    return Caution(default_hyperparameters(archive.hours, grid_spacing), days)
