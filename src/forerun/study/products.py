"""Settings of what is made from the cycle: forecasts, their updates, and scores."""

from typing import Annotated

from pydantic import AfterValidator, Field

from forerun.errors import InputError, suggest
from forerun.study.base import Count, Duration, Interval, Leads, Name, Settings, default
from forerun.study.covariances import BlendSettings, PreemptiveSettings
from forerun.verification.metrics import DEFAULT_METRICS, METRICS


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


class AnalysisSettings(Settings):
    """Other analyses of the cycle's own backgrounds, each with one forecast. They do not feed back."""

    leads: Leads
    """The leads of those forecasts."""
    methods: Annotated[dict[Name, BlendSettings], Field(min_length=1)]
    """Each method's covariance, by its name."""


class UpdateSettings(Settings):
    """Preemptive updates of each forecast's later leads."""

    after: Interval
    """The lead at which the observations arrive: one of the forecast's."""
    methods: Annotated[dict[Name, PreemptiveSettings], Field(min_length=1)]
    """Each method's covariance, by its name."""


class VerificationSettings(Settings):
    """Which forecasts are scored."""

    burn_in: Duration = default("0h")
    """The time at the start of a cycle that is neither scored nor trained on."""
    methods: list[Name] | None = None
    """The methods to score. By default all."""
    metrics: Annotated[list[MetricName], Field(min_length=1)] = Field(default=list(DEFAULT_METRICS))
    """The scores to compute."""


class ComparisonSettings(Settings):
    """Paired differences: each chosen method or experiment less a reference."""

    reference_method: Name | None = None
    """By default the same method."""
    reference_experiment: Name | None = None
    """By default the same experiment."""
    methods: list[Name] | None = None
    """By default all."""
    experiments: list[Name] | None = None
    """By default all."""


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
