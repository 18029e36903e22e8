"""Settings of forecast sensitivity and of the impact of observations."""

from typing import Annotated

from pydantic import Field

from forerun.engine.settings import Count, Distance, Interval, Leads, Settings, default
from forerun.stages.cycle.iteration import LaterLeads
from forerun.stages.nature.regions import RegionSettings

METHODS = ("control", "old", "old_corrected", "iterated")


class ExampleSettings(Settings):
    """A few cases in detail: the cost at each step, and the errors of long forecasts."""

    days: Annotated[list[Count], Field(min_length=1, max_length=50)]
    """The days of the analyses to correct."""
    corrections: Annotated[dict[str, LaterLeads], Field(min_length=1)]
    """By name, the leads at which each correction measures the error."""
    steps: Annotated[int, Field(ge=1, le=1000)] = 10
    """Forecasts are made after one step and after this many."""
    leads: Leads
    """The leads of those forecasts."""


class ImpactSettings(Settings):
    """Each observation's impact on a forecast's error: FSOI for `3dvar`, and EFSOI for an ensemble."""

    lead: Interval = default("24h")
    """The forecast's lead. Its error is measured against the analysis of that time."""
    every: Interval = default("24h")
    """The time between the analyses to examine."""
    region: RegionSettings | None = None
    """Where the error is measured. By default everywhere."""
    localization_radius: Distance | None = None
    """For EFSOI, where the taper from an observation to the forecast reaches zero."""
