"""Settings of what is made from the cycle: forecasts, their updates, and scores."""

from dataclasses import replace
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from forerun.arrays import Array
from forerun.errors import InputError, suggest
from forerun.models.base import Model
from forerun.models.norms import Norm
from forerun.observing.networks import point_network
from forerun.observing.observations import Network
from forerun.observing.operators import Derived, Interpolation
from forerun.study.base import (
    Count,
    Duration,
    Interval,
    Leads,
    Name,
    Position,
    Positive,
    Settings,
    default,
    fault,
)
from forerun.study.covariances import BlendSettings, PreemptiveSettings, measure
from forerun.study.regions import RegionSettings, norm_of
from forerun.verification.metrics import DEFAULT_METRICS, METRICS
from forerun.verification.quantities import NORMS, Quantity, Scorer


def _metric(name: str) -> str:
    if name not in METRICS:
        raise InputError(f"'{name}' is not a metric. {suggest(name, METRICS)}")
    return name


MetricName = Annotated[str, AfterValidator(_metric)]


class ForecastSettings(Settings):
    """Forecasts of every member from the cycle's analyses."""

    leads: Leads
    """The leads to store."""
    every: Interval | None = None
    """The time between starts. By default every cycle."""
    members: Count | None = None
    """Forecast only the first so many members, and the control if there is one. By default all."""


class RerunSettings(BlendSettings):
    """An analysis, and the forecast from it."""

    mos: bool = False
    """Correct the forecast by zonal MOS, learned on the training days."""

    def needs(self) -> set[str]:
        return super().needs() | ({"learn_rerun"} if self.mos else set())


class LearnedSettings(Settings):
    """An update of the ensemble mean whose settings are learned on the training days."""

    mos: bool = True
    """Correct the forecast by zonal MOS, before the update and again after it."""
    terms: Annotated[int, Field(ge=0, le=8)] = 3
    """The most increments to blend, each with tapers of its own. With 0, MOS stands alone."""

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if not (self.mos or self.terms):
            raise fault("terms", "without MOS it must be 1 or more")
        return self


class AnalysisSettings(Settings):
    """Other analyses of the cycle's own backgrounds, each with one forecast. They do not feed back."""

    leads: Leads
    """The leads of those forecasts."""
    methods: Annotated[dict[Name, RerunSettings], Field(min_length=1)]
    """Each method's covariance, by its name."""


class UpdateSettings(Settings):
    """Preemptive updates of each forecast's later leads."""

    after: Interval
    """The lead at which the observations arrive: one of the forecast's."""
    methods: dict[Name, PreemptiveSettings] = Field(default={})
    """Each method's covariance, by its name."""
    learned: dict[Name, LearnedSettings] = Field(default={})
    """Further methods, by their names."""

    @model_validator(mode="after")
    def _has_methods(self) -> Self:
        if not self.names:
            raise fault("methods", "name a method here or under 'learned', such as 'preemptive: {}'")
        return self

    @property
    def names(self) -> list[str]:
        return [*self.methods, *self.learned]

    def needs(self) -> set[str]:
        return super().needs() | ({"learn_update"} if self.learned else set())


class QuantitySettings(Settings):
    """A further variable to score."""

    field: str
    """One of the model's derived fields. Of a vector such as `wind`, the length is taken."""
    level: int | None = None
    """By default all levels."""
    above: float | None = None
    """Score the probability that it exceeds this, instead of its value."""

    def build(self, model: Model) -> Quantity:
        return Quantity(model.field(self.field), self.level, self.above)


class SingleObservationSettings(Settings):
    """The increment that one observation would give, in place of a cycle's own observations."""

    day: Count
    """The day, whose last cycle is taken."""
    field: str | None = None
    """The field that is observed. By default the state."""
    x: Position
    """The place, which is rounded to the grid."""
    y: Position | None = None
    """Needed unless the model is a ring."""
    level: int | None = None
    """Needed if the field has levels."""
    error: Positive
    """The observation's error."""
    innovation: float = 1.0
    """The observation less the background."""
    show: list[str] = Field(default=[])
    """Further fields whose increments to keep, on the same level."""

    def observed(self, model: Model) -> str:
        return self.field or model.space.variable

    def network(self, model: Model) -> Network:
        """Return the observation's network, or raise an error if it is not on the model's grid."""
        field = model.field(self.observed(model))
        wanted: dict[str, float | None] = {"level": self.level, "x": measure(field.space, self.x)}
        wanted["y"] = measure(field.space, self.y) if self.y else None
        place = []
        for name, axis in field.space.axes.items():
            value = wanted.get(name)
            if value is None or not axis[0] <= value <= axis[-1]:
                raise InputError(
                    f"give {name}, from {axis[0]:g} to {axis[-1]:g}, and a field that is no vector"
                )
            place.append(int(np.abs(axis - value).argmin()))
        for name in self.show:
            shown = model.field(name)
            Quantity(shown, self.level if "level" in shown.space.axes else None)
        point = point_network(
            field.space, self.error, np.array([np.ravel_multi_index(place, field.space.shape)])
        )
        assert isinstance(point.operator, Interpolation)
        return replace(point, operator=Derived(field, point.operator))


class VerificationSettings(Settings):
    """Which forecasts are scored."""

    burn_in: Duration = default("0h")
    """The time at the start of a cycle that is neither scored nor trained on."""
    methods: list[Name] | None = None
    """The methods to score. By default all."""
    metrics: Annotated[list[MetricName], Field(min_length=1)] = Field(default=list(DEFAULT_METRICS))
    """The scores to compute, wherever they apply."""
    quantities: dict[Name, QuantitySettings] = Field(default={})
    """Variables to score besides the state, by their names in the tables."""

    region: RegionSettings | None = None
    """Where `region_error` is measured, and what targeting aims at."""

    @property
    def correlates(self) -> bool:
        return bool({"acc", "acc_vs_analysis"} & set(self.metrics))

    def scorer(self, model: Model, climate: Array | None = None) -> Scorer:
        """Return what scores a model's states, or raise an error if the model lacks a field."""
        fields = {name: model.field(name) for name in NORMS if name in self.metrics}
        norms = {
            name: Norm(each, np.full(each.space.size, 1 / each.space.size)) for name, each in fields.items()
        }
        if self.region:
            norms["region"] = norm_of(model, self.region)
        elif "region_error" in self.metrics:
            raise InputError("the metric region_error needs a region")
        return Scorer(
            model, norms, {name: each.build(model) for name, each in self.quantities.items()}, climate
        )


class ComparisonSettings(Settings):
    """Paired differences: each chosen method or experiment less a reference."""

    reference_method: Name | None = None
    """By default the same method."""
    reference_experiment: Name | None = None
    """By default the same experiment."""
    methods: list[Name] | None = None
    """By default all."""
    experiments: list[str] | None = None
    """Names, in which `*` stands for any text. By default all."""


class PublishedValue(Settings):
    """A figure from the literature, to set beside one row of the scores."""

    experiment: Name | None = None
    """By default every experiment."""
    method: Name
    """The row's method."""
    metric: MetricName
    """The row's metric."""
    lead: Duration
    """The row's lead."""
    value: float
    """The published figure."""


class ReportSettings(Settings):
    """What the report shows beside the study's own results."""

    title: str | None = None
    """By default the study's name."""
    source: str | None = None
    """Where the published figures come from."""
    published: list[PublishedValue] = Field(default=[])
    """The published figures."""
    day: Count | None = None
    """The day of the maps. By default the middle one."""
