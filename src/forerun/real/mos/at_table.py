"""Take forecasts to a user's sites before MOS and the update, and only those sites back afterwards.

A grid becomes an ordinary forecast at stations: at the user's sites, and at the stations that report. So a
station on a grid gets all that it would get in a forecast at stations.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from forerun.errors import InputError
from forerun.formats.forecasts import as_forecasts
from forerun.formats.names import station_key
from forerun.formats.tables.elevations import with_elevations
from forerun.formats.tables.table import ObservationTable
from forerun.options import Option
from forerun.progress import warn
from forerun.real.forecast.downscaling import (
    SiteTable,
    at_found_sites,
    chosen_stations,
    doubt_elevations,
    found_sites,
    grid_sites,
    is_inside,
    site_list,
    tell_of_heights,
    with_elevations_of,
)
from forerun.real.forecast.ground import ground_coordinates
from forerun.real.forecast.history import is_calibrated, is_updated
from forerun.real.forecast.orography import Orography, with_ground
from forerun.real.forecast.periods import with_periods
from forerun.real.forecast.places import Places
from forerun.real.mos.network import (
    as_known_stations,
    completed,
    reporting_stations,
    tell_of_new_stations,
    trained_stations,
    with_one_place_a_station,
    with_stations,
)
from forerun.real.mos.own_part import with_own_parts
from forerun.real.mos.trained_ground import check_same_ground, knew_heights

Forecasts = xr.Dataset | xr.DataArray


@dataclass(frozen=True, eq=False)
class Placed:
    """The inputs of MOS or an update, at the places where the work is done.

    Attributes:
        forecasts: With the model's ground. With ``wanted`` sites, they are at stations.
        past: Earlier starts at the same places, or None.
        table: The observations, or None. Their stations have the names and places of the forecasts'.
        wanted: The ``found_sites`` to return, or None for all places.
    """

    forecasts: xr.Dataset
    past: xr.Dataset | None
    table: ObservationTable | None
    wanted: pd.DataFrame | None

    def chosen(self, result: xr.Dataset) -> xr.Dataset:
        """Return a result at the wanted sites."""
        return result if self.wanted is None else chosen_stations(result, self.wanted)


def placed(
    forecasts: Forecasts,
    trained: xr.Dataset | None,
    table: ObservationTable | None,
    *,
    at: SiteTable | None,
    orography: Orography | None,
    past: Forecasts | None,
    past_days: int,
) -> Placed:
    """Return the inputs of ``calibrate`` or ``update``. Only the last ``past_days`` of the past count."""
    forecasts = with_ground(with_periods(as_forecasts(forecasts), trained), orography)
    places = Places.of(forecasts)
    is_empty = isinstance(past, Forecasts) and past.sizes.get("init") == 0
    past = None if past is None or is_empty else _on_ground_of(as_forecasts(past), forecasts)
    known = trained_stations(trained)
    if not places.is_grid:
        wanted = None if at is None else found_sites(site_list(at), places)
        if wanted is not None:
            elevations = wanted.drop_duplicates("place").set_index("place")["elevation"]
            forecasts = with_elevations_of(
                forecasts, elevations.reindex(range(len(places.stations))).to_numpy()
            )
        return Placed(forecasts, past, table, wanted)

    check_same_ground(places, trained)
    first = forecasts["init"].to_numpy()[0] - np.timedelta64(past_days, "D")
    reporting = reporting_stations(pd.DataFrame())
    if table is not None:
        table = with_elevations(table)
        settled = with_one_place_a_station(table, known)
        reporting = _reporting(settled, forecasts, since=first)
        reporting = reporting[is_inside(reporting, places)] if places.located else reporting
        tell_of_new_stations(reporting, known)
        doubt_elevations(reporting, places, "stations")
        # Without trained stations, a grid takes each position of the table as it stands.
        table = settled if at is not None or len(known) else table
    if at is None:
        return Placed(forecasts, past, table, None)

    listed = completed(site_list(at), reporting)
    wanted = found_sites(as_known_stations(listed, known), places)
    tell_of_heights(forecasts, wanted.fillna({"elevation": listed["elevation"]}))
    _warn_of_two_steps(forecasts, trained)
    sites = with_stations(wanted, reporting, places)
    if not knew_heights(trained, forecasts):
        # Such a station's own part has its height in it.
        sites.loc[sites["station"].map(station_key).isin(known.index), "elevation"] = np.nan

    if past is not None:
        if not Places.of(past).is_grid:
            raise InputError("the past forecasts are for other places than the new ones: give both on a grid")
        recent = past.isel(init=np.flatnonzero(past["init"].to_numpy() >= first))
        past = _at_sites(recent, sites, trained) if recent.sizes["init"] else None
    return Placed(
        _at_sites(forecasts, sites, trained), past, table, wanted.assign(place=np.arange(len(wanted)))
    )


def _warn_of_two_steps(forecasts: xr.Dataset, trained: xr.Dataset | None) -> None:
    calibrated = [str(name) for name, array in forecasts.data_vars.items() if is_calibrated(array)]
    if calibrated and trained is not None:
        warn(
            f"{', '.join(calibrated)}: MOS was applied on the grid, and so the sites get only a part of what "
            "was learned for them. The raw forecast gives better results."
        )


def _reporting(table: ObservationTable, forecasts: xr.Dataset, since: np.datetime64) -> pd.DataFrame:
    """Return the stations that report between a time and the forecasts' end."""
    end = forecasts["init"].to_numpy()[-1] + forecasts["lead"].to_numpy()[-1]
    return reporting_stations(table.rows[table.rows["time"].between(since, end)])


def _on_ground_of(past: xr.Dataset, forecasts: xr.Dataset) -> xr.Dataset:
    """Return earlier starts with the forecasts' ground, if they are for the same places."""
    places = Places.of(forecasts)
    own = Places.of(past)
    if own.sizes != places.sizes or not np.array_equal(own.positions, places.positions, equal_nan=True):
        return with_ground(past)
    if own.ground.model_elevations is not None:
        return past
    ground = replace(places.ground, elevations=None)
    return past.assign_coords(ground_coordinates(ground, *places.axes))


def _at_sites(forecasts: xr.Dataset, wanted: pd.DataFrame, trained: xr.Dataset | None) -> xr.Dataset:
    """Return a grid at some sites. A variable that has had the grid's MOS gets the stations' own parts."""
    updated = [name for name, array in forecasts.data_vars.items() if is_updated(array)]
    if updated:
        raise InputError(
            f"{updated[0]} is updated on its grid already: start from the raw forecast, or take this one to "
            "the sites by 'forerun export' with ",
            Option("at", "TABLE"),
        )
    grid = Places.of(forecasts)
    calibrated = {str(name): array for name, array in forecasts.data_vars.items() if is_calibrated(array)}
    sites = with_own_parts(grid_sites(wanted, grid), grid, calibrated, trained)
    return at_found_sites(forecasts, wanted, sites)
