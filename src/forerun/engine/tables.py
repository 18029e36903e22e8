"""Settings of a user's table, which several stages read."""

from typing import Literal

from pydantic import Field

from forerun.engine.settings import Settings, Text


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
