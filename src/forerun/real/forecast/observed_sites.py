"""The stations of a table of reports, as sites to which a grid is brought."""

import pandas as pd

from forerun.formats.names import station_key
from forerun.real.forecast.downscaling import is_inside, site_list
from forerun.real.forecast.places import Places


def observed_sites(rows: pd.DataFrame, grid: Places) -> pd.DataFrame:
    """Return the ``site_list`` of the stations inside a grid. One that moved is where it last reported."""
    placed = rows[rows["lat"].notna() & rows["lon"].notna()].sort_values("time", kind="stable")
    columns = [name for name in ("station", "lat", "lon", "elevation") if name in rows]
    entries = placed[columns].drop_duplicates(keep="last")
    entries = entries[(entries["station"] == "") | ~entries["station"].duplicated(keep="last")]
    if entries.empty:
        return entries
    entries.attrs = {}
    sites = site_list(entries)
    sites = sites[~sites["station"].map(station_key).duplicated(keep="last")]
    return sites[is_inside(sites, grid)].sort_values("station").reset_index(drop=True)
