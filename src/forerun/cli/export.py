"""The command that turns an ensemble into products."""

from pathlib import Path
from typing import Annotated

import typer

import forerun
from forerun.cli import options as o
from forerun.cli.inputs import settings_of
from forerun.formats.files.addresses import as_source
from forerun.formats.files.paths import check_output, expand_paths


@o.showing_notes()
def export(
    context: typer.Context,
    forecasts: o.Forecasts,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", help="Ends in .csv, .xlsx, .nc, .grib2, .json or .html.", metavar="OUT"
        ),
    ],
    at: o.At = None,
    orography: o.Orography = None,
    quantiles: Annotated[str, typer.Option(help="In percent, or none.", metavar="LIST")] = "10,50,90",
    above: o.Above = None,
    below: o.Below = None,
    derive: o.Derive = None,
    timezone: Annotated[
        str | None,
        typer.Option(help="Of days, hours and printed times, such as Europe/Berlin.", metavar="ZONE"),
    ] = None,
    units: Annotated[
        list[str] | None,
        typer.Option(help="The units to write, such as t2m=degC. Repeatable.", metavar="NAME=UNITS"),
    ] = None,
    observations: Annotated[
        list[str] | None, typer.Option(help="For the page: reports to draw. Repeatable.", metavar="TABLE")
    ] = None,
    before: Annotated[
        list[str] | None,
        typer.Option(help="For the page: the forecast before the update.", metavar="FORECASTS"),
    ] = None,
    title: Annotated[str | None, typer.Option(help="The page's title.", metavar="TEXT")] = None,
    warning: Annotated[
        list[str] | None, typer.Option(help="A sentence for the top of the page. Repeatable.", metavar="TEXT")
    ] = None,
    start: o.Start = None,
    box: o.Box = None,
    variable: o.Variables = None,
    column: Annotated[
        list[str] | None,
        typer.Option(
            help="The header of the sites' station, lat, lon or elevation. Repeatable.", metavar="NAME=HEADER"
        ),
    ] = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
) -> None:
    """Write an ensemble's quantiles and probabilities, on its grid or at sites."""
    from forerun.formats.tables.places import read_sites
    from forerun.real.export.files import SUFFIXES

    inputs = expand_paths([*forecasts, *(observations or ()), *(before or ())])
    check_output(output, [*inputs, *map(as_source, filter(None, [at, orography]))], SUFFIXES)
    options = forerun.TableOptions(
        o.pairs(column, "--column"), decimal=decimal, encoding=encoding, sheet=sheet
    )
    sites = read_sites(at, options) if at else None
    forerun.export(
        forerun.read_forecasts(forecasts, variables=variable or (), start=start, box=box),
        output,
        at=sites,
        orography=orography,
        quantiles=quantiles,
        above=above or (),
        below=below or (),
        settings=settings_of(context),
        derive=derive or (),
        timezone=timezone,
        units=o.pairs(units, "--units"),
        observations=forerun.read_observations(observations) if observations else None,
        before=forerun.read_forecasts(before) if before else None,
        title=title,
        warnings=warning or (),
    )
    typer.echo(f"Wrote {output}")
