"""An ensemble at the sites of a user's table."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array, Indices, Mask
from forerun.errors import InputError
from forerun.formats.gridded.pieces import AXES
from forerun.formats.names import position_name, station_key
from forerun.formats.tables.places import as_sites, read_sites
from forerun.options import Option
from forerun.progress import note, warn
from forerun.real.forecast.at_sites import at_sites
from forerun.real.forecast.ground import GRAVITY, Ground, ground_coordinates
from forerun.real.forecast.heights import depends_on_height
from forerun.real.forecast.history import is_raw, mark_at_site_heights, mark_from_grid
from forerun.real.forecast.physical_limits import in_order
from forerun.real.forecast.places import Places, Sites

SiteTable = str | Path | pd.DataFrame
"""A file or a frame of sites, with ``station``, ``lat``, ``lon`` and ``elevation``, or some of these."""

_SHOWN_SITES = 10  # in a message
_FOOT = 0.3048
# Other units are suspected if so many sites lie further from the model's ground than this, in metres and in
# the median, and would lie so many times nearer. Two or three sites may well all be summits.
_FEWEST_TO_DOUBT = 4
_NEAR_THE_GROUND = 300.0
_BETTER_FIT = 3.0
# In metres. Few valleys and summits are so far from even a coarse model's ground.
_DEEPEST = 2500.0


def site_list(table: SiteTable) -> pd.DataFrame:
    """Return the ``station``, ``lat``, ``lon`` and ``elevation`` of a table's sites. Each gets a name."""
    sites = as_sites(table) if isinstance(table, pd.DataFrame) else read_sites(table)
    by_position = pd.Series([position_name(lat, lon) for lat, lon in sites[["lat", "lon"]].to_numpy()])
    is_named = sites["station"] != ""
    is_shared = by_position.where(~is_named).duplicated(keep=False) & sites["elevation"].notna()
    by_height = by_position + sites["elevation"].map(" {:g}m".format)
    return sites.assign(station=sites["station"].where(is_named, by_position.mask(is_shared, by_height)))


def at_table(forecasts: xr.Dataset, table: SiteTable) -> xr.Dataset:
    """Return the members at a table's sites, on the axis ``station``, in its order and under its names.

    A grid is interpolated to the sites' positions, and brought to their heights. Forecasts at stations are
    chosen by name or by position, and keep their own positions and values.
    """
    places = Places.of(forecasts)
    wanted = found_sites(site_list(table), places)
    tell_of_heights(forecasts, wanted)
    if places.is_grid and not all(map(is_raw, forecasts.data_vars.values())):
        note(
            "The grid is brought to the sites by physics alone. What training has learned of them comes with "
            f"{Option('at', 'TABLE')} in calibrate or update."
        )
    return at_found_sites(forecasts, wanted) if places.is_grid else chosen_stations(forecasts, wanted)


def found_sites(wanted: pd.DataFrame, places: Places) -> pd.DataFrame:
    """Return the rows of a ``site_list`` that a forecast covers, one for each name, and warn of the others.

    At stations, the new column ``place`` has each one's position among them.
    """
    if places.is_grid:
        if wanted["lat"].isna().all():
            raise InputError("the forecasts are on a grid: give the table of sites the columns lat and lon")
        refuse_two_positions(wanted)
        wanted = _without_lost_sites(wanted, wanted["lat"].notna().to_numpy(), "without a position")
        return _without_lost_sites(wanted, is_inside(wanted, places), "outside the grid")
    # A name that was made from a position must not keep a site from being matched by that position.
    is_named = wanted["station"] != [position_name(*each) for each in wanted[["lat", "lon"]].to_numpy()]
    sites, site_of_row = places.locate(wanted.assign(station=wanted["station"].where(is_named, "")))
    wanted = wanted.assign(place=np.append(sites.numbers, -1)[site_of_row])
    found_first = wanted.sort_values("place", key=lambda place: place < 0, kind="stable")
    wanted = found_first.drop_duplicates("station")
    return _without_lost_sites(wanted, wanted["place"].to_numpy() >= 0, "at no station of the forecasts")


def refuse_two_positions(sites: pd.DataFrame) -> None:
    """Refuse a ``site_list`` in which two rows have one name."""
    twice = sites["station"][sites["station"].map(station_key).duplicated()]
    if len(twice):
        raise InputError(
            f"the site '{twice.iloc[0]}' is listed at two positions or heights: give each its own name"
        )


def is_inside(sites: pd.DataFrame, grid: Places) -> Mask:
    """Mark the rows of a ``site_list`` that have a position inside a grid."""
    if not grid.located:
        raise InputError("the forecasts' grid has no positions: give it the coordinates lat and lon")
    positions = sites[["lat", "lon"]].to_numpy(np.float64)
    placed = np.flatnonzero(np.isfinite(positions).all(axis=1))
    inside = np.zeros(len(sites), bool)
    if len(placed):
        _, inside[placed] = grid.interpolation(positions[placed])
    return inside


def _without_lost_sites(wanted: pd.DataFrame, is_found: Mask, where: str) -> pd.DataFrame:
    """Return the rows that were found, and warn of the others."""
    if is_found.all():
        return wanted
    lost = wanted["station"][~is_found]
    if not is_found.any():
        raise InputError(
            f"every site is {where} ({some_names(lost)}): 'forerun inspect FILE' shows their places"
        )
    warn(f"left out {len(lost)} of the sites, which are {where}: {some_names(lost)}.")
    return wanted[is_found]


def some_names(stations: pd.Series) -> str:
    """Return the first of some names, for a message."""
    listed = ", ".join(stations[:_SHOWN_SITES])
    return f"{listed} and others" if len(stations) > _SHOWN_SITES else listed


def tell_of_heights(forecasts: xr.Dataset, wanted: pd.DataFrame, what: str = "sites") -> None:
    """Warn if a grid has a variable that depends on height, and cannot be brought to that of some sites."""
    places = Places.of(forecasts)
    names = ", ".join(str(name) for name, array in forecasts.data_vars.items() if depends_on_height(array))
    if not (names and places.is_grid):
        return
    doubt_elevations(wanted, places, what)
    has_ground = places.ground.model_elevations is not None
    lacking = wanted["station"][wanted["elevation"].isna()]
    if has_ground and len(lacking):
        warn(
            f"{len(lacking)} of the {what} have no elevation, and get the {names} of the model's ground: "
            f"{some_names(lacking)}. A column elevation gives their heights above the sea."
        )
    elif not has_ground and len(lacking) < len(wanted):
        warn(
            f"the model's ground is not known, so {names} is not brought to the {what}' elevations: give it "
            f"with {Option('orography', 'FILE')}."
        )


def doubt_elevations(sites: pd.DataFrame, grid: Places, what: str) -> None:
    """Warn if the elevations of a ``site_list``, which is called ``what``, do not go with a grid's ground."""
    sites = sites.dropna(subset=["lat", "lon", "elevation"])
    if sites.empty or grid.ground.model_elevations is None:
        return
    operator, inside = grid.interpolation(sites[["lat", "lon"]].to_numpy(np.float64))
    ground = operator(grid.ground.model_elevations)
    known = inside & np.isfinite(ground)
    if not known.any():
        return
    ground = ground[known]
    elevations = sites["elevation"].to_numpy()[known]
    misfit = np.median(np.abs(ground - elevations))
    readings = {
        f"the {what}' elevations may be in feet: write 'elevation (ft)' in the header": (
            ground,
            _FOOT * elevations,
        ),
        "the model's ground may be in feet: state its units": (_FOOT * ground, elevations),
        "the model's ground may be a geopotential: state its units as m2 s-2": (ground / GRAVITY, elevations),
    }
    misfits = {words: np.median(np.abs(first - second)) for words, (first, second) in readings.items()}
    likeliest = min(misfits, key=misfits.__getitem__)
    far = sites["station"][known][np.abs(ground - elevations) > _DEEPEST]
    if len(ground) >= _FEWEST_TO_DOUBT and misfit > max(_NEAR_THE_GROUND, _BETTER_FIT * misfits[likeliest]):
        warn(f"the {what} lie {misfit:.0f} m from the model's ground in the median, and {likeliest}.")
    elif len(far):
        warn(
            f"{len(far)} of the {what} lie over {_DEEPEST:.0f} m from the model's ground: {some_names(far)}."
        )


def grid_sites(wanted: pd.DataFrame, grid: Places) -> Sites:
    """Return the rows of ``found_sites`` as sites of a grid."""
    elevations = wanted["elevation"].to_numpy(np.float64)
    positions = wanted[["lat", "lon"]].to_numpy(np.float64)
    sites, _ = grid.sites_at(positions, elevations if np.isfinite(elevations).any() else None)
    return sites


def at_found_sites(forecasts: xr.Dataset, wanted: pd.DataFrame, sites: Sites | None = None) -> xr.Dataset:
    """Return a grid at the rows of ``found_sites``, with their ground. ``sites`` are their ``grid_sites``."""
    grid = Places.of(forecasts)
    sites = sites or grid_sites(wanted, grid)
    lat, lon = sites.points.T
    coordinates = {name: each.variable for name, each in forecasts.coords.items() if _is_of_the_runs(each)}
    coordinates["station"] = xr.Variable("station", wanted["station"].to_numpy(object))
    coordinates["lat"] = xr.Variable("station", lat)
    coordinates["lon"] = xr.Variable("station", lon)
    coordinates.update(ground_coordinates(grid.ground_at(sites), ("station",), (len(wanted),)).items())

    variables = {
        name: ((*AXES, "station"), at_sites(array, sites), _without_grid_mapping(array))
        for name, array in forecasts.data_vars.items()
    }
    result = xr.Dataset(variables, coordinates, forecasts.attrs)
    corrected = mark_downscaled(result, grid, sites)
    return in_order(result, result.copy(), corrected)


def mark_downscaled(forecasts: xr.Dataset, grid: Places, sites: Sites) -> set[str]:
    """Record on each variable that it was taken from a grid to sites. Return those that height changed."""
    corrected = set()
    for name, array in forecasts.data_vars.items():
        mark_from_grid(array, grid.spacing)
        if sites.descent is not None and depends_on_height(array):
            mark_at_site_heights(array)
            corrected.add(str(name))
    return corrected


def _is_of_the_runs(coordinate: xr.DataArray) -> bool:
    """Say whether a coordinate describes starts, leads or members, and no places."""
    return bool(coordinate.dims) and set(coordinate.dims) <= set(AXES)


def _without_grid_mapping(array: xr.DataArray) -> dict[object, object]:
    return {key: value for key, value in array.attrs.items() if key != "grid_mapping"}


def chosen_stations(forecasts: xr.Dataset, wanted: pd.DataFrame) -> xr.Dataset:
    """Return a forecast at stations at the rows of ``found_sites``, under their names."""
    places = Places.of(forecasts)
    chosen: Indices = wanted["place"].to_numpy()
    if "station" not in places.sizes:
        # A forecast for one place may have no axis for it, or a grid's axes of one point.
        forecasts = forecasts.isel(dict.fromkeys(places.sizes, 0)).drop_vars("station", errors="ignore")
        forecasts = forecasts.expand_dims("station", axis=-1)
    forecasts = forecasts.isel(station=chosen).assign_coords(station=wanted["station"].to_numpy(object))
    lat, lon = places.positions[chosen].T
    if np.isfinite(lat).any():
        forecasts = forecasts.assign_coords(lat=("station", lat), lon=("station", lon))
    return forecasts


def with_elevations_of(forecasts: xr.Dataset, elevations: Array) -> xr.Dataset:
    """Return a forecast at stations with some ``(place,)`` elevations, wherever it states none itself."""
    places = Places.of(forecasts)
    own = places.ground.elevations
    joined = elevations if own is None else np.where(np.isnan(own), elevations, own)
    if np.isnan(joined).all() or (own is not None and np.array_equal(own, joined, equal_nan=True)):
        return forecasts
    ground = Ground(elevations=joined)
    return forecasts.assign_coords(ground_coordinates(ground, *places.axes))
