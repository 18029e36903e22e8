"""The job that tries settings on the training days."""

from collections import defaultdict
from functools import cache, partial

import numpy as np
from pydantic import ValidationError

from forerun.analysis.cycling import CycleOutcome
from forerun.analysis.tuning.ranges import Value
from forerun.analysis.tuning.search import TrialOutcome, in_words, search
from forerun.arrays import Array
from forerun.engine.jobs import Content, Job, Reads
from forerun.engine.settings import Duration
from forerun.errors import InputError
from forerun.models.norms import variability, weights_of
from forerun.progress import note, warn
from forerun.stages.cycle.steps import CyclingStep
from forerun.stages.cycle.tuning.settings import TuneSettings
from forerun.store.blocks import Days
from forerun.store.trials import tuning_to_dataset
from forerun.units import day_of
from forerun.verification.divergence import DIAGNOSED, divergence


class AnalysisError:
    """The analysis less the truth, by area, wherever that is known. Estimated parameters do not count.

    Several variables count alike, each divided by its variability in the climate.
    """

    name = "rms error of the analysis"

    def __init__(self, step: "Tune", job: Job) -> None:
        space = step.forecast_model.build().present_space
        self.size = space.size
        self.units = "1" if space.parts else space.variables[space.variable].units
        self.weights = weights_of(space)
        self.scales: Array | float = 1.0
        if space.parts:
            scales = variability(space, step.sample(job, "climatology")[:, : self.size])
            self.scales = np.where(scales > 0, scales, np.inf)
        self.truth = cache(lambda cycle: step.states(job, "nature_run", cycle * step.interval))

    def sums(self, cycle: CycleOutcome) -> tuple[float, float]:
        """Return one cycle's weighted sum of squares, and the sum of the weights."""
        truth = self.truth(cycle.restart.cycle)[: self.size]
        known = np.isfinite(truth)
        errors = (cycle.analysis.estimate[: self.size] - truth) / self.scales
        return float(self.weights[known] @ errors[known] ** 2), float(self.weights[known].sum())


class InnovationError:
    """Observation less background, in observation errors.

    The background has not seen these observations, so their own errors add the same to every trial. Rejected
    and withheld ones count too: a trial gains nothing by rejecting those that it misses.
    """

    name = "rms innovation, in observation errors"
    units = "1"

    def sums(self, cycle: CycleOutcome) -> tuple[float, float]:
        """Return one cycle's sum of squares, and their number."""
        observations = cycle.observations
        known = np.isfinite(observations.values)
        squares = observations.innovation(cycle.background.estimate) ** 2
        return float((squares / observations.network.errors.variance)[known].sum()), float(known.sum())


class Tune(CyclingStep):
    """Cycles through the training days, with the same first states and random draws but other settings.

    It reads what the cycle reads, and so runs under that rule.
    """

    rule = "cycle"
    follows = None

    tune: TuneSettings
    burn_in: Duration
    training_days: int

    def reads(self, days: Days) -> Reads:
        truth = {"nature_run": (days.first - 1, days.last)} if self.has_truth else {}
        return {**super().reads(days), **truth, "climatology": None}

    def run(self, job: Job) -> Content:
        criterion = AnalysisError(self, job) if self.tune.against == "truth" else InnovationError()
        ranges = self.tune.scales(self.cycle, self.interval)
        tuning = search(partial(self._attempt, job, criterion), ranges, self.tune.trials)
        note(f"Chosen: {in_words(tuning.chosen)}")
        run = job.name.partition("/")[2].removesuffix(".tuning")
        for warning in tuning.warnings():
            warn(f"{run}: {warning}")
        return tuning_to_dataset(tuning, criterion.name, criterion.units)

    def _attempt(
        self, job: Job, criterion: AnalysisError | InnovationError, values: dict[str, Value]
    ) -> TrialOutcome:
        """Cycle with some values, and return the root mean square error after the burn-in."""
        try:
            system, restart, observer = self.with_choice(values).prepare(job)
        except ValidationError as invalid:
            raise InputError(invalid.errors()[0]["msg"]) from None
        last_unscored = restart.cycle + self.burn_in // self.interval
        squares = 0.0
        weights = 0.0
        diagnostics = defaultdict(list)
        for cycle in system.run(restart, observer, last=0):
            if cycle.restart.cycle <= last_unscored:
                continue
            square, weight = criterion.sums(cycle)
            squares += square
            weights += weight
            for name in DIAGNOSED:
                diagnostics[name].append(cycle.diagnostics[name])
        if not weights:
            raise InputError(f"the training days have no {self.tune.against} after the burn-in")
        error = (squares / weights) ** 0.5
        lost = divergence(diagnostics)
        if lost is None:
            return TrialOutcome(error)
        return TrialOutcome(error, f"diverged near day {day_of((last_unscored + 1 + lost) * self.interval)}")
