"""What the elements of one surface report in BUFR mean.

Some elements are coordinates, such as a sensor's height or a period. Each holds for all that follow, until it
is given again or as missing (WMO-No. 306, regulation 94.5.3.3). So a report is read in its order.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cache
from math import isclose
from typing import Any, NamedTuple

from forerun.formats.tables.bufr_messages import BufrElement
from forerun.units.physical import conversion


class BufrVariable(NamedTuple):
    """What an element measures.

    Attributes:
        name: A usual name.
        units: Those in which it is returned.
        height: In metres, at which its sensor should stand, or 0 if that does not matter.
        minutes: Its period, if the element has one of its own.
    """

    name: str
    units: str
    height: float = 0.0
    minutes: int = 0


_TEMPERATURE = BufrVariable("t2m", "K", height=2)
_DEW_POINT = BufrVariable("d2m", "K", height=2)
_HUMIDITY = BufrVariable("rh", "%", height=2)
_SPEED = BufrVariable("ws10", "m/s", height=10)
_DIRECTION = BufrVariable("wdir", "degree", height=10)
_GUST = BufrVariable("gust", "m/s", height=10)
_RAIN = BufrVariable("tp", "mm")
_CLOUD = BufrVariable("tcc", "%")
MEASURED = {
    "airTemperature": _TEMPERATURE,
    "airTemperatureAt2M": _TEMPERATURE,
    "dewpointTemperature": _DEW_POINT,
    "dewpointTemperatureAt2M": _DEW_POINT,
    "relativeHumidity": _HUMIDITY,
    "relativeHumidityAt2M": _HUMIDITY,
    "windSpeed": _SPEED,
    "windSpeedAt10M": _SPEED,
    "windDirection": _DIRECTION,
    "windDirectionAt10M": _DIRECTION,
    "maximumWindGustSpeed": _GUST,
    "totalPrecipitationOrTotalWaterEquivalent": _RAIN,
    **{f"totalPrecipitationPast{hours}Hours": _RAIN._replace(minutes=60 * hours) for hours in (3, 6, 12, 24)},
    "totalPrecipitationPast1Hour": _RAIN._replace(minutes=60),
    "pressureReducedToMeanSeaLevel": BufrVariable("msl", "Pa"),
    "nonCoordinatePressure": BufrVariable("sp", "Pa"),
    "cloudCoverTotal": _CLOUD,
    "horizontalVisibility": BufrVariable("visibility", "m"),
}
"""The elements that are read, by ecCodes' names."""

_TIME_PARTS = ("year", "month", "day", "hour", "minute", "second")
_WMO_PARTS = ("blockNumber", "stationNumber")
_WIGOS_PARTS = (
    "wigosIdentifierSeries", "wigosIssuerOfIdentifier", "wigosIssueNumber", "wigosLocalIdentifierCharacter",
)  # fmt: skip
# What else may name a station, the best first.
_OTHER_NAMES = (
    "shipOrMobileLandStationIdentifier", "icaoLocationIndicator", "stationOrSiteName", "longStationName",
    "marineObservingPlatformIdentifier", "buoyOrPlatformIdentifier",
)  # fmt: skip
_OF_THE_REPORT = (*_TIME_PARTS, *_WMO_PARTS, *_WIGOS_PARTS, *_OTHER_NAMES, "latitude", "longitude")
_SENSOR_HEIGHTS = ("heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform", "heightAboveStation")
_PERIOD = "timePeriod"
_INCREMENT = "timeIncrement"
_STATISTIC = "firstOrderStatistics"
COORDINATES = {*_OF_THE_REPORT, *_SENSOR_HEIGHTS, _PERIOD, _INCREMENT, _STATISTIC}
"""The elements that say where, when and how those were measured."""

_UNIT_MINUTES = {"s": 1 / 60, "min": 1, "h": 60, "d": 1440}
# Code table 0 08 023: a mean, a median and a vector mean are the quantity itself, and an extreme is not.
_PLAIN_STATISTICS = (None, 4, 5, 32)
_MAXIMUM = 2
# The notes to Table B give these values a meaning of their own.
_TRACE = -0.1
_SKY_OBSCURED = 113
# A sensor below this many metres measures the air over the grass.
_LOWEST_SENSOR = 1
# A sensor within this factor of the standard height counts as standard: 1.25 to 3.2 m, or 6.25 to 16 m.
_STANDARD_HEIGHT_FACTOR = 1.6
# No element has more decimals. ecCodes' scaling leaves noise in the last ones.
_DECIMALS = 9

_conversion = cache(conversion)


class BufrColumn(NamedTuple):
    """A variable over a period, which ends some minutes after the report's time. Both may be 0."""

    name: str
    units: str
    minutes: int = 0
    end: int = 0


@dataclass
class BufrReport:
    """One station's values at one time.

    Attributes:
        remarks: What was assumed or left out, as the words that follow a count.
    """

    time: datetime | None
    station: str | None
    lat: float | None
    lon: float | None
    values: dict[BufrColumn, float] = field(default_factory=dict)
    remarks: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True)
class _InForce:
    """The coordinates that hold at some point of a report.

    Attributes:
        height: The sensor's, in metres.
        begin: That of the period, in minutes after the report's time.
        end: Likewise.
        is_series: Whether the values step through time by an increment.
        statistic: By code table 0 08 023.
    """

    height: float | None = None
    begin: int | None = None
    end: int = 0
    is_series: bool = False
    statistic: int | None = None

    def after(self, element: BufrElement) -> "_InForce":
        """Return what holds after one more element."""
        if element.name in _SENSOR_HEIGHTS:
            return replace(self, height=element.value or None)
        if element.name == _STATISTIC:
            return replace(self, statistic=element.value)
        if element.name == _INCREMENT:
            return replace(self, is_series=bool(element.value))
        if element.name != _PERIOD:
            return self
        minutes = _minutes_before(element)
        # Two periods in a row are a begin and an end.
        if element.repeats_name and minutes is not None and self.begin is not None and self.begin < minutes:
            return replace(self, end=minutes)
        return replace(self, begin=minutes, end=0, is_series=False)


def _minutes_before(period: BufrElement) -> int | None:
    """Return a period as minutes of 0 or less. Some centres leave out its sign."""
    if period.value is None or period.units not in _UNIT_MINUTES:
        return None
    return -round(abs(float(period.value)) * _UNIT_MINUTES[period.units])


class _Measurement(NamedTuple):
    """A value in its variable's units, and the height of its sensor if that is stated."""

    variable: BufrVariable
    value: float
    height: float | None

    @property
    def height_factor(self) -> float:
        """By what factor the sensor is above or below the standard height. It is 1 if that is unknown."""
        if not (self.height and self.variable.height):
            return 1.0
        ratio = abs(self.height) / self.variable.height
        return max(ratio, 1 / ratio)


def report_of(elements: Sequence[BufrElement], identifier: str = "") -> BufrReport:
    """Return the report that some elements make. ``identifier`` names its station, if it is not empty."""
    first: dict[str, Any] = {}
    for element in elements:
        first.setdefault(element.name, element.value)
    station = identifier or _station(first)
    report = BufrReport(_time(first), station, first.get("latitude"), first.get("longitude"))

    for column, rivals in _measurements(elements, report.remarks).items():
        best = min(rivals, key=lambda each: each.height_factor)
        report.values[column] = best.value
        if any(each.value != best.value for each in rivals):
            report.remarks[
                f"values of {column.name} have a second one in their report, which is not read"
            ] += 1
        if best.height_factor > _STANDARD_HEIGHT_FACTOR and best.variable != _DIRECTION:
            standard = f"{best.variable.height:g} m"
            report.remarks[f"values of {column.name} are not from {standard}, and are taken as they are"] += 1

    direction = BufrColumn(_DIRECTION.name, _DIRECTION.units)
    # North is 360. With any speed, the direction 0 is a light and variable wind.
    if report.values.get(direction) == 0 and report.values.get(BufrColumn(_SPEED.name, _SPEED.units)) != 0:
        del report.values[direction]
        report.remarks["winds are variable, and have no direction"] += 1
    return report


def _measurements(
    elements: Sequence[BufrElement], remarks: Counter[str]
) -> dict[BufrColumn, list[_Measurement]]:
    """Return the usable values of each column, and count the others among some remarks."""
    found: defaultdict[BufrColumn, list[_Measurement]] = defaultdict(list)
    in_force = _InForce()
    for element in elements:
        in_force = in_force.after(element)
        variable = MEASURED.get(element.name)
        if variable is None or element.value is None:
            continue
        has_own_height = element.name.endswith(("At2M", "At10M"))
        own = replace(in_force, height=variable.height) if has_own_height else in_force
        column = _column(variable, own)
        fault = _why_unusable(element, column, own)
        if fault:
            remarks[f"values of {column.name} {fault}, and are left out"] += 1
            continue
        value = _in_units(element, variable)
        if column.name == _RAIN.name and isclose(value, _TRACE):
            value = 0.0
            remarks["amounts of rain are a trace, and are taken as 0"] += 1
        if variable == _GUST and not column.minutes:
            remarks["gusts state no period"] += 1
        found[column].append(_Measurement(variable, value, own.height))
    return found


def _column(variable: BufrVariable, in_force: _InForce) -> BufrColumn:
    """Return a variable with its period. Only rain and gusts have one."""
    is_over_period = variable in (_RAIN, _GUST)
    if is_over_period and in_force.begin is not None:
        return BufrColumn(variable.name, variable.units, in_force.end - in_force.begin, in_force.end)
    return BufrColumn(variable.name, variable.units, variable.minutes)


def _why_unusable(element: BufrElement, column: BufrColumn, in_force: _InForce) -> str:
    """Return why some values like this one cannot be used, or nothing if they can."""
    variable = MEASURED[element.name]
    if element.is_suspect:
        return "are marked as suspect or bad"
    if in_force.statistic not in _PLAIN_STATISTICS and (variable, in_force.statistic) != (_GUST, _MAXIMUM):
        return "are an extreme or another statistic"
    if in_force.is_series:
        return "are a series within their report"
    if column.name == _RAIN.name and not column.minutes:
        return "state no period"
    if variable == _CLOUD and element.value == _SKY_OBSCURED:
        return "mean that the sky is obscured"
    if variable.height and in_force.height is not None and in_force.height < _LOWEST_SENSOR:
        return f"are from below {_LOWEST_SENSOR} m"
    return ""


def _in_units(element: BufrElement, variable: BufrVariable) -> float:
    """Return an element's value in its variable's units. Table B has knots, km/h and Celsius too."""
    factor, offset = _conversion(element.units, variable.units)
    return float(round(element.value * factor + offset, _DECIMALS))


def _time(first: Mapping[str, Any]) -> datetime | None:
    """Return the time that a report's first elements of each name give, if it is whole and possible."""
    try:
        date = datetime(first["year"], first["month"], first["day"])
        minutes = 60 * first["hour"] + (first.get("minute") or 0)
        return date + timedelta(minutes=minutes, seconds=first.get("second") or 0)
    except (KeyError, TypeError, ValueError):  # A part is absent, missing or impossible.
        return None


def _station(first: Mapping[str, Any]) -> str | None:
    """Return a station's number at the WMO, or else its WIGOS identifier, or else any other name."""
    block, number = (first.get(part) for part in _WMO_PARTS)
    if block is not None and number is not None:
        return str(int(1000 * block + number))
    wigos = [first.get(part) for part in _WIGOS_PARTS]
    if None not in wigos:
        return "-".join(map(str, wigos))
    names = [first[name] for name in _OTHER_NAMES if first.get(name) is not None]
    return str(names[0]) if names else None
