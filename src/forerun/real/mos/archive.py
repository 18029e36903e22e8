"""An archive at the stations that observe it, which is where all training is done."""

from math import prod

import numpy as np
import xarray as xr

from forerun.arrays import Mask
from forerun.formats.names import station_key
from forerun.formats.tables.elevations import with_elevations
from forerun.formats.tables.table import ObservationTable
from forerun.progress import note, quietly
from forerun.real.forecast.downscaling import at_found_sites, is_inside, tell_of_heights, with_elevations_of
from forerun.real.forecast.places import Places
from forerun.real.matching.archive import evenly_spaced
from forerun.real.mos.network import reporting_stations, trained_stations, with_one_place_a_station

# A station is interpolated from so many points of a grid.
_CORNERS = 4


def at_its_stations(
    forecasts: xr.Dataset, table: ObservationTable, until: np.datetime64 | None
) -> tuple[xr.Dataset, ObservationTable]:
    """Return an archive at stations, with their elevations, and a table whose stations are those.

    Reports after ``until`` have no say in where the stations are. If none lies inside a grid, the grid is
    returned as it is, so that matching can tell the user what became of the reports.
    """
    places = Places.of(forecasts)
    table = with_elevations(table)
    in_time = table.rows if until is None else table.rows[table.rows["time"] <= until]
    if not places.is_grid:
        return _with_reported_elevations(forecasts, table.with_rows(in_time)), table
    if in_time.empty:
        return forecasts, table

    no_stations = trained_stations(None)
    earlier = with_one_place_a_station(table.with_rows(in_time), no_stations)
    stations = reporting_stations(earlier.rows[_is_forecast(earlier, forecasts)])
    places.locate(stations)  # which tells of the positions and the heights, or refuses a table without any
    stations = stations[is_inside(stations, places)]
    if stations.empty:
        return forecasts, table
    tell_of_heights(forecasts, stations, "stations")
    homes = reporting_stations(earlier.rows)
    table = with_one_place_a_station(table, homes.set_axis(homes["station"].map(station_key)))
    return at_found_sites(_thinned(forecasts, len(stations)), stations), table


def _is_forecast(table: ObservationTable, forecasts: xr.Dataset) -> Mask:
    """Mark the rows within a day of the archive's times. A ship's others would only add places."""
    starts = forecasts["init"].to_numpy()
    margin = np.timedelta64(1, "D")
    end = starts[-1] + forecasts["lead"].to_numpy()[-1]
    return np.asarray(table.rows["time"].between(starts[0] - margin, end + margin))


def _thinned(forecasts: xr.Dataset, station_count: int) -> xr.Dataset:
    """Return so few starts that a variable's values around some stations are within ``MOST_VALUES``."""
    values_a_start = prod(forecasts.sizes[axis] for axis in ("lead", "member")) * station_count * _CORNERS
    starts = evenly_spaced(np.arange(forecasts.sizes["init"]), values_a_start)
    if len(starts) == forecasts.sizes["init"]:
        return forecasts
    note(f"The archive is large, and {len(starts)} evenly spaced starts are used.")
    return forecasts.isel(init=starts)


def _with_reported_elevations(forecasts: xr.Dataset, table: ObservationTable) -> xr.Dataset:
    """Return a forecast at stations with the elevations that their reports give."""
    places = Places.of(forecasts)
    if "elevation" not in table.rows or "station" not in places.sizes or table.rows.empty:
        return forecasts
    with quietly():
        sites, _ = places.locate(table.rows.drop_duplicates(["station", "lat", "lon", "elevation"]))
    if sites.elevations is None:
        return forecasts
    elevations = np.full(len(places.stations), np.nan)
    elevations[sites.numbers] = sites.elevations
    return with_elevations_of(forecasts, elevations)
