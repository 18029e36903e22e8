"""The command that turns an ensemble into products."""

from pathlib import Path
from typing import Annotated

import typer

import forerun
from forerun.cli import options as o
from forerun.cli.inputs import settings_of
from forerun.formats.files.paths import check_output, expand_paths


@o.showing_notes()
def export(
    context: typer.Context,
    forecasts: o.Forecasts,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="Ends in .csv, .xlsx, .nc or .grib2.", metavar="OUT")
    ],
    at: o.At = None,
    orography: o.Orography = None,
    quantiles: Annotated[str, typer.Option(help="In percent, or none.", metavar="LIST")] = "10,50,90",
    above: o.Above = None,
    below: o.Below = None,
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

    check_output(output, [*expand_paths(forecasts), *filter(None, [at, orography])], SUFFIXES)
    options = forerun.TableOptions(
        o.pairs(column, "--column"), decimal=decimal, encoding=encoding, sheet=sheet
    )
    sites = read_sites(at, options) if at else None
    forerun.export(
        forerun.read_forecasts(forecasts, variables=variable or ()),
        output,
        at=sites,
        orography=orography,
        quantiles=quantiles,
        above=above or (),
        below=below or (),
        settings=settings_of(context),
    )
    typer.echo(f"Wrote {output}")
