"""The sections of a real study."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from forerun.engine.settings import Duration, Interval, Metres, Positive, Settings, Share

RUN = "standard"


def _time(value: object) -> str:
    from forerun.formats.table_times import parse_time

    return str(parse_time(value))


Text = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) in (int, float) else value)]
Time = Annotated[str, BeforeValidator(_time)]
Patterns = Annotated[
    list[str],
    BeforeValidator(
        lambda value: [value] if isinstance(value, str) else value, json_schema_input_type=str | list[str]
    ),
    Field(min_length=1),
]


class TableSettings(Settings):
    """How to read the observations, where the table itself does not say."""

    columns: dict[str, Text] = Field(default={})
    """Headers by name, for coordinates and variables alike, such as `{time: MESS_DATUM, ws10: F}`."""
    units: dict[str, Text] = Field(default={})
    """Units by variable, which override the table's."""
    time_format: str | None = None
    """`day-first`, `month-first`, `excel`, `unix`, or a pattern such as `"%d/%m/%y %H:%M"`."""
    timezone: str | None = None
    """The zone of times that state none, such as `Europe/Berlin`. By default UTC."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    missing: list[Text] = Field(default=[])
    """Further markers of missing values."""
    encoding: str | None = None
    """Of a text file that is neither UTF-8, UTF-16 nor Windows-1252."""
    sheet: Text | None = None
    """Of a workbook that has several."""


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


class RealReportSettings(Settings):
    """The report."""

    title: str | None = None
    """By default the study's name."""
    credit: str | None = None
    """Whose data these are."""
