"""One variable of a forecast to update: what was trained for it, and its evidence at each start."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.preemptive.blended.defaults import assumed_update, default_hyperparameters
from forerun.preemptive.blended.evidence import Evidence
from forerun.preemptive.blended.past_errors import lead_step
from forerun.preemptive.blended.update import BlendedUpdate, SolvedUpdate
from forerun.progress import note
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.history import SitesUsed, is_updated, updates_of
from forerun.real.forecast.periods import is_total
from forerun.real.forecast.places import Places
from forerun.real.forecast.quantities import quantity_of
from forerun.real.matching.observed import Matched
from forerun.real.matching.used import Earlier, earlier_updates
from forerun.real.mos.bounds import Bounds
from forerun.real.mos.calibrator import Calibrator
from forerun.real.update.evidence import EvidenceGatherer, taken_in
from forerun.real.update.in_time import FINE_STEP, UNRESOLVED_SHARE
from forerun.real.update.members import Updater
from forerun.real.update.options import UpdateOptions
from forerun.real.update.quality_control import MOST_OBSERVATIONS
from forerun.real.update.site_members import SiteCorrection
from forerun.real.update.stored import TrainedUpdate
from forerun.real.update.stored_at_sites import TrainedRegression

# Without training, past errors are at least this share of the quantity's usual error. Members that are all
# alike would otherwise leave H P Hᵀ + R singular.
_LEAST_ERROR_SHARE = 1e-3
# Two variables' observations are of one site if their degrees agree to so many decimals, or about a metre.
_SITE_DECIMALS = 5
# Other variables' reports are taken to have explained about as much as the variable's own then add.
_EXPONENT_AFTER_OTHERS = 0.5

SiteNumbers = dict[tuple[float, ...], int]


class StartInputs(NamedTuple):
    """What is solved for one start."""

    update: BlendedUpdate
    evidence: Evidence


class UpdatedVariable:
    """One variable of a forecast, with what was trained for it.

    ``regression`` is its regression at sites, if that applies.
    These attributes are set by ``gather``, if the variable was observed.

    Attributes:
        matched: Its observations.
        sites_used: The sites and times of those that passed quality control.
        believed_rows: By the start's position, the numbers of those in which no fault was found.
        inputs: By the start's position, the evidence (transformed, if there is a transform) and the update.
    """

    def __init__(
        self,
        array: xr.DataArray,
        places: Places,
        calibrator: Calibrator | None,
        trained: TrainedUpdate | None,
        options: UpdateOptions,
        bounds: Bounds,
        lasting_variances: Array | None = None,
    ) -> None:
        self.array = array
        self.name = str(array.name)
        self.places = places
        self.hours = lead_hours(array)
        self.calibrator = calibrator
        self.trained = trained
        self.options = options
        self.bounds = bounds
        self.lasting_variances = lasting_variances
        self.transform = trained.transform if trained else None
        self.regression = _applicable_regression(array, places, trained, options)
        self.believed_rows: dict[int, Indices] = {}
        self.matched: Matched | None = None
        self.sites_used: tuple[SitesUsed, ...] = ()
        self.inputs: dict[int, StartInputs] = {}

    def gather(self, matched: Matched, last_lead: float) -> None:
        """Collect each start's evidence up to a lead in hours, with the update to use without predictors."""
        defaults = default_hyperparameters(self.hours, self.places.spacing if self.places.is_grid else 0.0)

        def usual_error(hours: Array) -> Array:
            if self.trained is None:
                return np.full(len(hours), matched.scale)
            return np.maximum(self.trained.usual_error(hours), matched.quantity.error)

        assumed_share = UNRESOLVED_SHARE if lead_step(self.hours) > FINE_STEP else 0.0
        has_close_leads = lead_step(self.hours) < FINE_STEP
        gatherer = EvidenceGatherer(
            self.array,
            self.places,
            matched,
            last_lead,
            usual_error,
            self.transform,
            unresolved_share=self.trained.unresolved_share if self.trained else assumed_share,
            regression=self.regression,
            by_the_hour=self.trained is None and has_close_leads and matched.periods is None,
        )
        for start, evidence in gatherer.collect(self.calibrator):
            if self.trained is None:
                # Past errors are taken to be as large as the ensemble's spread.
                ensemble_variance = float(evidence.seen.variance[0, ~evidence.earlier].mean())
                variance = max(ensemble_variance, (_LEAST_ERROR_SHARE * matched.scale) ** 2)
                update = assumed_update(self.options.applied(defaults, self.name), self.hours, variance)
            else:
                update = self._trained_update
            self.inputs[start] = StartInputs(update, self._with_error_variances(evidence, update))
        self.matched = matched
        self.sites_used = gatherer.sites_used()
        self.believed_rows = gatherer.believed_rows

    def evidence(self, start: int, site_numbers: SiteNumbers) -> Evidence | None:
        """Return a start's new and earlier observations, for joining to other variables'.

        On a grid each variable has numbered its sites by itself. They get common numbers from
        ``site_numbers``, to which new sites are added.
        """
        evidence = self.inputs[start].evidence if start in self.inputs else self._earlier_evidence(start)
        if evidence is None or not self.places.is_grid:
            return evidence
        points = evidence.seen.points.round(_SITE_DECIMALS).tolist()
        numbers = [site_numbers.setdefault(tuple(point), len(site_numbers)) for point in points]
        return replace(evidence, seen=replace(evidence.seen, sites=np.array(numbers)))

    def with_options(self, update: BlendedUpdate) -> BlendedUpdate:
        """Return an update with the user's own settings."""
        terms = tuple((weight, self.options.applied(each, self.name)) for weight, each in update.terms)
        factor = 1.0 if self.options.damping is None else self.options.damping
        return replace(update, terms=terms, damping=factor * update.damping)

    def updater(self, solved: Mapping[int, SolvedUpdate], correction: SiteCorrection | None) -> Updater:
        """Return what calibrates and moves the members, given the solved update of each start."""
        return Updater(
            array=self.array,
            solved=solved,
            calibrator=self.calibrator,
            places=self.places,
            hours=self.hours,
            quantity=self.matched.quantity if self.matched else quantity_of(self.array),
            bounds=self.bounds,
            is_total=is_total(self.array),
            is_trained=self.trained is not None,
            transform=self.transform,
            correction=correction,
            lasting_variances=self.lasting_variances,
        )

    @cached_property
    def _trained_update(self) -> BlendedUpdate:
        """The trained update, which narrows the spread less if other variables' reports have done so already.

        The covariance does not know how much the regression took from those reports, and counts it again.
        """
        assert self.trained is not None
        update = self.trained.update
        by_others_alone = any(each.predictors and not each.sites for each in updates_of(self.array))
        if self.trained.at_sites is None or not by_others_alone:
            return update
        return replace(update, spread_exponent=_EXPONENT_AFTER_OTHERS * update.spread_exponent)

    def _with_error_variances(self, evidence: Evidence, update: BlendedUpdate) -> Evidence:
        """Return gathered evidence with its known variances: the interpolation's, and the user's own."""
        seen = evidence.seen
        of_interpolation = evidence.variance * update.past.variance(seen.hours[0])
        error = self.options.observation_error.get(self.name, 0.0)
        if self.transform is None:
            return replace(evidence, variance=of_interpolation + error**2)
        observed = seen.mean[0] + evidence.innovation
        return replace(evidence, variance=of_interpolation + self.transform.deviation(observed, error) ** 2)

    @cached_property
    def _earlier_updates(self) -> list[Earlier]:
        return earlier_updates(self.array, self.places)

    def _earlier_evidence(self, start: int) -> Evidence | None:
        """Return the observations that earlier updates took in at a start, if there were any."""
        time = self.array["init"].to_numpy()[start]
        parts = [
            Evidence.known(self.array.sizes["member"], part.hours, part.points, part.sites)
            for part in taken_in(self._earlier_updates, time, self.hours, room=MOST_OBSERVATIONS)
        ]
        return Evidence.joined(parts) if parts else None


def _applicable_regression(
    array: xr.DataArray, places: Places, trained: TrainedUpdate | None, options: UpdateOptions
) -> TrainedRegression | None:
    """Return a variable's regression at sites, unless this is not a forecast that it was trained for."""
    if trained is None or trained.at_sites is None:
        return None
    if places.is_grid:
        why = "the forecast is on a grid"
    elif is_updated(array):
        why = "the forecast is updated already: start from the raw one for that"
    elif options.replace_settings_of(str(array.name)):
        why = "settings of your own are given"
    else:
        return trained.at_sites
    note(f"{array.name}: its regression at sites is not used, since {why}.")
    return None
