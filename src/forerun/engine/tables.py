"""Settings of a user's table, which several stages read."""

from contextlib import AbstractContextManager
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, SerializerFunctionWrapHandler, model_serializer

from forerun.engine.settings import File, Settings, Text
from forerun.options import Option, as_key, spelled


def _as_list(value: object) -> object:
    return value if isinstance(value, list) else [value]


StationNames = Annotated[
    list[Text], BeforeValidator(_as_list, json_schema_input_type=str | int | list[str | int])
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
    periods: dict[str, Text] = Field(default={})
    """By variable, what a value covers, such as `{tp: 1h}`; or `start` for totals since the start."""
    shift: Text | None = None
    """Added to every time, such as `24h` for days that are stamped at their beginning."""
    stations: File | None = None
    """A table of the stations' names, positions and heights."""
    metar_month: Text | None = None
    """Of METARs without a date, such as `2024-07`; or `current` for the four weeks before each file came."""
    layouts: File | None = None
    """A YAML file of providers' layouts, which are tried before those that Forerun has."""

    @model_serializer(mode="wrap")
    def _as_released(self, dump: SerializerFunctionWrapHandler) -> Any:
        """Leave out the newer keys that are not set, so that a store of a release keeps its settings."""
        keys = dump(self)
        for name in ("metar_month", "layouts"):
            if getattr(self, name) is None:
                keys.pop(name, None)
        return keys

    def files(self) -> list[str]:
        return [file for file in (self.stations, self.layouts) if file is not None]


def table_keys(section: str) -> AbstractContextManager[None]:
    """Let errors and notes name a study's keys. Those of ``TableSettings`` are in a section."""

    def spelling(option: Option) -> str:
        return as_key(option, section if option.name in TableSettings.model_fields else "")

    return spelled(spelling)
