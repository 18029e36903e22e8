"""An ensemble at the sites of a user's table."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from forerun.errors import InputError
from forerun.formats.gridded.pieces import AXES
from forerun.formats.tables.places import as_sites, read_sites
from forerun.progress import warn
from forerun.real.forecast.at_sites import at_sites
from forerun.real.forecast.places import Places
from forerun.real.verify.site_names import position_name

_SHOWN_SITES = 10  # in a message


def at_table(forecasts: xr.Dataset, table: str | Path | pd.DataFrame) -> xr.Dataset:
    """Return the members at a table's sites, on the axis ``station``, in its order and under its names.

    A grid is interpolated to the sites' positions. Forecasts at stations are chosen by name or by position,
    and keep their own positions.
    """
    wanted = as_sites(table) if isinstance(table, pd.DataFrame) else read_sites(table)
    places = Places.of(forecasts)
    if places.is_grid and wanted["lat"].isna().all():
        raise InputError("the forecasts are on a grid: give the table of sites the columns lat and lon")
    sites, site_of_row = places.locate(wanted)
    names = [name or position_name(lat, lon) for name, lat, lon in wanted.itertuples(index=False)]
    wanted = _one_row_a_name(wanted.assign(station=names, site=site_of_row), places.is_grid)
    found = _without_lost_sites(wanted, places.is_grid)

    chosen = found["site"].to_numpy()
    positions = (
        found[["lat", "lon"]].to_numpy() if places.is_grid else places.positions[sites.numbers[chosen]]
    )
    lat, lon = positions.T
    coordinates: dict[str, object] = {axis: forecasts[axis] for axis in AXES}
    coordinates["station"] = found["station"].to_numpy(object)
    if np.isfinite(lat).any():
        coordinates["lat"] = ("station", lat)
        coordinates["lon"] = ("station", lon)
    variables = {
        name: ((*AXES, "station"), at_sites(array, sites)[..., chosen], array.attrs)
        for name, array in forecasts.data_vars.items()
    }
    return xr.Dataset(variables, coordinates, forecasts.attrs)


def _one_row_a_name(wanted: pd.DataFrame, is_grid: bool) -> pd.DataFrame:
    """Return the first row of each ``station``, preferring one whose ``site`` was found and so is not −1."""
    found_first = wanted.sort_values("site", key=lambda site: site < 0, kind="stable")
    if not is_grid:
        return found_first.drop_duplicates("station")
    distinct = found_first.drop_duplicates(["station", "site"])
    twice = distinct["station"][distinct["station"].duplicated()]
    if len(twice):
        raise InputError(f"the site '{twice.iloc[0]}' is listed at two positions: give each its own name")
    return distinct


def _without_lost_sites(wanted: pd.DataFrame, is_grid: bool) -> pd.DataFrame:
    """Return the rows whose ``site`` was found, and warn of the others."""
    is_found = wanted["site"] >= 0
    if is_found.all():
        return wanted
    lost = wanted["station"][~is_found]
    where = "outside the grid" if is_grid else "at no station of the forecasts"
    listed = ", ".join(lost[:_SHOWN_SITES])
    if len(lost) > _SHOWN_SITES:
        listed += " and others"
    if not is_found.any():
        raise InputError(f"every site is {where} ({listed}): 'forerun inspect FILE' shows their places")
    warn(f"left out {len(lost)} of the sites, which are {where}: {listed}.")
    return wanted[is_found]
