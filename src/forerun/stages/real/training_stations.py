"""The stations that reported by a study's split. A grid is taken to them too, beside the sites of ``at``."""

from contextlib import suppress
from math import inf, isnan

import pandas as pd

from forerun.engine.identity import digest_of
from forerun.engine.tables import TableSettings
from forerun.errors import InputError
from forerun.formats.observations import no_observations
from forerun.formats.tables.elevations import with_elevations
from forerun.formats.tables.table import ObservationTable
from forerun.progress import quietly
from forerun.real.mos.network import reporting_stations, trained_stations, with_one_place_a_station
from forerun.stages.real.catalogue import Catalogue, StationPlace, TrainingStations
from forerun.stages.real.survey import digest
from forerun.stages.real.table_files import Reports

_COLUMNS = ["station", "lat", "lon", "elevation"]


def look_for_stations(catalogue: Catalogue, settings: TableSettings) -> TrainingStations:
    """Return the stations of the training's reports. Those are read again only if they have changed."""
    reports = Reports(catalogue)
    until = catalogue.schedule.until
    stamp = digest(
        reports.stamp(-inf, until), settings.model_dump(mode="json"), digest_of((), settings.files())
    )
    known = catalogue.listing.stations
    if known is not None and known.stamp == stamp:
        return known
    with quietly():
        return TrainingStations(stamp, _fixed_stations(_joined(reports, reports.read(-inf, until), settings)))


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


def as_frame(stations: list[StationPlace]) -> pd.DataFrame:
    """Return some stations as a ``site_list``."""
    return pd.DataFrame(stations, columns=_COLUMNS).astype(dict.fromkeys(_COLUMNS[1:], float))
