"""The command that says where to observe."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

import typer

import forerun
from forerun.cli import options as o
from forerun.errors import InputError
from forerun.formats.files.addresses import as_source
from forerun.formats.files.paths import expand_paths


def _option(panel: str, help: str, metavar: str) -> Any:
    return typer.Option(help=help, metavar=metavar, rich_help_panel=panel)


_FIELDS = "Fields"
_MEMBERS = "Members"
_FLIGHTS = "Deployments"
_ERRORS = "Errors"
_TAPER = "Localization"


def _errors(texts: Sequence[str] | None, option: str) -> dict[str, float]:
    named = o.pairs([text if "=" in text else f"*={text}" for text in texts or ()], option)
    try:
        return {name: float(text) for name, text in named.items()}
    except ValueError:
        raise InputError(f"{option} takes a number, or a variable and a number, such as t_850=0.8") from None


@o.showing_notes()
def target(
    context: typer.Context,
    forecasts: o.Forecasts,
    observe_at: Annotated[
        list[str], typer.Option(help="Such as 72h. Repeat it for later deployments.", metavar="LEAD")
    ],
    verify_at: Annotated[str, typer.Option(help="The forecast to improve, such as 84h.", metavar="LEAD")],
    region: Annotated[str, typer.Option(help="Its centre and radius: 52,-5,300.", metavar="LAT,LON,KM")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write.", metavar="DIR")],
    variable: Annotated[str | None, _option(_FIELDS, "Needed if several have both leads.", "NAME")] = None,
    norm: Annotated[str, _option(_FIELDS, "energy is that of u, v and t.", "variable|energy")] = "variable",
    observe: Annotated[
        list[str] | None, _option(_FIELDS, "What sondes measure, if not the norm's. Repeatable.", "NAME")
    ] = None,
    start: Annotated[str | None, _option(_MEMBERS, "Count leads from this, not the newest.", "TIME")] = None,
    pool_starts: Annotated[str, _option(_MEMBERS, "Add starts up to this much older.", "DURATION")] = "0h",
    pool: Annotated[list[str] | None, _option(_MEMBERS, "Add another ensemble. Repeatable.", "PATH")] = None,
    tracks: Annotated[str | None, _option(_FLIGHTS, "Rank a table's track, lat, lon.", "FILE")] = None,
    deployments: Annotated[int | None, _option(_FLIGHTS, "Choose so many, one after another.", "N")] = None,
    probe: Annotated[int, _option(_FLIGHTS, "The probe has N × N sondes.", "N")] = 3,
    probe_spacing: Annotated[
        str | None, _option(_FLIGHTS, "Between them, such as 250km.", "DISTANCE")
    ] = None,
    search: Annotated[str | None, _option(_FLIGHTS, "Place probes only here.", "LAT,LON,KM")] = None,
    stride: Annotated[int | None, _option(_FLIGHTS, "Grid points from one probe to the next.", "N")] = None,
    observation_error: Annotated[
        list[str] | None, _option(_ERRORS, "A sonde's standard deviation. Repeatable.", "[NAME=]VALUE")
    ] = None,
    analysis_error: Annotated[
        list[str] | None, _option(_ERRORS, "That of the routine analysis. Repeatable.", "[NAME=]VALUE")
    ] = None,
    routine: Annotated[
        str | None, _option(_ERRORS, "Or else assimilate the stations at a table's lat, lon.", "FILE")
    ] = None,
    method: Annotated[str, _option(_ERRORS, "et is the older, slow technique.", "etkf|et")] = "etkf",
    localize: Annotated[
        str | None, _option(_TAPER, "Where an observation ceases to count, such as 5000km.", "DISTANCE")
    ] = None,
    steering: Annotated[
        str | None, _option(_TAPER, "The taper's wind in m/s, if not the forecast's own.", "U,V")
    ] = None,
    column: Annotated[
        list[str] | None, _option("Reading the table", "The header of track, lat or lon.", "NAME=HEADER")
    ] = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
) -> None:
    """Find where extra observations would most improve a forecast."""
    from forerun.real.target.files import check_folder

    # Each of the options has a flag of its name.
    given = {field.name: context.params[field.name] for field in fields(forerun.TargetOptions)}
    given["observation_error"] = _errors(observation_error, "--observation-error")
    given["analysis_error"] = _errors(analysis_error, "--analysis-error")
    given["observe"] = observe or ()
    options = forerun.TargetOptions(**given)
    check_folder(
        output, [*expand_paths([*forecasts, *(pool or ())]), *map(as_source, filter(None, (tracks, routine)))]
    )
    table = forerun.TableOptions(o.pairs(column, "--column"), decimal=decimal, encoding=encoding, sheet=sheet)
    targets = forerun.target(
        forerun.read_forecasts(forecasts),
        observe_at=observe_at,
        verify_at=verify_at,
        region=region,
        variable=variable,
        pool=[forerun.read_forecasts(path) for path in pool or ()],
        tracks=forerun.read_places(tracks, table, tracks=True) if tracks else None,
        routine=forerun.read_places(routine, table) if routine else None,
        options=options,
    )
    written = forerun.write_targets(output, targets)
    typer.echo(f"Wrote {', '.join(path.name for path in written)} in {output}")
