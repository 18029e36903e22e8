"""What the sites of a forecast are called in tables and figures."""

import numpy as np
import pandas as pd
import xarray as xr

from forerun.formats.names import position_name
from forerun.real.forecast.places import Places
from forerun.real.matching.observed import Matched

# Matching rounds the positions of a grid's sites to so many decimals of a degree, about 0.1 m.
_SITE_DECIMALS = 6


def station_names(forecasts: xr.Dataset | xr.DataArray) -> list[str]:
    """Return the names of a forecast's places as it spells them, which are empty if it has none."""
    if "station" not in forecasts.coords:
        return [""] * forecasts.sizes.get("station", 1)
    names = np.atleast_1d(forecasts["station"].to_numpy()).tolist()
    return [name.decode(errors="replace") if isinstance(name, bytes) else str(name) for name in names]


def site_table(array: xr.DataArray, places: Places, rows: pd.DataFrame, matched: Matched) -> pd.DataFrame:
    """Return the ``station``, ``lat`` and ``lon`` of each site of some matched observations.

    Args:
        array: The forecast. If it is at stations, they name the sites.
        places: The forecast's.
        rows: The table of observations. On a grid, its stations name the sites.
        matched: Those observations, matched to the forecast.
    """
    if places.is_grid:
        return _sites_on_grid(rows, matched)
    lat, lon = places.positions.T
    stations = pd.DataFrame({"station": station_names(array), "lat": lat, "lon": lon})
    return stations.iloc[matched.sites.numbers].reset_index(drop=True)


def _sites_on_grid(rows: pd.DataFrame, matched: Matched) -> pd.DataFrame:
    """Name each site after the station at its position: of several, the first in the alphabet."""
    # The order is descending because a dictionary keeps the last value that is given for a key.
    stations = rows[["station", "lat", "lon"]].drop_duplicates().sort_values("station", ascending=False)
    station_lat = stations["lat"].round(_SITE_DECIMALS)
    station_lon = (stations["lon"] % 360).round(_SITE_DECIMALS)
    positions = zip(station_lat, station_lon, strict=True)
    name_at = dict(zip(positions, stations["station"], strict=True))
    lat, lon = matched.sites.points.T
    names = [name_at.get(position, "") for position in zip(lat, lon, strict=True)]
    return pd.DataFrame({"station": names, "lat": lat, "lon": (lon + 180) % 360 - 180})


def site_names(sites: pd.DataFrame) -> list[str]:
    """Return what to call each row of ``site_table``: its name, else its position, else its number.

    A single site needs no number, so its name may be empty.
    """
    names = []
    for number, station, lat, lon in sites.itertuples():
        numbered = f"#{number}" if len(sites) > 1 else ""
        names.append(station or position_name(lat, lon) or numbered)
    return names
