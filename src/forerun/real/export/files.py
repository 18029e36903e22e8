"""Write an ensemble's quantiles and probabilities, in the format that a file's name asks for."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from forerun.errors import InputError
from forerun.formats.files.paths import check_output
from forerun.formats.forecasts import as_forecasts
from forerun.formats.gridded.writing import write_forecasts
from forerun.formats.tables.writing import TABLES, write_tables
from forerun.progress import note
from forerun.real.export.grib import write_grib
from forerun.real.export.netcdf import encoded_for_netcdf, product_dataset
from forerun.real.export.statistics import Percents, percents_of, products_of, reduced
from forerun.real.export.table import table_parts
from forerun.real.forecast.downscaling import SiteTable, at_table
from forerun.real.forecast.events import Thresholds, events_of
from forerun.real.forecast.orography import Orography, with_ground
from forerun.real.forecast.periods import with_periods
from forerun.real.forecast.places import Places

_GRIB_SUFFIXES = (".grib2", ".grb2", ".grib", ".grb")
SUFFIXES = (*TABLES, ".nc", *_GRIB_SUFFIXES)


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
) -> xr.Dataset:
    """Return quantiles and probabilities, such as ``tp_q90`` and ``tp_p_above_1mm``, computed on use.

    Args:
        forecasts: An ensemble.
        path: Write them there too, whole or not at all: as ``.csv``, ``.xlsx``, ``.nc`` or ``.grib2``.
        at: A table of sites, with ``lat`` and ``lon``, or ``station``, or all three. By default every place.
            A grid is brought to the sites' ``elevation``.
        quantiles: In percent.
        above: Events to give the probability of, such as ``tp=1mm``.
        below: Likewise, such as ``t2m=0degC``.
        settings: What to record in NetCDF.
        orography: The model's ground, if the forecasts do not hold it.
    """
    percents = percents_of(quantiles)
    suffix = ""
    if path is not None:
        check_output(Path(path), suffixes=SUFFIXES)
        suffix = Path(path).suffix.lower()
    forecasts = with_periods(as_forecasts(forecasts))
    events = events_of(forecasts, above, below)
    if suffix in _GRIB_SUFFIXES and (at is not None or not Places.of(forecasts).is_grid):
        raise InputError("GRIB 2 holds grids, not sites: end the output's name in .csv or .nc")
    if at is not None:
        forecasts = at_table(with_ground(forecasts, orography), at)

    if forecasts.sizes["member"] == 1:
        note(
            "The forecast has one member, so its quantiles are all equal and its probabilities 0 or 1. "
            "'forerun train' and 'forerun calibrate' give it a spread."
        )
    products = products_of(forecasts, percents, events)
    for product in products:
        note(str(product))
    values = reduced(products)
    dataset = product_dataset(forecasts, products, values)
    if path is None:
        return dataset
    if suffix in _GRIB_SUFFIXES:
        write_grib(Path(path), products, values)
    elif suffix == ".nc":
        write_forecasts(path, encoded_for_netcdf(dataset, products), settings=settings)
    else:
        write_tables(path, table_parts(products, values))
    return dataset
