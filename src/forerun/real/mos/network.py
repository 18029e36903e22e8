"""The stations of a grid: where those of a table are, and which of them a training knows.

A grid is trained as a forecast at its stations, and so each needs one name, position and elevation.
"""

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.formats.names import position_name, station_key
from forerun.formats.tables.table import ObservationTable
from forerun.geometry import EARTH_RADIUS, unit_vectors
from forerun.progress import note, warn
from forerun.real.forecast.downscaling import is_inside, some_names
from forerun.real.forecast.places import Places, place_numbers
from forerun.real.forecast.stations import SAME_STATION
from forerun.real.matching.exclusions import excluding, station_labels
from forerun.real.mos.stored import TrainedMos, trained_mos_parts

_WHERE = ["lat", "lon", "elevation"]
# In metres. Lists differ by less than this on one station's height, which moves a temperature by 0.3 K.
_SAME_ELEVATION = 50.0


def trained_stations(trained: xr.Dataset | None) -> pd.DataFrame:
    """Return the ``lat``, ``lon`` and ``elevation`` of a training's stations, by ``station_key``."""
    parts = [pd.DataFrame(np.zeros((0, 3)), columns=_WHERE)]
    for mos in trained_mos_parts(trained).values():
        if mos.locations is not None:
            parts.append(pd.DataFrame(mos.locations, list(mos.stations), _WHERE))
    stations = pd.concat(parts)
    return stations[~stations.index.duplicated()]


def trained_sites(places: Places, mos: TrainedMos) -> Indices:
    """Return each place's site in the training, by its station's name, or −1 if it has none."""
    if places.is_grid:
        return places.numbers
    site_of_station = {station: site for site, station in enumerate(mos.stations)}
    return np.array([site_of_station.get(station, -1) for station in places.stations])


def with_one_place_a_station(table: ObservationTable, known: pd.DataFrame) -> ObservationTable:
    """Return a table in which each name has one position and one elevation.

    They are those among the ``known`` stations, or else of the station's newest report. A report from
    elsewhere, as from a ship, is named after its position too. One without a name is named after that alone.
    """
    rows = table.rows
    if rows.empty:
        return table
    if "elevation" not in rows:
        rows = rows.assign(elevation=np.nan)
    entry_of_row = place_numbers(rows)
    how = {"station": "first", "lat": "first", "lon": "first", "elevation": "last", "time": "max"}
    entries = rows.groupby(entry_of_row).agg(how)
    keys = entries["station"].map(station_key)

    is_named = (keys != "").to_numpy()
    is_placed = entries[["lat", "lon"]].notna().all(axis=1).to_numpy()
    by_age = entries.assign(key=keys)[is_named & is_placed].sort_values("time", kind="stable")
    homes = by_age.drop_duplicates("key", keep="last").set_index("key")[_WHERE]
    located = known.dropna(subset=["lat", "lon"])
    home = pd.concat([located, homes.drop(located.index, errors="ignore")]).reindex(keys)[_WHERE].to_numpy()

    where = entries[_WHERE].to_numpy(np.float64)
    is_at_home = is_named & (~is_placed | (_distances(where, home) <= SAME_STATION))
    where[is_at_home] = home[is_at_home]
    names = entries["station"].to_numpy(object, copy=True)
    for entry in np.flatnonzero(~is_at_home):
        names[entry] = f"{names[entry]} {position_name(*where[entry, :2])}".strip()
    # A station that is excluded stays so under its new names.
    old_keys = map(station_key, station_labels(entries))
    renamed = pd.DataFrame({"old": list(old_keys), "new": names})[~is_at_home]
    also = renamed.merge(pd.DataFrame(table.reading.excluded, columns=["old", "variable"]))
    table = excluding(table, zip(also["new"], also["variable"], strict=True))
    lat, lon, elevation = where[entry_of_row].T
    return table.with_rows(rows.assign(station=names[entry_of_row], lat=lat, lon=lon, elevation=elevation))


def _distances(first: Array, second: Array) -> Array:
    """Return the metres between two arrays of places, row by row. Each row begins with lat and lon."""
    chords = unit_vectors(first[:, :2]) - unit_vectors(second[:, :2])
    return np.asarray(EARTH_RADIUS * np.linalg.norm(chords, axis=1))


def reporting_stations(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the stations of some rows as a ``site_list``, after ``with_one_place_a_station``."""
    if rows.empty:
        return pd.DataFrame({"station": np.zeros(0, object), **dict.fromkeys(_WHERE, np.zeros(0))})
    stations = rows[["station", *_WHERE]].drop_duplicates("station")
    keys = stations["station"].map(station_key)
    return stations.set_axis(keys).loc[~keys.duplicated().to_numpy()].sort_index().reset_index(drop=True)


def completed(sites: pd.DataFrame, stations: pd.DataFrame) -> pd.DataFrame:
    """Return a ``site_list`` in which a site takes what it lacks from a station of its name."""
    by_key = stations.set_axis(stations["station"].map(station_key))
    namesakes = by_key.reindex(sites["station"].map(station_key)).set_axis(sites.index)
    return sites.fillna({column: namesakes[column] for column in _WHERE})


def with_stations(sites: pd.DataFrame, stations: pd.DataFrame, grid: Places) -> pd.DataFrame:
    """Return a ``site_list``, followed by those of some stations that it lacks and that lie inside a grid."""
    further = stations[~stations["station"].map(station_key).isin(sites["station"].map(station_key))]
    return pd.concat([sites, further[is_inside(further, grid)]], ignore_index=True)


def as_known_stations(sites: pd.DataFrame, known: pd.DataFrame) -> pd.DataFrame:
    """Return a ``site_list`` in which a site with a known station's name has that station's place.

    What was learned of a station holds for the position and the elevation that it had in training.
    """
    stated = sites[_WHERE].to_numpy(np.float64)
    of_known = known.reindex(sites["station"].map(station_key))[_WHERE].to_numpy(np.float64)
    is_known = np.isfinite(of_known[:, :2]).all(axis=1)
    differs = (_distances(stated, of_known) > SAME_STATION) | (
        np.abs(stated[:, 2] - of_known[:, 2]) > _SAME_ELEVATION
    )
    if differs.any():
        warn(
            f"{differs.sum()} of the sites have a trained station's name, and another position or elevation: "
            f"{some_names(sites['station'][differs])}. They are taken to be those stations: rename them if "
            "they are not, or train again if the stations have moved."
        )
    lat, lon, elevation = np.where(is_known[:, None], of_known, stated).T
    return sites.assign(lat=lat, lon=lon, elevation=elevation)


def tell_of_new_stations(reporting: pd.DataFrame, known: pd.DataFrame) -> None:
    """Name the stations that report and are not among the ``known`` ones, if there are any known."""
    new = reporting["station"][~reporting["station"].map(station_key).isin(known.index)]
    if len(new) and len(known):
        note(
            f"{len(new)} reporting stations are new to the training, and are taken as places without a "
            f"bias of their own: {some_names(new)}. A station that is renamed, or has moved by over "
            f"{SAME_STATION / 1000:g} km, is new."
        )
