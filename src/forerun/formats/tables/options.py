"""The usual headers of a table's columns, and what a user can say where the table itself does not."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from forerun.axis_names import LAT, LON, STATION, AxisNames
from forerun.errors import InputError
from forerun.formats.names import name_key
from forerun.options import Option
from forerun.units import HOUR, parse_duration


def _words(text: str) -> list[str]:
    return text.split()


def axis_headers(axis: AxisNames, *, first: str, without: str = "") -> list[str]:
    """Return the headers that mean an axis in a table, the likeliest first.

    Args:
        axis: The names that all readers share.
        first: Headers, between spaces, that are preferred to the rest of those names, in this order. They
            include the headers that only tables have. A table may have several such columns, and a name that
            is added to ``axis`` must not change which of them is read.
        without: Shared names that may mean something else in a table.
    """
    headers = dict.fromkeys([*_words(first), *axis.names])
    return [header for header in headers if header not in _words(without)]


ROLES = {
    "time": _words(
        "time datetime validtime validdate obstime observationtime timestamp valid validdatetime dateandtime "
        "messdatum zeitstempel referencetimestamp dtg hhmm uhrzeit heure tilldatumtid"
    ),
    "date": _words("date obsdate yyyymmdd yyyymmddhh yyyymmddhhmm datum fecha"),
    "year": _words("year yyyy yy yr jahr"),
    "month": _words("month mo mon mm monat"),
    "day": _words("day dy dd tag"),
    "hour": _words("hour hh hr stunde"),
    "minute": _words("minute mn mi"),
    "station": axis_headers(
        STATION,
        # Codes come before names, which are spelled in many ways.
        first="station stationid stationsid stationnumber stationno stationcode sid stid stn wmo wmoid icao "
        "stationabbr stationsnummer site siteid siteno id stationname sitename location name",
        without="stations",  # In a table of an area's means, it counts them.
    ),
    "lat": axis_headers(LAT, first="lat latitude geobreite stationcoordinateswgs84lat"),
    "lon": axis_headers(LON, first="lon longitude long lng geolaenge stationcoordinateswgs84lon"),
    "variable": _words("variable parameter param var element quantity"),
    "value": _words("value observation obs observed obsvalue val"),
    "units": _words("units unit"),
}
"""By role, the usual headers of each column that is not a variable: as ``name_key`` gives them, the likeliest
first."""

DAY_OF_YEAR = _words("doy dayofyear yday jday")
"""Beside a year, a column with one of these headers gives the date."""

TIME_ROLES = ("time", "date", "year")
"""A table of observations needs a column in one of these roles."""

DEGREE_LIMITS = {"lat": 90, "lon": 360}
"""The largest size of a position. Longitudes may run from −180 to 180, or from 0 to 360."""

_MONTH = re.compile(r"current|[12]\d{3}-(0[1-9]|1[0-2])")


@dataclass(frozen=True)
class TableOptions:
    """How to read a table of observations. Most tables need none of this.

    Attributes:
        columns: Headers by name, for coordinates and variables: ``{"time": "MESS_DATUM", "ws10": "F"}``.
        units: Units by variable, which override the table's. A variable is named by its header, or as the
            forecast names it. ``lat`` and ``lon`` take such as ``degrees_west`` and ``radians``.
        time_format: ``day-first``, ``month-first``, ``excel``, ``unix``, or a ``strptime`` pattern.
        timezone: The zone of times that carry none, such as ``Europe/Berlin`` or ``+01:00``. By default UTC.
        decimal: ``.`` or ``,``.
        missing: Further texts or numbers that mark a missing value. ``t2m=0`` marks one in that column only.
        encoding: Of a text file that is neither UTF-8, UTF-16 nor Windows-1252.
        sheet: Of a workbook that has several.
        periods: By variable, the time before each row's that its value covers, such as ``1h``; or ``start``
            for totals since the forecast's start.
        shift: Added to every time, such as ``24h`` for days that are stamped at their beginning, or
            ``-30min``.
        stations: A table of the stations' names, positions and heights.
        metar_month: Of raw METARs that have no date before them, such as ``2024-07``; or ``current`` for
            reports of the four weeks before their file was written or fetched.
        layouts: A YAML file of providers' layouts, which are tried before those that Forerun has.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    time_format: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    missing: Sequence[str] = ()
    encoding: str | None = None
    sheet: str | None = None
    periods: Mapping[str, str] = field(default_factory=dict)
    shift: str | None = None
    stations: str | Path | None = None
    metar_month: str | None = None
    layouts: str | Path | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(Option("decimal", self.decimal), " is no decimal mark: give '.' or ','")
        if self.metar_month is not None and not _MONTH.fullmatch(self.metar_month):
            raise InputError(
                Option("metar_month", self.metar_month), " is no month: give one such as 2024-07, or current"
            )
        # A bad duration is refused at once, before any file is read.
        self.shift_seconds()
        for name in self.periods:
            self.period_hours(name)

    def shift_seconds(self) -> int:
        """Return the seconds that are added to every time, which may be negative."""
        if not self.shift:
            return 0
        seconds = parse_duration(self.shift.removeprefix("-"))
        return -seconds if self.shift.startswith("-") else seconds

    def period_hours(self, name: str) -> float:
        """Return the hours of a variable's period, which are infinite for totals since the start."""
        period = self.periods[name]
        if period == "start":
            return math.inf
        seconds = parse_duration(period)
        if seconds == 0:
            raise InputError(
                Option("periods", {name: period}), " is zero: give a duration such as 1h, or start"
            )
        return seconds / HOUR

    def own_markers(self) -> list[tuple[str, str]]:
        """Return the name and the text of each marker of gaps that is of one variable only."""
        parts = (str(marker).partition("=") for marker in self.missing)
        return [(name, text) for name, _, text in parts if name_key(name) and text]

    def time_headers(self) -> set[str]:
        """Return the keys of the headers by which a table's header row is known: those of its times."""
        usual = {name for role in TIME_ROLES for name in ROLES[role]}
        given = {name_key(self.columns[role]) for role in TIME_ROLES if role in self.columns}
        return usual | given | {*DAY_OF_YEAR, "end", "endtime", "enddate", "periodend"}
