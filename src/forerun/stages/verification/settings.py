"""Settings of scores, comparisons and the report."""

from collections.abc import Callable
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field

from forerun.arrays import Array, Mask
from forerun.engine.settings import Count, Duration, Name, Settings, Text, default, omitted_at_default
from forerun.errors import InputError, suggest
from forerun.models.base import Model
from forerun.models.norms import Norm
from forerun.models.space import Space
from forerun.stages.nature.regions import RegionSettings, norm_of
from forerun.verification.metrics import DEFAULT_METRICS, METRICS
from forerun.verification.quantities import NORMS, ScoredQuantity, Scorer


def _metric(name: str) -> str:
    if name not in METRICS:
        raise InputError(f"'{name}' is not a metric. {suggest(name, METRICS)}")
    return name


MetricName = Annotated[str, AfterValidator(_metric)]


class Method(Settings):
    """Stored forecasts to score, by ``init, lead, member`` and the state's axes.

    Attributes:
        name: Its name in the tables.
        source: The role of its stores.
        variable: Its variable in them. By default its name.
        leads: Those to score, in seconds from the newest observation.
        delay: The time from a forecast's start to the newest observation of any compared method.
        stored_late: It lies in the block of that observation, and not of its start.
        whole: Take the members, instead of the control or, without one, their mean.
        key: The section that names it, if the study file does.
    """

    name: str
    source: str
    variable: str | None = None
    leads: list[int]
    delay: int = 0
    stored_late: bool = False
    whole: bool = False
    key: str | None = Field(default=None, exclude=True)


class QuantitySettings(Settings):
    """A further variable to score."""

    field: str
    """One of the model's variables or derived fields. Of a vector such as `wind`, the length is taken."""
    level: int | float | None = None
    """By default all levels."""
    above: float | None = None
    """Score the probability that it exceeds this, instead of its value."""

    def build(self, model: Model, region: Callable[[Space], Mask] | None) -> ScoredQuantity:
        return ScoredQuantity(model.field(self.field), self.level, self.above, region)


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
    """Where `region_error` is measured, and what targeting aims at. A band or a box bounds every score
    against the truth."""

    @property
    def correlates(self) -> bool:
        return bool({"acc", "acc_vs_analysis"} & set(self.metrics))

    def scorer(self, model: Model, climate: Array | None = None) -> Scorer:
        """Return what scores a model's states, given its climate; or raise an error if it lacks a field."""
        fields = {name: model.field(name) for name in NORMS if name in self.metrics}
        norms = {
            name: Norm(each, np.full(each.space.size, 1 / each.space.size)) for name, each in fields.items()
        }
        if self.region:
            norms["region"] = norm_of(model, self.region, climate)
        elif "region_error" in self.metrics:
            raise InputError("the metric region_error needs a region")
        region = self.region.holds if self.region and self.region.is_box else None
        mean = climate.mean(axis=0, dtype=np.float64) if self.correlates and climate is not None else None
        return Scorer(
            model, norms, {n: each.build(model, region) for n, each in self.quantities.items()}, mean, region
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
    question: str | None = None
    """What the study asks, which opens the page."""
    rank: Name | None = None
    """Open with the experiments ranked by this method's first score at its last lead."""
    names: dict[Text, str] = Field(default={})
    """Readable names of methods and experiments."""
    source: str | None = None
    """Where the published figures come from."""
    published: list[PublishedValue] = Field(default=[])
    """The published figures."""
    day: Count | None = None
    """The day of the maps. By default the middle one."""
    figures: Literal["pdf", "svg", "none"] = "pdf"
    """The format in which each figure is also written to the folder `figures`, with its numbers."""
    _as_released = omitted_at_default("figures")
