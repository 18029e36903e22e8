"""What customers get of a study's newest forecast: the files of the key ``products``, and the page."""

import json
from pathlib import Path

import pandas as pd
import xarray as xr

from forerun.engine.attempts import ACCOUNT
from forerun.engine.jobs import Content, Job, Step
from forerun.engine.registry import register
from forerun.errors import InputError
from forerun.formats.forecasts import read_forecasts
from forerun.formats.tables.elevations import with_elevations
from forerun.formats.tables.table import ObservationTable
from forerun.real.forecast.downscaling import is_inside
from forerun.real.forecast.places import Places
from forerun.real.mos.network import reporting_stations, trained_stations, with_one_place_a_station
from forerun.stages.real.observed import Observed
from forerun.stages.real.settings import ProductSettings
from forerun.units import DAY

PAGE = "latest.html"
SHOWN = DAY
"""A page shows the reports of so long before the start."""


def write_product(
    path: Path,
    settings: ProductSettings,
    forecast: xr.Dataset,
    *,
    before: xr.Dataset | None,
    table: ObservationTable,
    warnings: list[str],
) -> None:
    """Export an issued forecast. A page also shows the reports, the warnings and the forecast ``before``."""
    from forerun import export

    options = settings.model_dump(exclude_none=True)
    suffix = path.suffix.lower()
    if suffix in (".html", ".json"):
        options["warnings"] = warnings
        if settings.at is None and Places.of(forecast).is_grid:
            options["at"] = _reporting_sites(forecast, table)
    if suffix == ".html":
        options |= {"before": before, "observations": None if table.rows.empty else table}
    export(forecast, path, **options)


def _reporting_sites(grid: xr.Dataset, table: ObservationTable) -> pd.DataFrame:
    """Return the stations that report inside a grid, as a table of sites."""
    if not table.rows.empty:
        placed = with_one_place_a_station(with_elevations(table), trained_stations(None))
        stations = reporting_stations(placed.rows)
        inside = stations[is_inside(stations, Places.of(grid))]
        if len(inside):
            return inside
    raise InputError("no station inside the grid has reported lately: list the sites to show with the key at")


@register
class LatestPage(Step):
    """The page of the forecast that has been issued. An input has that forecast before its update, if any."""

    outputs = (PAGE,)

    page: ProductSettings
    observed: Observed

    def jobs_read(self, job: Job) -> list[str]:
        return ["latest", *job.input_names()]

    def run(self, job: Job) -> Content:
        forecast = read_forecasts(job.root / "latest.nc")
        before = job.read("calibrate").open().isel(init=slice(-1, None)) if job.inputs else None
        warnings = json.loads((job.root / ACCOUNT).read_text("utf-8"))["warnings"]
        table = self.observed.fitting(job, forecast if before is None else before)
        write_product(job.root / PAGE, self.page, forecast, before=before, table=table, warnings=warnings)
        return {}
