"""The one cycling loop: forecast, check the observations, analyse."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import numpy as np

from forerun.analysis.bias import Biases
from forerun.analysis.screening import DIAGNOSTICS, Screened, screen
from forerun.arrays import Array, Mask
from forerun.covariance.ensemble import Ensemble
from forerun.covariance.localization import reaching_fields
from forerun.covariance.padding import with_padded_covariances
from forerun.covariance.seen import seen_by, unseen
from forerun.errors import BlowUpError, ForerunError, InputError, MemberError, happening, require
from forerun.models.base import Model
from forerun.models.climate import first_states
from forerun.models.estimating import Estimating
from forerun.observing.observations import Network, ObservationSet
from forerun.observing.operators import Interpolation
from forerun.streams import stream
from forerun.units import day_of

Observer = Callable[[int], ObservationSet]

CANNOT_ESTIMATE = (
    "only an ensemble or 4D-Var can estimate a parameter: choose 4dvar, or a scheme with members"
)
_NONE_REJECTED = np.empty((0, 2))
# The most values of the members that are kept between two analyses, for the reports of those times.
_PATH_VALUES = 2**27


@dataclass(frozen=True, eq=False)
class Restart:
    """All that one cycle hands to the next. Cycle n is at n intervals from day 0.

    Attributes:
        cycle: The cycle of ``states``.
        states: ``(member, size)`` analyses.
        memory: Whatever else the loop and its scheme carry, by name.
    """

    cycle: int
    states: Array
    memory: Mapping[str, Array] = field(default_factory=dict)


@dataclass(eq=False, slots=True)
class Context:
    """What a scheme may read and leave behind in one cycle.

    Attributes:
        system: The cycling system.
        cycle: The present cycle.
        previous: The last cycle's analyses.
        source: Gives a cycle's observations as they arrived.
        memory: Starts as the last cycle left it, and goes into the restart state.
        diagnostics: Numbers to record, under the names that the scheme declares.
        products: States to archive, likewise.
    """

    system: "System"
    cycle: int
    previous: Array
    source: Observer
    memory: dict[str, Array]
    diagnostics: dict[str, float] = field(default_factory=dict)
    products: dict[str, Array] = field(default_factory=dict)

    @property
    def first(self) -> int:
        """The cycle of the first states, which has no observations."""
        return int(self.memory["first_cycle"])

    def generator(self, purpose: str) -> np.random.Generator:
        """Return this cycle's random stream for a purpose."""
        return stream(self.system.seed, purpose, self.cycle)

    def observer(self, cycle: int) -> ObservationSet:
        """Return the observations that were accepted in a cycle within the system's ``history``."""
        observations = self.source(cycle).at(cycle * self.system.interval).present()
        if "biased" in observations.network.labels:
            observations = Biases.of(self.memory).corrected(observations)
        rejected = self.memory.get("rejected", _NONE_REJECTED)
        if not len(rejected):
            return observations
        return observations.select(
            ~np.isin(np.arange(len(observations)), rejected[rejected[:, 0] == cycle, 1])
        )


class Scheme(ABC):
    """A way to turn backgrounds and observations into analyses."""

    # Whether the first state is an unperturbed control.
    has_control: ClassVar[bool] = False
    assimilates: ClassVar[bool] = True
    # Whether each cycle's analyses are a Kalman update of its backgrounds, as the bias correction assumes.
    carries_sensitivity: ClassVar[bool] = True
    # Whether it estimates a model's parameters without an ensemble.
    fits_parameters: ClassVar[bool] = False
    # Descriptions of what the scheme leaves in its context, by name.
    diagnostics: ClassVar[Mapping[str, str]] = {}
    products: ClassVar[Mapping[str, str]] = {}

    def described_products(self) -> Mapping[str, str]:
        """Return the ``products``, with any that depend on the settings."""
        return self.products

    @property
    def history(self) -> int:
        """The number of earlier cycles whose observations the scheme reads."""
        return 0

    def check(self, network: Network, members: int) -> None:  # noqa: B027
        """Raise an error for observations or a number of members that the scheme cannot take."""

    def background_variance(self, background: Ensemble, network: Network) -> Array:
        """Return the variance that the scheme expects of the background's error at each observation."""
        if isinstance(network.operator, Interpolation) and network.operator.picks:
            return network.operator(background.variance)
        return background.like(network.operator(background.states)).variance

    def forecasted(self, states: Array, context: Context) -> Ensemble:
        """Return the backgrounds with all else that the scheme carries, such as weights or a covariance."""
        return Ensemble(states, self.has_control)

    def analysed(self, states: Array, context: Context) -> Ensemble:
        """Return the analyses likewise."""
        return Ensemble(states, self.has_control)

    @abstractmethod
    def analyse(self, background: Ensemble, observations: ObservationSet, context: Context) -> Array:
        """Return ``(member, size)`` analyses. The observations are all finite, and may be none."""


class Free(Scheme):
    """No analysis: the members run on, to show what the observations are worth."""

    assimilates = False

    def analyse(self, background: Ensemble, observations: ObservationSet, context: Context) -> Array:
        return background.states


class Revision(Protocol):
    """Reworks a cycle's analysis in the light of the recent ones."""

    @property
    def reach(self) -> int:
        """How far back it reads observations, in seconds."""

    def revise(self, states: Array, context: Context) -> Array:
        """Return the ``(member, size)`` analyses to carry on from."""


@dataclass(eq=False, slots=True)
class CycleOutcome:
    """The outcome of one cycle.

    Attributes:
        observations: All that arrived, as the background sees them, less any estimated biases.
        passed: Of those that were present, which passed the checks. None if there was no check.
        expected: The background's variance at those that were present.
    """

    background: Ensemble
    analysis: Ensemble
    restart: Restart
    diagnostics: Mapping[str, float]
    products: Mapping[str, Array]
    observations: ObservationSet
    passed: Mask | None
    expected: Array

    @property
    def biases(self) -> dict[str, float]:
        """The estimated bias of each instrument that has reported so far."""
        biases = Biases.of(self.restart.memory)
        return dict(zip(biases.names, biases.estimate.tolist(), strict=True))


@dataclass(frozen=True)
class System:
    """A model and a scheme that cycle every ``interval`` seconds.

    Attributes:
        background_check: Reject an observation whose innovation exceeds so many standard deviations.
        revision: Follows each analysis, as the iterated cycle does.
    """

    model: Model
    scheme: Scheme
    interval: int
    seed: int = 0
    background_check: float | None = None
    revision: Revision | None = None

    def __post_init__(self) -> None:
        require(interval=self.interval, least=1, whole=True)
        require(background_check=self.background_check, above=0)
        padded = with_padded_covariances(self.scheme, self.model, self.scheme.fits_parameters)
        object.__setattr__(self, "scheme", padded)
        if self.model.space.parts:
            object.__setattr__(self, "scheme", reaching_fields(self.scheme, self.model.space))

    @property
    def history(self) -> int:
        """The number of earlier cycles whose observations a cycle reads."""
        return max(self.scheme.history, self.revision.reach // self.interval if self.revision else 0)

    def diagnostics(self) -> Mapping[str, str]:
        """Describe the numbers that each cycle records, by name."""
        return {**DIAGNOSTICS, **self.scheme.diagnostics}

    def _check_estimates(self, members: int) -> None:
        if isinstance(self.model, Estimating) and members < 2 and not self.scheme.fits_parameters:
            raise InputError(CANNOT_ESTIMATE)

    def start(self, cycle: int, truth: Array, climate: Array, members: int, initial_error: float) -> Restart:
        """Return the first states, as ``first_states`` draws them. One member stands for a single state."""
        self._check_estimates(members)
        states = first_states(
            truth, climate, members, initial_error, stream(self.seed, "first states", cycle)
        )
        states = self.model.begin(states, stream(self.seed, "first parameters", cycle))
        with_control = self.scheme.has_control and members > 1
        return Restart(cycle, np.vstack([states.mean(axis=0), states]) if with_control else states)

    def start_from(self, states: Array, cycle: int = 0, *, control_given: bool = False) -> Restart:
        """Return a start from ``(member, size)`` states of one's own, exactly as they are.

        An estimated parameter that is NaN is drawn. A scheme with a control gets the members' mean as that,
        unless ``control_given`` says that it is the first of the states.
        """
        states = self.model.check_states(states)
        members = states[1:] if control_given else states
        if np.isnan(members).any():
            self._check_estimates(len(members))
            drawn = self.model.begin(members, stream(self.seed, "first parameters", cycle))
            members = np.where(np.isnan(members), drawn, members)
        if not np.isfinite(members).all():
            raise InputError("the first members must be finite")
        if not self.scheme.has_control or len(states) == 1:
            return Restart(cycle, members.copy())
        control = members.mean(axis=0)
        if control_given:
            control = np.where(np.isnan(states[0]), control, states[0])
        return Restart(cycle, np.vstack([control, members]))

    def run(self, restart: Restart, observer: Observer, last: int) -> Iterator[CycleOutcome]:
        """Yield the cycles after ``restart`` up to ``last``. ``observer`` gives a cycle's observations."""
        while restart.cycle < last:
            outcome = self.advance(restart, observer)
            restart = outcome.restart
            yield outcome

    def assimilate(self, states: Array, observations: ObservationSet, cycle: int) -> Ensemble:
        """Return analyses after further observations of the same time, for a scheme without memory."""
        prior = Ensemble(states, self.scheme.has_control)
        context = Context(self, cycle, states, lambda _: observations, {})
        screened = self._screen(prior, seen_by(prior, observations), context)[0].accepted
        return Ensemble(self.model.settle(self.scheme.analyse(prior, screened, context)), prior.has_control)

    def leads(self, restart: Restart, observations: ObservationSet) -> Sequence[int]:
        """Return the leads that a cycle needs: its interval, and the model's steps round earlier reports."""
        if (lags := observations.network.labels.get("lag")) is None:
            return [self.interval]
        most = max(_PATH_VALUES // restart.states.size, 1)
        step = self.model.step * -(-self.interval // self.model.step // most)
        times = (self.interval - lags[lags > 0]) / step
        around = np.concatenate([np.floor(times), np.ceil(times)]) * step
        return np.unique(np.append(around, self.interval).clip(0, self.interval)).astype(int).tolist()  # type: ignore[no-any-return]

    def forecast(self, restart: Restart, leads: Sequence[int], rows: slice = slice(None)) -> Array:
        """Return the ``(lead, member, size)`` forecasts of the next cycle, of some members or of all."""
        model = self.model
        if type(model).at is not Model.at:
            numbers = np.arange(len(restart.states)) + (not self.scheme.has_control)
            model = model.at(restart.cycle * self.interval, self.seed, numbers[rows])
        try:
            return model.forecast(restart.states[rows], leads)
        except ForerunError as error:
            cycle = f", in cycle {restart.cycle + 1}" * isinstance(error, MemberError)
            with happening(f"on day {day_of((restart.cycle + 1) * self.interval)}{cycle}"):
                raise

    def revisit(
        self, restart: Restart, cycles: int, observations: ObservationSet
    ) -> tuple[Ensemble, ObservationSet]:
        """Return earlier members after some cycles, and the last one's observations as they see them."""
        last = self.leads(restart, observations)
        path = self.forecast(restart, [(cycles - 1) * self.interval + lead for lead in last])
        members = Ensemble(path[-1], self.scheme.has_control)
        return members, self._seen(members, unseen(observations), path, last)

    def _seen(
        self, members: Ensemble, arrived: ObservationSet, path: Array, leads: Sequence[int]
    ) -> ObservationSet:
        if (
            len(leads) == 1
            and type(arrived.network.operator) is Interpolation
            and "lag" not in arrived.network.labels
        ):
            return arrived
        return seen_by(members, arrived, path[-2::-1], [self.interval - each for each in leads[-2::-1]])

    def advance(self, restart: Restart, observer: Observer, path: Array | None = None) -> CycleOutcome:
        """Return the next cycle. ``path`` holds its forecasts, if they have been made."""
        memory = dict(restart.memory)
        if "first_cycle" not in memory:
            memory["first_cycle"] = np.array(restart.cycle)
        context = Context(self, restart.cycle + 1, restart.states, observer, memory)
        arrived = observer(context.cycle).at(context.cycle * self.interval)
        leads = self.leads(restart, arrived)
        path = self.forecast(restart, leads) if path is None else path
        if not self.scheme.assimilates:  # the withheld stations still judge it
            arrived = arrived.select(arrived.network.labels.get("withheld", np.zeros(len(arrived), bool)))
        try:
            background = self.scheme.forecasted(path[-1], context)
            seen = self._seen(background, arrived, path, leads)
            screened, expected = self._screen(background, seen, context)
            self._note_left_out(arrived, screened, context)
            states = self.scheme.analyse(background, screened.accepted, context)
            if self.revision is not None:
                states = self.revision.revise(states, context)
            if states.shape != path.shape[1:] or not np.vdot(states, states) < np.inf:
                raise BlowUpError(f"the scheme did not give finite analyses of the shape {path.shape[1:]}")
        except ForerunError:
            with happening(f"on day {day_of(context.cycle * self.interval)}"):
                raise
        if screened.biases is not None:
            biases, states = screened.biases.joined(background, states)
            memory.update(biases.to_memory())
        states = self.model.settle(states)
        analysis = self.scheme.analysed(states, context)
        restart = Restart(context.cycle, states, memory)
        noted = context.diagnostics, context.products
        return CycleOutcome(
            background, analysis, restart, *noted, screened.arrived, screened.passed, expected
        )

    def _screen(
        self, background: Ensemble, arrived: ObservationSet, context: Context
    ) -> tuple[Screened, Array]:
        """Return the screened observations and the background's variance at them, and note the outcome."""
        memory = context.memory
        present = arrived.present()
        variance = self.scheme.background_variance(background, present.network)
        biases = Biases.of(memory) if "biased" in arrived.network.labels else None
        # Weighted members, and those that a revision makes again, cannot carry it either.
        with_members = type(background) is Ensemble and len(background.states) > 1
        with_members &= self.scheme.carries_sensitivity and self.revision is None
        screened = screen(background, arrived, present, variance, self.background_check, biases, with_members)
        context.diagnostics.update(screened.diagnostics)
        if screened.biases is not None:
            memory.update(screened.biases.to_memory())
        return screened, variance

    def _note_left_out(self, arrived: ObservationSet, screened: Screened, context: Context) -> None:
        """Keep from later windows what a check has rejected, or the operator has given no value for."""
        if screened.passed is None and (screened.arrived is arrived or not self.history):
            return
        present = np.isfinite(arrived.values) & np.logical_not(arrived.network.labels.get("withheld", False))
        used = np.isfinite(screened.arrived.values[present])
        if screened.passed is not None:
            used[used.copy()] = screened.passed
        elif used.all():
            return
        earlier = context.memory.get("rejected", _NONE_REJECTED)
        recent = earlier[earlier[:, 0] >= context.cycle - self.history]
        rejected = np.flatnonzero(~used)
        now = np.column_stack([np.full(len(rejected), context.cycle), rejected])
        context.memory["rejected"] = np.vstack([recent, now])
