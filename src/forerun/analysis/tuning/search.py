"""The search for the settings with the lowest error, in few trials."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import inf, isfinite, log, nan

import numpy as np

from forerun.analysis.tuning.ranges import Range, Value
from forerun.arrays import Array
from forerun.errors import BlowUpError, InputError, require
from forerun.progress import note, warn

# COBYQA's first and last step, as shares of each range. The first is DIRECT's, so the two share trials.
_FIRST_STEP = 1 / 3
_LAST_STEP = 0.02
# To COBYQA, no trial is more than so many times worse than its start. A quadratic cannot follow the cliff at
# which a filter diverges. Of 1.15, 1.5 and no limit, this did best for a LETKF on Lorenz-96, seeds 11 to 14.
_WORST_FACTOR = 1.5
# To DIRECT, no error has a larger logarithm than this. A failed trial has it.
_WORST_LOGARITHM = 1000.0
# Values are rounded, so an optimizer may ask for the same ones again. It may ask so often for each trial.
_CALLS_A_TRIAL = 20
# The share of a range that counts as its edge. DIRECT's outermost trials lie at 1/18 after two divisions.
_EDGE = 0.06


@dataclass(frozen=True)
class TrialOutcome:
    """How a trial went: its error, which is NaN if it failed, and what went wrong."""

    error: float
    trouble: str = ""


@dataclass(frozen=True)
class TuningTrial:
    """Some ``values`` by key, with the ``numbers`` in them, and their ``error``.

    Attributes:
        trouble: Why it failed, in which case the error is NaN; or when it diverged; or empty.
    """

    values: dict[str, Value]
    numbers: dict[str, float]
    error: float
    trouble: str


@dataclass(frozen=True)
class Tuning:
    """The ``trials`` of a search through some ``ranges``, in their order."""

    ranges: Mapping[str, Range]
    trials: Sequence[TuningTrial]

    @property
    def best(self) -> TuningTrial:
        """The trial with the lowest error."""
        return min((each for each in self.trials if isfinite(each.error)), key=lambda each: each.error)

    @property
    def chosen(self) -> dict[str, Value]:
        """Its values, by key."""
        return self.best.values

    def warnings(self) -> list[str]:
        """Return the reasons not to trust the choice."""
        if all(each.trouble for each in self.trials):
            return [
                f"All {len(self.trials)} trials diverged or failed, so the choice is only the least bad. "
                "Move the ranges towards more inflation and a shorter radius, or take more members."
            ]
        found = [self._at_edge(key) for key in self.ranges]
        if self.best.trouble:
            found.append(f"The best trial {self.best.trouble}.")
        return list(filter(None, found))

    def _at_edge(self, key: str) -> str | None:
        """Return a warning if the choice lies near an end of a range."""
        scale = self.ranges[key]
        best = self.best.numbers[key]
        if scale.place(best) < _EDGE:
            side = "lower"
        elif scale.place(best) > 1 - _EDGE:
            side = "upper"
        else:
            return None
        return (
            f"The best {key}, {scale.value(best)}, lies at the {side} edge of its range, "
            f"{scale.value(scale.low)} to {scale.value(scale.high)}: widen the range, if the key allows it."
        )


def in_words(values: Mapping[str, Value]) -> str:
    """Return some settings as a study file has them."""
    return ", ".join(f"{key}: {value}" for key, value in values.items())


class _Search:
    """The trials so far, and the optimizers that ask for more. A place is a point in the unit cube."""

    def __init__(
        self, attempt: Callable[[dict[str, Value]], TrialOutcome], ranges: Mapping[str, Range], budget: int
    ) -> None:
        self.attempt = attempt
        self.ranges = ranges
        self.budget = budget
        self.bounds = [(0.0, 1.0)] * len(ranges)
        self.trials: dict[tuple[float, ...], TuningTrial] = {}

    def is_spent(self) -> bool:
        return len(self.trials) >= self.budget

    def first_sound(self) -> TuningTrial | None:
        return next((each for each in self.trials.values() if not each.trouble), None)

    def log_error(self, place: Array, worst: float) -> float:
        """Return the logarithm of the error at a place, or ``worst`` if that is less or the trial fails.

        No values are tried twice, and none beyond the budget.
        """
        shares = dict(zip(self.ranges, np.clip(place, 0, 1).tolist(), strict=True))
        numbers = {key: scale.number(shares[key]) for key, scale in self.ranges.items()}
        label = tuple(numbers.values())
        if label not in self.trials:
            if self.is_spent():
                return worst
            self.trials[label] = self._trial(numbers)
        error = self.trials[label].error
        return min(log(max(error, np.finfo(float).tiny)), worst) if isfinite(error) else worst

    def _trial(self, numbers: dict[str, float]) -> TuningTrial:
        values = {key: scale.value(numbers[key]) for key, scale in self.ranges.items()}
        try:
            with np.errstate(all="ignore"):
                outcome = self.attempt(values)
        except (BlowUpError, InputError, np.linalg.LinAlgError) as error:
            outcome = TrialOutcome(nan, f"failed: {error}")
        if not (isfinite(outcome.error) or outcome.trouble.startswith("failed")):
            outcome = TrialOutcome(nan, "failed: its error is not finite")
        told = f"Trial {len(self.trials) + 1}, with {in_words(values)}: {outcome.error:.4g} {outcome.trouble}"
        note(told.strip())
        return TuningTrial(values, numbers, outcome.error, outcome.trouble)

    def explore(self, until: Callable[[], object]) -> None:
        """Divide the cube ever finer, from its centre, by DIRECT."""
        from scipy.optimize import direct

        def objective(place: Array) -> float:
            return _WORST_LOGARITHM if until() else self.log_error(place, _WORST_LOGARITHM)

        direct(objective, self.bounds, maxfun=_CALLS_A_TRIAL * self.budget, locally_biased=False)

    def descend(self, start: TuningTrial) -> None:
        """Go downhill from a trial, by COBYQA's quadratic models."""
        from scipy.optimize import minimize

        def stop_if_spent(_: Array) -> None:
            if self.is_spent():
                raise StopIteration

        place = np.array([scale.place(start.numbers[key]) for key, scale in self.ranges.items()])
        worst = self.log_error(place, inf) + log(_WORST_FACTOR)
        options = {
            "initial_tr_radius": _FIRST_STEP,
            "final_tr_radius": _LAST_STEP,
            "maxfev": _CALLS_A_TRIAL * self.budget,
        }
        minimize(
            self.log_error,
            place,
            args=(worst,),
            method="COBYQA",
            bounds=self.bounds,
            callback=stop_if_spent,
            options=options,
        )


def search(
    attempt: Callable[[dict[str, Value]], TrialOutcome], ranges: Mapping[str, Range], trials: int
) -> Tuning:
    """Minimize the logarithm of an error in at most so many trials. Nothing is drawn at random.

    DIRECT (Jones, Perttunen and Stuckman 1993) looks for a trial that neither fails nor diverges. COBYQA
    (Ragonneau 2022) descends from there, and DIRECT spends the trials that are left on the whole ranges.
    """
    state = _Search(attempt, dict(sorted(ranges.items())), trials)
    state.explore(until=state.first_sound)
    if start := state.first_sound():
        state.descend(start)
        state.explore(until=state.is_spent)
    made = list(state.trials.values())
    if not any(isfinite(each.error) for each in made):
        raise InputError(
            f"all {len(made)} trials of the tuning failed: move its ranges, or mend the cause. "
            f"The first, with {in_words(made[0].values)}, {made[0].trouble}"
        )
    return Tuning(state.ranges, made)


def tune(error: Callable[..., float], ranges: Mapping[str, Sequence[Value]], *, trials: int = 20) -> Tuning:
    """Find the arguments for which a function's ``error`` is lowest, by the search of a study's ``tune``.

    Args:
        error: Takes the keys of ``ranges`` by name, and returns a positive number. Let it cycle on another
            seed or on other days than those that you score. A trial that blows up is passed over.
        ranges: The lowest and the highest value by key, such as ``[1.0, 1.3]``, ``["2points", "20points"]``
            or ``["6h", "48h"]``. Between two integers, only whole numbers are tried.
        trials: The most calls of the function.
    """
    require(trials=trials, least=1, whole=True)
    if not ranges:
        raise InputError("give at least one range, such as {'inflation': [1.0, 1.3]}")
    scales = {}
    for key, ends in ranges.items():
        try:
            scales[key] = Range.of(key, ends, is_share=key.endswith("weight") or key.startswith("relax"))
        except InputError as fault:
            raise InputError(f"the range of {key}: {fault}") from None

    def attempt(values: dict[str, Value]) -> TrialOutcome:
        found = float(error(**values))
        if found < 0:
            raise InputError(f"an error cannot be negative, and the function returned {found:g}")
        return TrialOutcome(found)

    tuning = search(attempt, scales, trials)
    for warning in tuning.warnings():
        warn(warning)
    return tuning
