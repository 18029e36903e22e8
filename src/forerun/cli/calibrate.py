"""The command that applies MOS."""

from typing import Annotated

import typer

import forerun
from forerun.cli import options as o
from forerun.cli.inputs import read_inputs, settings_of


@o.reading_tables
@o.showing_notes()
def calibrate(
    context: typer.Context,
    forecasts: o.Forecasts,
    trained: Annotated[str, typer.Option(help="The output of 'forerun train'.", metavar="PATH")],
    output: o.Output,
    observations: Annotated[
        list[str] | None,
        typer.Option(
            help="Keep learning: each start also uses the errors that were known when it began.",
            metavar="TABLE...",
        ),
    ] = None,
    at: o.At = None,
    every: o.Every = None,
    orography: o.Orography = None,
    exclude: o.Exclude = None,
    model_changed: o.ModelChanged = None,
    members: o.Members = None,
    variable: o.Variables = None,
) -> None:
    """Correct an ensemble's distribution by MOS."""
    raw, table = read_inputs(context, ".zarr", ".nc")
    calibrated = forerun.calibrate(
        raw,
        forerun.read_trained(trained),
        table,
        members=members,
        at=at,
        orography=orography,
        exclude=exclude,
        every=every,
        model_changed=model_changed,
    )
    forerun.write_forecasts(output, calibrated, settings=settings_of(context))
    typer.echo(f"Wrote {output}")
