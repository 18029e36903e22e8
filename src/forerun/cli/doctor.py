"""The command that checks how forecasts and observations were read."""

import typer

import forerun
from forerun.cli import options as o
from forerun.cli.inputs import read_inputs


@o.reading_tables
@o.showing_notes()
def doctor(
    context: typer.Context,
    forecasts: o.Forecasts,
    observations: o.Observations,
    orography: o.Orography = None,
    exclude: o.Exclude = None,
    variable: o.Variables = None,
) -> None:
    """Check that forecasts and observations belong together as they are read. Exits with 1 if in doubt."""
    diagnosis = forerun.doctor(*read_inputs(context), orography=orography, exclude=exclude)
    typer.echo(str(diagnosis))
    if diagnosis.suspicions:
        raise typer.Exit(1)
