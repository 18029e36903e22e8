"""A trial of targeting on a model: choose probes from an ensemble forecast, then assimilate their sondes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from forerun.analysis.cycling import System
from forerun.arrays import Array
from forerun.covariance.ensemble import Ensemble
from forerun.models.norms import Norm
from forerun.observing.observations import Network, ObservationSet
from forerun.targeting.calibration import by_column
from forerun.targeting.deployments import Deployments
from forerun.targeting.signal import Uncertainty, information, pool, region_norm

STRATEGIES = ("routine", "targeted", "random", "worst", "largest_spread", "targeted_twice")
MAPS = {
    "signal_variance": "predicted signal variance in the region, by the probe's centre",
    "second_signal_variance": "the same, given the best probe",
    "probe_variance": "ensemble variance under the probe, in observation-error variances",
}


@dataclass(frozen=True)
class Trial:
    """Probes whose sondes may help a region.

    Attributes:
        observe_at: The lead at which the sondes fall.
        verify_at: The lead at which the region matters.
        sondes: The observations at all the probes' places.
        routine: Is assimilated at each cycle until then. Without it, the transform is to the variances of
            the forecast's own analysis.
    """

    system: System
    norm: Norm
    observe_at: int
    verify_at: int
    probes: Deployments
    sondes: Network
    routine: Network | None

    def _uncertainty(self, members: Mapping[int, Array], forecasts: Mapping[int, Array]) -> Uncertainty:
        if self.routine is None:
            variances = forecasts[0].var(axis=0, ddof=1)
            space = self.system.model.space
            free = variances > 1e-12 * space.spread(variances[each].max() for each in space.slices.values())
            return Uncertainty.from_variances(forecasts[self.observe_at][:, free], variances[free])
        leads = (
            lead for lead in forecasts if 0 < lead <= self.observe_at and lead % self.system.interval == 0
        )
        observed = sum(information(members[lead], self.routine) for lead in leads)
        return Uncertainty.of_ensemble(len(forecasts[self.observe_at])).after(np.asarray(observed))

    def survey(self, members: Mapping[int, Array]) -> tuple[Array, Array]:
        """Return the ``MAPS`` over the probes, and the best one's signal variance by column at both times."""
        forecasts = {lead: pool([each]) for lead, each in members.items()}
        both = [forecasts[self.observe_at], forecasts[self.verify_at]]
        uncertainty = self._uncertainty(members, forecasts)
        candidates = self.probes.information(
            self.sondes.errors.whiten(self.sondes.operator(both[0])), self.sondes.stations()
        )
        region = region_norm(self.norm.field.apply(both[1]), self.norm.weights)
        (best, first), (_, second) = uncertainty.deploy([candidates] * 2, region)
        variance = np.trace(candidates, axis1=1, axis2=2) / (len(both[0]) - 1)
        variance *= len(self.probes.places) / len(self.sondes) / len(self.probes.sondes[0])
        signals = self.norm.field.apply(uncertainty.signal(candidates[best]) @ np.array(both))
        return np.array([first, second, variance]), by_column(self.norm.field.space, (signals**2).sum(axis=1))

    def analyse(self, analyses: Array, dropped: ObservationSet, chosen: Sequence[int], cycle: int) -> Array:
        """Return the routine analysis after the sondes of some probes."""
        if not chosen:
            return Ensemble(analyses, self.system.scheme.has_control).estimate
        flown = np.concatenate([self.probes.sondes[each] for each in chosen])
        taken = dropped.select(np.isin(dropped.network.stations(), flown))
        # Cut loose from all the candidates' sondes, whose covariance would otherwise be formed.
        alone = ObservationSet(taken.values, replace(taken.network, origin=None))
        return self.system.assimilate(analyses, alone, cycle).estimate


def choose(maps: Array, generator: np.random.Generator) -> list[list[int]]:
    """Return each method's probes."""
    first, second, variance = maps
    best = int(first.argmax())
    # A place has only one observation, so the best probe cannot be flown twice.
    other = int(np.where(np.arange(len(second)) == best, -np.inf, second).argmax())
    chosen = {
        "routine": [],
        "targeted": [best],
        "random": [int(generator.integers(len(first)))],
        "worst": [int(first.argmin())],
        "largest_spread": [int(variance.argmax())],
        "targeted_twice": [best, other],
    }
    return [chosen[name] for name in STRATEGIES]
