"""The sections of a real study's file."""

from datetime import date
from pathlib import Path
from typing import Annotated, TypeAlias

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag

from forerun.engine.settings import (
    Duration,
    File,
    Interval,
    Metres,
    Name,
    Positive,
    Settings,
    Share,
    StrictKeys,
    Time,
    default,
)
from forerun.errors import InputError
from forerun.stages.real.amounts import AmountKind


def _listed(value: object) -> object:
    return [value] if isinstance(value, str | date) else value


Texts = Annotated[list[str], BeforeValidator(_listed, json_schema_input_type=str | list[str])]
Times = Annotated[list[Time], BeforeValidator(_listed, json_schema_input_type=str | list[str])]
Patterns = Annotated[Texts, Field(min_length=1)]


class SourceSettings(StrictKeys):
    """One of several sources of forecasts."""

    files: Patterns
    """A path, a glob, or a list of them."""
    delay: Duration = default("0h")
    """The time from a run's start to its arrival. No run is used for a start that came before it."""
    amounts: AmountKind | None = None
    """Where the files do not say: whether rain is a `total` since the start, or that of each `step`."""


def _form(value: object) -> str:
    return "by name" if isinstance(value, dict) else "paths"


ForecastFiles: TypeAlias = Annotated[
    Annotated[Patterns, Tag("paths")]
    | Annotated[dict[Name, SourceSettings], Field(min_length=1), Tag("by name")],
    Discriminator(_form),
]


def _low_and_high(ends: list[float | None]) -> list[float | None]:
    if len(ends) != 2:
        raise InputError("give the least and the greatest value, such as [0, 100], or [0, null] for no limit")
    low, high = ends
    if low is not None and high is not None and low >= high:
        raise InputError(f"{low:g} is not below {high:g}: give the least value first")
    return ends


LowAndHigh = Annotated[list[float | None], AfterValidator(_low_and_high)]


class TrainingSettings(Settings):
    """What a study's keys ask of the training."""

    target: list[str]
    bounds: dict[str, LowAndHigh]
    members: int | None


class RealUpdateSettings(Settings):
    """The update. What is left out, other than `after`, is learned."""

    after: Duration | None = None
    """Each start is updated with what was observed up to this lead. By default the first lead."""
    radius: Metres | None = None
    """Where the ensemble's taper in space reaches zero."""
    time_radius: Interval | None = None
    """Where its taper in time reaches zero."""
    ensemble_weight: Share | None = None
    """From 0 for the covariance of past errors alone to 1 for the ensemble's alone."""
    damping: Share | None = None
    """Multiplies every increment."""
    observation_error: dict[str, Positive] = Field(default={})
    """Standard deviations by variable, in the forecast's units."""


class LatestSettings(Settings):
    """The newest start, in `latest.nc`."""

    after: Duration | None = None
    """It is updated with what was observed up to this lead. By default `update.after`, or else with all."""
    stale_after: Interval | None = None
    """The age at which it is stale. By default the time between starts, their `delay`, and 12 hours more."""


def _file_name(name: str) -> str:
    from forerun.real.export.files import SUFFIXES

    if Path(name).name != name or Path(name).suffix.lower() not in SUFFIXES:
        raise InputError(
            f"'{name}' must be a file's name, without a folder, that ends in {' or '.join(SUFFIXES)}"
        )
    return name


ProductName = Annotated[str, AfterValidator(_file_name)]


class ProductSettings(Settings):
    """The options of `forerun export`."""

    at: File | None = None
    """A table of the sites. By default all places; for a grid's page or JSON, the stations that report."""
    quantiles: list[Annotated[float, Field(ge=0, le=100)]] | None = None
    """In percent. By default 10, 50 and 90."""
    above: Texts = Field(default=[])
    """Events to give the probability of, such as `tp=1mm`."""
    below: Texts = Field(default=[])
    """Likewise, such as `t2m=0degC`."""
    derive: Texts = Field(default=[])
    """Variables to make member by member, such as `tmax=max(t2m,day)`."""
    timezone: str | None = None
    """The zone of days, hours and printed times. By default UTC."""
    units: dict[str, str] = Field(default={})
    """By variable, the units to write, such as `{t2m: degC}`."""
    title: str | None = None
    """That of a page."""

    def files(self) -> list[str]:
        return [] if self.at is None else [self.at]


class RealReportSettings(Settings):
    """The report."""

    title: str | None = None
    """By default the study's name."""
    question: str | None = "What do MOS and the update gain on these forecasts?"
    """What the study asks, which opens the page."""
    credit: str | None = None
    """Whose data these are."""
