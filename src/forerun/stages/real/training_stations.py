"""The stations to which a grid is taken, beside the sites of ``at``.

Every block has those that reported by the split. One that begins later is in the blocks from its first report
on, so that it reruns no earlier one.
"""

from contextlib import suppress
from dataclasses import replace
from math import inf, isnan

import numpy as np
import pandas as pd

from forerun.arrays import Array
from forerun.engine.identity import digest_of
from forerun.engine.tables import TableSettings
from forerun.errors import InputError
from forerun.formats.names import station_key
from forerun.formats.observations import no_observations
from forerun.formats.tables.elevations import with_elevations
from forerun.formats.tables.table import ObservationTable
from forerun.geometry import EARTH_RADIUS, unit_vectors
from forerun.progress import quietly
from forerun.real.forecast.stations import SAME_STATION
from forerun.real.mos.network import reporting_stations, trained_stations, with_one_place_a_station
from forerun.stages.real.listing import StationPlace, TrainingStations
from forerun.stages.real.survey import digest
from forerun.stages.real.table_files import Reports

_COLUMNS = ["station", "lat", "lon", "elevation"]


def look_for_stations(reports: Reports, settings: TableSettings) -> TrainingStations:
    """Return the stations of the training's reports. Those are read again only if they have changed."""
    catalogue = reports.catalogue
    until = catalogue.schedule.until
    stamp = digest(
        reports.stamp(-inf, until),
        settings.model_dump(mode="json"),
        digest_of((), settings.files()),
        reports.selection,
    )
    known = catalogue.listing.stations
    with quietly():
        if known is None or known.stamp != stamp:
            table = _joined(reports, reports.read(-inf, until), settings)
            known = TrainingStations(stamp, _fixed_stations(table))
        trained = {station_key(name) for name, *_ in known.places}
        newcomers = {}
        for path, held in reports.between(until + 1, inf).items():
            if held.store in known.newcomers:
                newcomers[held.store] = known.newcomers[held.store]
                continue
            table = _joined(reports, {path: reports.rows_of(path, until + 1, inf)}, settings)
            newcomers[held.store] = _newcomers(table, trained)
    return replace(known, newcomers=newcomers)


def _newcomers(table: ObservationTable, trained: set[str]) -> list[tuple[int, StationPlace]]:
    """Return a table's named stations that training does not know, each after its first report's time."""
    keys = table.rows["station"].map(station_key)
    rows = table.rows[(keys != "") & ~keys.isin(trained)]
    first_times = rows.groupby("station")["time"].min()
    places = _fixed_stations(table.with_rows(rows))
    return [(int(first_times[place[0]].timestamp()), place) for place in places]


def later_stations(stations: TrainingStations) -> list[tuple[int, StationPlace]]:
    """Return each station that began after the split, with the time and the place of its first report.

    One that has moved since, as a ship does, is left out.
    """
    first: dict[str, tuple[int, StationPlace]] = {}
    moved = set()
    listed = (each for own in stations.newcomers.values() for each in own)
    for time, place in sorted(listed, key=lambda each: (each[0], each[1][:3])):
        key = station_key(place[0])
        _, home = first.setdefault(key, (time, place))
        if home[1:3] != place[1:3] and _metres_between(home, place) > SAME_STATION:
            moved.add(key)
    return [each for key, each in first.items() if key not in moved]


def _metres_between(one: StationPlace, other: StationPlace) -> float:
    ends = unit_vectors(np.array([one[1:3], other[1:3]]))
    return float(EARTH_RADIUS * np.linalg.norm(ends[0] - ends[1]))


def _joined(
    reports: Reports, tables: dict[str, ObservationTable], settings: TableSettings
) -> ObservationTable:
    """Return the tables as one. If they do not go together, each counts by itself."""
    with suppress(InputError):
        return with_elevations(reports.joined(tables, settings))
    rows = [no_observations().rows]
    for path, table in tables.items():
        with suppress(InputError):
            rows.append(with_elevations(reports.joined({path: table}, settings)).rows)
    return ObservationTable(pd.concat(rows, ignore_index=True))


def _fixed_stations(table: ObservationTable) -> list[StationPlace]:
    """Return the stations that have one position. The reports of a ship could not be told apart by name."""
    if table.rows.empty:
        return []
    placed = with_one_place_a_station(table, trained_stations(None)).rows
    names = table.rows["station"]
    moving = names[(names != "") & (names != placed["station"])].unique()
    stations = reporting_stations(placed[~names.isin(moving)]).dropna(subset=["lat", "lon"])
    return [
        (name, lat, lon, None if isnan(elevation) else elevation)
        for name, lat, lon, elevation in stations[_COLUMNS].itertuples(index=False)
    ]


def reporting_positions(reports: Reports, settings: TableSettings, first: int, last: int) -> Array:
    """Return the ``(place, 2)`` latitudes and longitudes from which anything was reported in a span."""
    with quietly():
        rows = _joined(reports, reports.read(first, last), settings).rows
    return rows[["lat", "lon"]].drop_duplicates().to_numpy(np.float64)


def as_frame(stations: list[StationPlace]) -> pd.DataFrame:
    """Return some stations as a ``site_list``."""
    return pd.DataFrame(stations, columns=_COLUMNS).astype(dict.fromkeys(_COLUMNS[1:], float))
