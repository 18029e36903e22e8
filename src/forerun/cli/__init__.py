"""The ``forerun`` command. Each subcommand is a thin call of a public function, imported when it runs."""

import sys
from typing import Annotated

import typer

from forerun import __version__
from forerun.cli import ensembles
from forerun.cli.combine import combine
from forerun.cli.doctor import doctor
from forerun.cli.export import export
from forerun.cli.models import check_model
from forerun.cli.stations import stations
from forerun.cli.target import target
from forerun.cli.workspace import check, init, keep, status
from forerun.errors import ForerunError
from forerun.options import as_flag, spelled

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"forerun {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Calibrate, update and verify ensemble forecasts, and set up forecast-cycling studies."""
    context.with_resource(spelled(as_flag))


app.command()(init)
app.command()(check)
app.command()(keep)
app.command()(status)
app.command()(check_model)
app.command()(combine)
ensembles.register(app)
app.command()(doctor)
app.command()(export)
app.command()(stations)
app.command()(target)


def main() -> None:
    """Run the command, showing users' own mistakes without a traceback."""
    try:
        app()
    except ForerunError as error:
        sys.exit(f"Error: {error}")
    except MemoryError:
        sys.exit("Error: there is not enough memory: give fewer variables, times or places, or allow more")
