"""The JSON of Open-Meteo's forecast and ensemble services, as forecasts at its locations.

An answer is an object for one location, or a list of them. Its ``hourly`` has ``time`` and a list for each
variable. An ensemble has ``temperature_2m`` for the control, and then ``temperature_2m_member01`` and so on.
"""

import json
import re
from collections import defaultdict
from typing import Any
from urllib.parse import parse_qs

import numpy as np
import xarray as xr

from forerun.errors import InputError
from forerun.formats.files.addresses import Address, Source
from forerun.formats.files.compressed import unpacked
from forerun.formats.files.limits import MAXIMUM_BYTES
from forerun.formats.gridded.periods import LeadPeriod, Periods
from forerun.formats.gridded.pieces import AXES
from forerun.progress import note

_HEAD_BYTES = 1024
_BEGINNING = re.compile(
    rb'(\xef\xbb\xbf)?\s*\[?\s*\{.*"(latitude|hourly|hourly_units|reason)"\s*:', re.DOTALL
)
_MEMBER = re.compile(r"(?P<variable>.+)_member(?P<member>\d+)(?P<model>_.+)?")
_SERIES = ("hourly", "minutely_15")
_OTHER_PARTS = ("current", "daily", "weekly", "monthly")
# Open-Meteo's documentation calls these the "preceding hour sum", "mean" or "max". The rest are instants.
_STATISTICS = {
    "sum": "precipitation rain showers snowfall sunshine_duration evapotranspiration "
    "et0_fao_evapotranspiration",
    "mean": "shortwave_radiation direct_radiation diffuse_radiation direct_normal_irradiance "
    "global_tilted_irradiance terrestrial_radiation",
    "maximum": "wind_gusts_10m windgusts_10m",
}
_STATISTIC_OF = {name: statistic for statistic, names in _STATISTICS.items() for name in names.split()}
# For those whose own names do not tell what they are.
_STANDARD_NAMES = {
    "wind_gusts_10m": "wind_speed_of_gust",
    "pressure_msl": "air_pressure_at_mean_sea_level",
    "surface_pressure": "surface_air_pressure",
}
_UNITS = {"°C": "degC", "°F": "degF", "°": "degree", "mp/h": "mph", "kn": "knot", "W/m²": "W m-2"}
_HOUR = np.timedelta64(1, "h")


def holds_open_meteo(path: Source) -> bool:
    """Say whether a file begins as Open-Meteo's JSON does."""
    with unpacked(path).open("rb") as file:
        return bool(_BEGINNING.match(file.read(_HEAD_BYTES)))


def read_open_meteo(path: Source) -> xr.Dataset:
    """Return an answer's forecasts. It states no start, so its first time is taken for that."""
    locations = _locations(path)
    try:
        series = [_series(location) for location in locations]
        positions = _asked_positions(path, len(locations)) or [
            (float(location["latitude"]), float(location["longitude"])) for location in locations
        ]
        elevations = [float(location.get("elevation", np.nan)) for location in locations]
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"it is JSON, but not as Open-Meteo writes it ({error!r}): fetch it again") from None
    dataset = xr.concat(series, "station", join="outer")

    start = dataset["time"].to_numpy()[0]
    note(f"{path} states no start: its first time, {start.astype('datetime64[m]')} UTC, is taken.")
    left_out = [part for part in (*_SERIES, *_OTHER_PARTS) if part in locations[0]][1:]
    if left_out:
        note(f"{path}: left out {' and '.join(left_out)}.")
    dataset = dataset.assign_coords(time=dataset["time"] - start).rename(time="lead")
    dataset = dataset.expand_dims(init=[start]).transpose(*AXES, "station")
    for name, array in dataset.data_vars.items():
        array.attrs |= period_attributes(str(name), series[0]["time"].to_numpy(), dataset["lead"].to_numpy())

    lat, lon = np.transpose(positions)
    dataset = dataset.assign_coords(
        station=[f"{north:g} {east:g}" for north, east in positions],
        lat=("station", lat),
        lon=("station", lon),
        elevation=("station", elevations, {"units": "m"}),
    )
    if len(set(positions)) < len(positions):
        raise InputError("two of its locations have the same position: ask for each cell of the model once")
    # As in a table, one place without a name gets no axis.
    return dataset.squeeze("station").drop_vars("station") if len(locations) == 1 else dataset


def _locations(path: Source) -> list[Any]:
    content = unpacked(path)
    if content.stat().st_size > MAXIMUM_BYTES:
        raise InputError(f"it is larger than {MAXIMUM_BYTES >> 30} GiB: ask for fewer locations")
    try:
        answer = json.loads(content.read_bytes())
    except ValueError as error:
        raise InputError(f"it is JSON, but damaged or cut short ({error}): fetch it again") from None
    if isinstance(answer, dict) and answer.get("error"):
        raise InputError(f"it holds Open-Meteo's error '{answer.get('reason')}': mend the request")
    return answer if isinstance(answer, list) else [answer]


def _asked_positions(path: Source, count: int) -> list[tuple[float, float]] | None:
    """Return the positions in an address's query. An answer has only those of the model's nearest cells."""
    query = parse_qs(path.query) if isinstance(path, Address) else {}
    lat, lon = (",".join(query.get(key, [])).split(",") for key in ("latitude", "longitude"))
    if len(lat) != count or len(lon) != count or "" in (*lat, *lon):
        return None
    return [(float(north), float(east)) for north, east in zip(lat, lon, strict=True)]


def _series(location: dict[str, Any]) -> xr.Dataset:
    """Return one location's variables on ``(time, member)``."""
    part = next((part for part in _SERIES if part in location), None)
    if part is None:
        raise InputError("it has no hourly values: ask Open-Meteo for some, as with hourly=temperature_2m")
    columns = dict(location[part])
    times = _times(columns.pop("time"), location)

    by_variable: defaultdict[str, dict[int, str]] = defaultdict(dict)
    for header in columns:
        found = _MEMBER.fullmatch(header)
        if found and found["model"]:
            raise InputError(
                "it holds several models' ensembles: ask for one at a time, and join them by forerun combine"
            )
        name = found["variable"] if found else header
        by_variable[name][int(found["member"]) if found else 0] = header
    if not by_variable or not len(times):
        raise InputError("it holds no values: ask Open-Meteo for some, as with hourly=temperature_2m")

    variables = {}
    for name, headers in by_variable.items():
        values = np.array([columns[header] for header in headers.values()], float).T
        units = location.get(f"{part}_units", {}).get(next(iter(headers.values())), "")
        attrs = {"units": _UNITS.get(units, units)} if units not in ("", "undefined", "wmo code") else {}
        if name in _STANDARD_NAMES:
            attrs["standard_name"] = _STANDARD_NAMES[name]
        variables[name] = xr.DataArray(values, {"time": times, "member": list(headers)}, attrs=attrs)
    return xr.Dataset(dict(zip(variables, xr.align(*variables.values(), join="outer"), strict=True)))


def _times(stamps: list[Any], location: dict[str, Any]) -> np.ndarray:
    """Return times in UTC. Texts are local, with one offset for the whole answer; numbers are Unix's."""
    if stamps and isinstance(stamps[0], str):
        offset = np.timedelta64(int(location["utc_offset_seconds"]), "s")
        return np.asarray(np.array(stamps, "datetime64[ns]") - offset)
    return np.array(stamps, "datetime64[s]").astype("datetime64[ns]")


def period_attributes(name: str, times: np.ndarray, leads: np.ndarray) -> dict[str, str]:
    """Return what says that a variable covers the step before each lead. ``times`` are one location's."""
    if name not in _STATISTIC_OF:
        return {}
    ends = leads / _HOUR
    steps = np.diff(times) / _HOUR if len(times) > 1 else np.ones(1)
    # The steps may grow with the lead. Locations in other zones have more leads than this one has times.
    following = np.searchsorted(times - times[0], leads)
    begins = ends - steps[np.clip(following - 1, 0, len(steps) - 1)]
    periods = Periods({period.end: period for period in map(LeadPeriod, begins.tolist(), ends.tolist())})
    return {"cell_methods": f"lead: {_STATISTIC_OF[name]}", **periods.to_attributes()}
