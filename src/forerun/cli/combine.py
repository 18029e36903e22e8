"""The command that makes one forecast from several sources."""

from collections.abc import Sequence
from typing import Annotated, Any

import typer

import forerun
from forerun.cli import options as o
from forerun.cli.inputs import settings_of
from forerun.errors import InputError
from forerun.formats.files.addresses import as_source, is_address, without_secrets
from forerun.formats.files.paths import check_output, expand_paths
from forerun.progress import note


@o.showing_notes()
def combine(
    context: typer.Context,
    forecasts: Annotated[
        list[str],
        typer.Argument(
            help="Each source's name, and its path or glob. The first sets the starts and the leads.",
            metavar="NAME=PATH...",
        ),
    ],
    output: o.Output,
    delay: Annotated[
        list[str] | None,
        typer.Option(
            help="From a run's start to its arrival, such as gfs=5h. Repeatable.", metavar="NAME=TIME"
        ),
    ] = None,
    at: o.At = None,
    orography: o.Orography = None,
    start: o.Start = None,
    box: o.Box = None,
    variable: Annotated[
        list[str] | None,
        typer.Option(help="Keep only this variable of the first source. Repeatable.", metavar="NAME"),
    ] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(
            help="The header of the sites' station, lat, lon or elevation. Repeatable.", metavar="NAME=HEADER"
        ),
    ] = None,
) -> None:
    """Make one forecast from several sources, whose weights 'forerun train' then learns."""
    from forerun.formats.tables.places import read_sites

    patterns = _patterns_by_name(forecasts)
    first, *others = patterns
    files = {name: expand_paths(paths, required=name == first) for name, paths in patterns.items()}
    inputs = [file for found in files.values() for file in found]
    check_output(output, [*inputs, *map(as_source, filter(None, [at, orography]))], (".zarr", ".nc"))
    delays = o.pairs(delay, "--delay")
    sites = read_sites(at, forerun.TableOptions(o.pairs(column, "--column"))) if at else None

    sources: dict[str, Any] = {
        first: forerun.read_forecasts(files[first], variables=variable or (), start=start, box=box)
    }
    for name in others:
        for pattern in patterns[name]:
            if not expand_paths(pattern, required=False):
                note(f"{name}: {without_secrets(pattern)} matches no file.")
        sources[name] = forerun.read_forecasts(files[name], box=box) if files[name] else None
    combined = forerun.combine(sources, delay=delays, at=sites, orography=orography)
    forerun.write_forecasts(output, combined, settings=settings_of(context))
    typer.echo(f"Wrote {output}")


def _patterns_by_name(arguments: Sequence[str]) -> dict[str, list[str]]:
    """Return each source's paths. A name that is given again adds to its files."""
    patterns: dict[str, list[str]] = {}
    for argument in arguments:
        name, _, path = argument.partition("=")
        if not (name and path) or is_address(name):
            raise InputError(
                f"{without_secrets(argument)}: give each source as NAME=PATH, such as gfs='gfs/*.grib2'"
            )
        patterns.setdefault(name, []).append(path)
    return patterns
