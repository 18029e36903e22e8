"""Which of a forecast's stations each station of a table is: by name, by position, or as the only one."""

from typing import NamedTuple

import numpy as np

from forerun.arrays import Array, Indices, Mask
from forerun.errors import InputError
from forerun.geometry import EARTH_RADIUS, unit_vectors
from forerun.observing.neighbours import nearest
from forerun.options import Option
from forerun.progress import note

# Distances are in metres. Larger ones forgive rounder positions, but may take a neighbour for a station.
# Without a shared name, two positions are one station if they are this near.
SAME_STATION = 2_000.0
# … and if their elevations, where both are known, differ by no more than this. That is 0.65 K.
_SAME_HEIGHT = 100.0
# A forecast for a single place often gives the position of its grid point, and so may be this far off.
_SAME_PLACE = 30_000.0
# Two stations of one name that lie further apart than this are in doubt.
_FAR_NAMESAKE = 3 * _SAME_PLACE
# Positions without a name are one station if they agree to this many decimals of a degree, or about 100 m.
_STATION_DECIMALS = 3
# They are one place for a forecast without a position if they agree to this many, or about 1 km.
_PLACE_DECIMALS = 2
_MOST_NAMES_TOLD = 10


class StationList(NamedTuple):
    """Some stations. A table's may repeat a name, with another position.

    Attributes:
        names: ``(station,)`` texts as ``station_key`` gives them, empty if unknown.
        positions: ``(station, 2)`` latitudes and longitudes, NaN if unknown.
        elevations: ``(station,)`` metres above the sea, NaN if unknown. None if all are.
    """

    names: np.ndarray
    positions: Array
    elevations: Array | None = None

    @property
    def has_position(self) -> Mask:
        return np.asarray(np.isfinite(self.positions).all(axis=1))


def match_stations(forecast: StationList, table: StationList) -> Indices:
    """Return the forecast's number for each station of a table, or −1, and say how they were matched."""
    number_of = {name: number for number, name in enumerate(forecast.names) if name}
    numbers = np.array([number_of.get(name, -1) for name in table.names])
    is_single = len(forecast.names) == 1
    if table.has_position.any() and forecast.has_position.any():
        numbers = _without_false_namesakes(forecast, table, numbers)
        numbers = _with_nearest(forecast, table, numbers)
    elif is_single and (numbers < 0).all():
        numbers = _as_the_only_one(forecast, table)
    elif not any(table.names):
        raise InputError(
            "the forecast is for several stations and the table names none: give it a column 'station', "
            "or name that column with ",
            Option("columns", {"station": "HEADER"}),
        )
    if is_single:
        numbers = _with_unplaced_rows(table, numbers)
    note(_how_matched(forecast, table, numbers))
    return numbers


def _without_false_namesakes(forecast: StationList, table: StationList, numbers: Indices) -> Indices:
    """Undo the matches by name that lie far apart, if most do.

    One wrong position is a slip, but many mean that the forecast and the table number stations differently.
    """
    named = np.flatnonzero(table.has_position & (numbers >= 0))
    in_table = unit_vectors(table.positions[named])
    in_forecast = unit_vectors(forecast.positions[numbers[named]])
    distances = np.linalg.norm(in_table - in_forecast, axis=1) * EARTH_RADIUS
    far = named[distances > _FAR_NAMESAKE]
    numbers = numbers.copy()
    if 2 * len(far) > len(named):
        numbers[far] = -1
    elif len(far):
        told = ", ".join(table.names[far][:_MOST_NAMES_TOLD])
        note(f"These stations are matched by name, though they lie far from the forecast's own: {told}.")
    return numbers


def _with_nearest(forecast: StationList, table: StationList, numbers: Indices) -> Indices:
    """Give each of the forecast's stations that has no namesake the table's nearest, if that is near enough.

    A namesake is a station of the table with the same name. A forecast's station takes only one station of
    the table. If the table lists that one at several positions, all that are near enough are matched.
    """
    reach = _SAME_PLACE if len(forecast.names) == 1 else SAME_STATION
    entries = np.flatnonzero(table.has_position)
    candidates = np.flatnonzero(forecast.has_position)
    distances, closest = nearest(forecast.positions[candidates], table.positions[entries])
    matched_by_name = set(numbers)
    taken_by: dict[int, object] = {}
    numbers = numbers.copy()
    for pair in np.argsort(distances[:, 0], kind="stable"):
        entry = entries[pair]
        station = candidates[closest[pair, 0]]
        if numbers[entry] >= 0 or station in matched_by_name or distances[pair, 0] >= reach:
            continue
        if _differ_in_height(forecast, station, table, entry):
            continue
        identity = table.names[entry] or tuple(table.positions[entry].round(_STATION_DECIMALS))
        if taken_by.setdefault(station, identity) == identity:
            numbers[entry] = station
    return numbers


def _differ_in_height(forecast: StationList, station: int, table: StationList, entry: int) -> bool:
    if forecast.elevations is None or table.elevations is None:
        return False
    return bool(abs(forecast.elevations[station] - table.elevations[entry]) > _SAME_HEIGHT)


def _as_the_only_one(forecast: StationList, table: StationList) -> Indices:
    """Match a table's one station to a forecast's one place, unless they have different names."""
    places = np.unique(table.positions[table.has_position].round(_PLACE_DECIMALS), axis=0)
    if len(set(table.names)) > 1 or len(places) > 1:
        raise InputError(
            "the forecast is for one place and the table has several: keep one station's rows, "
            "or give the forecast a coordinate 'station' with its name"
        )
    both_are_named = bool(table.names[0] and forecast.names[0])
    return np.full(len(table.names), -1 if both_are_named else 0)


def _with_unplaced_rows(table: StationList, numbers: Indices) -> Indices:
    """Give a forecast's one place also the entries without a position, if they can be no other station."""
    matched = numbers >= 0
    names_several = len(set(table.names) - {""}) > 1
    if names_several or not matched.any():
        return numbers
    name_fits = np.isin(table.names, ["", *table.names[matched]])
    return np.where(~table.has_position & name_fits, 0, numbers)


def _how_matched(forecast: StationList, table: StationList, numbers: Indices) -> str:
    """Return a sentence on how the table's stations were matched, and one on those that were not."""
    matched = numbers >= 0
    same_name = matched & (forecast.names[numbers] == table.names)
    by_name = same_name & (table.names != "")
    by_position = matched & ~same_name & table.has_position & forecast.has_position[numbers]
    ways = {
        "by name": by_name,
        "by position": by_position,
        "as the only one on both sides": matched & ~by_name & ~by_position,
    }
    parts = [f"{len(set(numbers[which]))} {way}" for way, which in ways.items() if which.any()]
    sentences = [f"The table's stations are matched: {', '.join(parts)}."] if parts else []
    unmatched = [f"'{name}'" if name else "(unnamed)" for name in dict.fromkeys(table.names[~matched])]
    if len(unmatched) == 1:
        sentences.append(f"The forecasts have no place for the station {unmatched[0]}.")
    elif unmatched:
        sentences.append(
            f"The forecasts have no place for {len(unmatched)} stations, such as {unmatched[0]}."
        )
    return " ".join(sentences)
