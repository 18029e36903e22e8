"""What the forecast page sets beside a forecast: the reports, and the forecast before the update."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array, Indices, Mask
from forerun.errors import InputError
from forerun.formats.forecasts import as_forecasts
from forerun.formats.observations import Observations, as_table
from forerun.formats.tables.table import ObservationTable
from forerun.options import Option
from forerun.progress import note, quietly
from forerun.real.export.document import site_records
from forerun.real.export.statistics import Product, quantiles
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.derived import derive_variable
from forerun.real.forecast.downscaling import at_table
from forerun.real.forecast.every import at_every
from forerun.real.forecast.observed_sites import observed_sites
from forerun.real.forecast.orography import Orography, with_ground
from forerun.real.forecast.periods import own_periods, seconds, with_periods
from forerun.real.forecast.places import Places
from forerun.real.forecast.retiming import over_periods
from forerun.real.matching.columns import variable_rows
from forerun.real.matching.pairs import valid_times
from forerun.real.matching.rows import match
from forerun.real.matching.series_checks import without_plain_faults
from forerun.units.physical import conversion

# Reports are shown from so long before the start: enough to see the night or the day that led up to it.
_LOOK_BACK = np.timedelta64(12, "h")


class ShownReports(NamedTuple):
    """One variable's reports in the forecast's units, in the order of time. ``site`` counts its places."""

    times: np.ndarray
    values: Array
    site: Indices


def reporting_sites(forecasts: xr.Dataset, observations: Observations | None) -> pd.DataFrame:
    """Return the sites of a grid's page if none were given: the stations that report inside it."""
    if observations is not None:
        sites = observed_sites(as_table(observations).rows, Places.of(forecasts))
        if len(sites):
            note(f"The page shows the {len(sites):,} stations that report inside the grid.")
            return sites
    raise InputError(
        "the page shows sites, and the forecasts are on a grid: give a table of sites as ",
        Option("at"),
        f", or reports with positions inside the grid as {Option('observations')}",
    )


def shown_reports(forecasts: xr.Dataset, observations: Observations) -> dict[str, ShownReports]:
    """Return by variable the sound reports around one start's leads, at most one for a site and an hour."""
    places = Places.of(forecasts)
    found = {}
    for name, rows in variable_rows(forecasts, as_table(observations)).items():
        reports = _reports_of(forecasts[name], places, rows)
        if len(reports.values):
            found[name] = reports
        else:
            note(f"{name}: no report fits the page's sites, times and periods.")
    return found


def _reports_of(array: xr.DataArray, places: Places, rows: ObservationTable) -> ShownReports:
    first = array["init"].to_numpy()[0] - _LOOK_BACK
    last = valid_times(array)[0, -1]

    def is_shown(times: np.ndarray) -> Mask:
        return np.asarray((times >= first) & (times <= last))

    matched = without_plain_faults(match(array, places, rows, {"": is_shown}, purpose="verify"))
    labels = pd.DataFrame({"hour": pd.DatetimeIndex(matched.times).ceil("h"), "site": matched.site})
    kept = ~labels.duplicated(keep="last").to_numpy()
    if matched.periods is not None and not _same_periods(
        matched.spans(lead_hours(array)), own_periods(array)
    ):
        kept = np.zeros_like(kept)  # An amount over another period cannot be drawn on the same axis.
    return ShownReports(matched.times[kept], matched.values[kept], matched.sites.numbers[matched.site[kept]])


def _same_periods(some: Array, others: Array) -> bool:
    """Say whether two sets of ``(lead, 2)`` periods agree wherever both are known."""
    known = np.isfinite(some + others).all(axis=1)
    return np.array_equal(seconds(some[known]), seconds(others[known]))


def medians_before(
    before: xr.Dataset | xr.DataArray,
    forecasts: xr.Dataset,
    products: Sequence[Product],
    orography: Orography | None,
) -> Mapping[str, Array]:
    """Return by product the ``(site, time)`` median before the update, in the forecast's own units."""
    before = with_periods(as_forecasts(before))
    start = forecasts["init"].to_numpy()[0]
    if start not in before["init"].to_numpy():
        raise InputError(
            Option("before"), f" lacks the start {start.astype('datetime64[m]')}, which the page shows"
        )
    before = before.sel(init=[start])
    sites = pd.DataFrame(site_records(products[0].array)).rename(columns={"name": "station"})
    sites = sites.astype({"lat": float, "lon": float, "elevation": float})
    with quietly():
        if Places.of(before).is_grid:
            before = at_table(with_ground(before, orography), sites)
        located, site_of_row = Places.of(before).locate(sites)
    place = np.append(located.numbers, -1)[site_of_row]
    if (place < 0).all():
        raise InputError(Option("before"), " has none of the page's sites")

    medians = {}
    for product in products:
        source = product.derived.derivation.source if product.derived else product.name
        array = _like(product, before[source], forecasts[source]) if source in before else None
        if array is None:
            note(f"The forecast before the update has no {product.name} over the same periods to show.")
            continue
        members = array.to_numpy()[0].reshape(*array.shape[1:3], -1)
        median = np.where(place >= 0, quantiles(members, [50])[:, 0, place], np.nan).T
        units = [str(each.attrs.get("units", "")) for each in (array, product.array)]
        factor, offset = conversion(units[0], units[1]) if all(units) else (1.0, 0.0)
        medians[product.name] = median * factor + offset
    return medians


def _like(product: Product, before: xr.DataArray, after: xr.DataArray) -> xr.DataArray | None:
    """Return a product's variable from the forecast before the update, on the product's leads."""
    if not np.isin(after["lead"], before["lead"]).all() and after.sizes["lead"] > 1:
        step = np.gcd.reduce(seconds(lead_hours(after)))
        with quietly():
            before = at_every(before, f"{step}s")[before.name]
    if product.derived is not None:
        derived = derive_variable(product.derived.derivation, before)
        return None if derived is None else derived.array.reindex(lead=product.array["lead"])
    before = before.reindex(lead=after["lead"])
    if over_periods(after) and not _same_periods(own_periods(before), own_periods(after)):
        return None
    return before
