"""Write an ensemble's quantiles and probabilities, in the format that a file's name asks for."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from forerun.errors import InputError
from forerun.formats.files.paths import check_output
from forerun.formats.forecasts import as_forecasts
from forerun.formats.gridded.writing import write_forecasts
from forerun.formats.observations import Observations, as_table
from forerun.formats.tables.writing import TABLES, write_tables
from forerun.options import Option
from forerun.progress import note
from forerun.real.export.document import write_document
from forerun.real.export.grib import write_grib
from forerun.real.export.netcdf import encoded_for_netcdf, product_dataset
from forerun.real.export.page import PageExtras, page_percents, write_forecast_page
from forerun.real.export.page_context import reporting_sites
from forerun.real.export.request import ProductRequest, WantedUnits
from forerun.real.export.statistics import Percents, on_common_leads, percents_of, reduced
from forerun.real.export.table import table_parts
from forerun.real.forecast.derived import Formulas, derivations_of
from forerun.real.forecast.downscaling import SiteTable, at_table
from forerun.real.forecast.events import Thresholds
from forerun.real.forecast.orography import Orography, with_ground
from forerun.real.forecast.periods import with_periods
from forerun.real.forecast.places import Places
from forerun.real.forecast.windows import zone_of

_GRIB_SUFFIXES = (".grib2", ".grb2", ".grib", ".grb")
SUFFIXES = (*TABLES, ".nc", ".json", ".html", *_GRIB_SUFFIXES)


def export(
    forecasts: xr.Dataset | xr.DataArray,
    path: str | Path | None = None,
    *,
    at: SiteTable | None = None,
    quantiles: Percents = (10, 50, 90),
    above: Thresholds = (),
    below: Thresholds = (),
    settings: Mapping[str, Any] | None = None,
    orography: Orography | None = None,
    derive: Formulas = (),
    timezone: str | None = None,
    units: WantedUnits | None = None,
    observations: Observations | None = None,
    before: xr.Dataset | xr.DataArray | None = None,
    title: str | None = None,
    warnings: str | Sequence[str] = (),
) -> xr.Dataset:
    """Return quantiles and probabilities, such as ``tp_q90`` and ``tp_p_above_1mm``, computed on use.

    Args:
        forecasts: An ensemble.
        path: Write them there too, whole or not at all: as ``.csv``, ``.xlsx``, ``.nc``, ``.grib2``,
            ``.json``, or ``.html`` for the forecast page, which shows the newest start.
        at: A table of sites, with ``lat`` and ``lon``, or ``station``, or all three. By default every place.
            A grid is brought to the sites' ``elevation``.
        quantiles: In percent.
        above: Events to give the probability of, such as ``tp=1mm``.
        below: Likewise, such as ``t2m=0degC``.
        settings: What to record in NetCDF.
        orography: The model's ground, if the forecasts do not hold it.
        derive: Further variables, made member by member, such as ``tmax=max(t2m,day)``.
        timezone: That of days, hours and printed times, such as ``Europe/Berlin``. By default UTC.
        units: Those to write, such as ``{"t2m": "degC"}``. What is derived from a variable follows it.
        observations: For the page: reports to draw. On a grid without ``at``, their stations are the sites.
        before: For the page: the forecast before the update, to show what that changed.
        title: The page's.
        warnings: Sentences to show at the top of the page.
    """
    zone = zone_of(timezone)
    percents = percents_of(quantiles)
    suffix = ""
    if path is not None:
        check_output(Path(path), suffixes=SUFFIXES)
        suffix = Path(path).suffix.lower()
    forecasts = with_periods(as_forecasts(forecasts))
    derivations = derivations_of(forecasts, derive, zone)
    if suffix == ".html":
        percents = page_percents(percents)
        forecasts = forecasts.isel(init=[-1])
        observations = None if observations is None else as_table(observations)
        if at is None and Places.of(forecasts).is_grid:
            at = reporting_sites(forecasts, observations)
    elif observations is not None or before is not None or title or warnings:
        note("Observations, the forecast before the update, a title and warnings show only on the page.")
    request = ProductRequest.of(forecasts, percents, derivations, units=units, above=above, below=below)
    if suffix in _GRIB_SUFFIXES and (derivations or request.units or timezone):
        raise InputError(
            "GRIB 2 is written in UTC and the WMO's units, and without the variables of ",
            Option("derive"),
            ": end the output's name in .nc, .csv or .json",
        )
    if suffix in _GRIB_SUFFIXES and (at is not None or not Places.of(forecasts).is_grid):
        raise InputError("GRIB 2 holds grids, not sites: end the output's name in .csv or .nc")
    if at is not None:
        forecasts = at_table(with_ground(forecasts, orography), at)

    if forecasts.sizes["member"] == 1:
        note(
            "The forecast has one member, so its quantiles are all equal and its probabilities 0 or 1. "
            "'forerun train' and 'forerun calibrate' give it a spread."
        )
    on_own_leads = request.products(forecasts)
    for product in on_own_leads:
        note(str(product))
    products = on_common_leads(on_own_leads)
    values = reduced(products)
    dataset = product_dataset(forecasts, products, values)
    if path is None:
        return dataset
    if suffix in _GRIB_SUFFIXES:
        write_grib(Path(path), products, values)
    elif suffix == ".nc":
        if timezone:
            note("NetCDF holds its times in UTC. The zone sets only the days and hours of derived variables.")
        write_forecasts(path, encoded_for_netcdf(dataset, products), settings=settings)
    elif suffix == ".json":
        write_document(Path(path), on_own_leads, zone)
    elif suffix == ".html":
        sentences = [warnings] if isinstance(warnings, str) else list(warnings)
        for name in sorted({each.name for each in derivations} - {each.name for each in products}):
            sentences.append(f"{name} is not shown, since this forecast covers none of its periods in full.")
        extras = PageExtras(observations, before, orography, title, sentences)
        write_forecast_page(Path(path), forecasts, on_own_leads, zone, extras)
    else:
        write_tables(path, table_parts(products, values, zone if timezone else None))
    return dataset
