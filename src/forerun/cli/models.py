"""Commands for users' own models."""

from pathlib import Path
from typing import Annotated

import typer


def check_model(
    file: Annotated[Path, typer.Argument(help="The model's Python file.")],
    forcing: Annotated[
        str | None,
        typer.Option(help="NetCDF or Zarr files for its step's argument forcing, as a quoted glob."),
    ] = None,
) -> None:
    """Test a model's shapes, its determinism, that it leaves its input alone, and its adjoint."""
    import forerun

    model = forerun.load_model(file)
    if forcing:
        model = forerun.with_forcing(model, forcing)
    checks = forerun.check_model(model)
    for check in checks:
        typer.echo(f"{'ok    ' if check.passed else 'FAILED'} {check.name}: {check.detail}")
    if not all(check.passed for check in checks):
        raise typer.Exit(1)
    if not isinstance(model, forerun.AdjointModel):
        typer.echo("There is no adjoint, so 4D-Var and forecast sensitivity are not available.")
    if model.space.geometry is None:
        typer.echo("There is no geometry, so localization is not available.")
