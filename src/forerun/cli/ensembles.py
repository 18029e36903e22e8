"""Commands for a user's own ensemble."""

from pathlib import Path
from typing import Annotated, Any

import typer

import forerun
from forerun.cli import options as o
from forerun.cli.calibrate import calibrate
from forerun.cli.drawing import draw_update
from forerun.cli.inputs import read_inputs, settings_of
from forerun.cli.memory import reuse_memory
from forerun.cli.verify import verify
from forerun.errors import InputError
from forerun.formats.files.paths import check_output

BESIDE_OUTPUT = Path("<beside the output>")


def _own(help: str, metavar: str) -> Any:
    return typer.Option(
        help=help, metavar=metavar, rich_help_panel="In place of the learned or default settings"
    )


def _low_and_high(name: str, text: str) -> tuple[float | None, float | None]:
    try:
        low, high = (float(side) if side.strip() else None for side in text.split(","))
    except ValueError:
        raise InputError(
            f"--bounds {name}={text}: give two numbers with a comma between, such as {name}=0,50 or {name}=0,"
        ) from None
    return low, high


@o.reading_tables
@o.showing_notes()
def train(
    context: typer.Context,
    forecasts: o.Forecasts,
    observations: o.Observations,
    output: Annotated[
        Path,
        typer.Option("--output", "-o", help="A Zarr store, or NetCDF if it ends in .nc.", metavar="TRAINED"),
    ],
    until: Annotated[
        str | None, typer.Option(help="Read nothing observed after this time (UTC).", metavar="TIME")
    ] = None,
    after: Annotated[
        str | None, typer.Option(help="Tune the update for this --after alone.", metavar="LEAD")
    ] = None,
    target: Annotated[
        list[str] | None,
        typer.Option(help="Learn an observed column that the forecasts lack. Repeatable.", metavar="NAME"),
    ] = None,
    bounds: Annotated[
        list[str] | None,
        typer.Option(help="Such as power=0,50. A side may be empty. Repeatable.", metavar="NAME=LOW,HIGH"),
    ] = None,
    orography: o.Orography = None,
    exclude: o.Exclude = None,
    model_changed: o.ModelChanged = None,
    members: o.Members = None,
    variable: o.Variables = None,
) -> None:
    """Learn MOS and the update's settings from an archive."""
    limits = {name: _low_and_high(name, text) for name, text in o.pairs(bounds, "--bounds").items()}
    trained = forerun.train(
        *read_inputs(context),
        until=until,
        after=after,
        members=members,
        target=target,
        bounds=limits,
        orography=orography,
        exclude=exclude,
        model_changed=model_changed,
    )
    forerun.write_trained(output, trained, settings_of(context))
    typer.echo(f"Wrote {output}")


@o.reading_tables
@o.showing_notes()
def update(
    context: typer.Context,
    forecasts: o.Forecasts,
    observations: o.Observations,
    output: o.Output,
    trained: o.Trained = None,
    after: Annotated[
        str | None,
        typer.Option(help="Use only what was observed up to this lead, such as 6h.", metavar="LEAD"),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            help="Draw the newest start before and after, as .png, .pdf or .svg; by default beside OUT.",
            metavar="[FILE]",
        ),
    ] = None,
    plot_station: Annotated[
        list[str] | None, typer.Option(help="Draw this station's plume. Repeatable.", metavar="NAME")
    ] = None,
    allow_empty: Annotated[
        bool, typer.Option("--allow-empty", help="With nothing new, write the forecast all the same.")
    ] = False,
    at: o.At = None,
    every: o.Every = None,
    orography: o.Orography = None,
    exclude: o.Exclude = None,
    model_changed: o.ModelChanged = None,
    rejected: Annotated[
        Path | None, typer.Option(help="List the reports that quality control left out.", metavar="FILE.csv")
    ] = None,
    members: o.Members = None,
    past: Annotated[
        list[str] | None,
        typer.Option(
            help="Earlier starts, whose errors help at stations. A glob; repeatable.", metavar="FORECASTS"
        ),
    ] = None,
    variable: o.Variables = None,
    radius: Annotated[
        str | None, _own("Where the taper in space reaches zero, such as 800km.", "DISTANCE")
    ] = None,
    time_radius: Annotated[
        str | None, _own("Where the taper in time reaches zero, such as 48h.", "DURATION")
    ] = None,
    ensemble_weight: Annotated[
        float | None, _own("1 is the ensemble's covariance alone, 0 that of past errors.", "0..1")
    ] = None,
    damping: Annotated[float | None, _own("Multiplies every increment.", "0..1")] = None,
    observation_error: Annotated[
        list[str] | None, _own("A standard deviation in the forecast's units. Repeatable.", "NAME=VALUE")
    ] = None,
) -> None:
    """Move every member of an ensemble by fresh observations, after MOS if trained."""
    from forerun.real.forecast.history import is_updated

    try:
        errors = {
            name: float(text) for name, text in o.pairs(observation_error, "--observation-error").items()
        }
    except ValueError:
        raise InputError("--observation-error takes a variable and a number, such as t2m=0.5") from None
    options = forerun.UpdateOptions(radius, time_radius, ensemble_weight, damping, errors)
    if plot == BESIDE_OUTPUT or (plot is None and plot_station):
        plot = output.with_suffix(".png")
    if plot is not None:
        check_output(plot, suffixes=(".png", ".pdf", ".svg"))
    reuse_memory()
    before, table = read_inputs(context, ".zarr", ".nc")
    learned = forerun.read_trained(trained) if trained else None
    earlier = None
    if past:
        earlier = forerun.read_forecasts(
            past, variables=variable or (), options=o.table_options(context.params), box=context.params["box"]
        )
    updated = forerun.update(
        before,
        table,
        trained=learned,
        after=after,
        options=options,
        allow_empty=allow_empty,
        past=earlier,
        members=members,
        at=at,
        orography=orography,
        exclude=exclude,
        rejected=rejected,
        every=every,
        model_changed=model_changed,
    )
    forerun.write_forecasts(output, updated, settings=settings_of(context))
    typer.echo(f"Wrote {output}" if rejected is None else f"Wrote {output} and {rejected}")
    if plot is not None and any(map(is_updated, updated.values())):
        draw_update(context, plot, before, learned, table)


@o.reading_tables
@o.showing_notes()
def inspect(
    context: typer.Context,
    files: Annotated[
        list[str], typer.Argument(help="Forecasts, observations or trained settings.", metavar="FILE...")
    ],
) -> None:
    """Say what is understood of a file."""
    given = context.params
    typer.echo(forerun.inspect(files, o.table_options(given), start=given["start"], box=given["box"]))


def sample(directory: Annotated[Path, typer.Argument(help="The folder to write.", metavar="DIR")]) -> None:
    """Simulate a small ensemble and its observations, to try the other commands on."""
    from forerun.formats.tables.writing import write_table

    paths = directory / "forecasts.nc", directory / "observations.csv"
    taken = [path for path in paths if path.exists()]
    if taken:
        raise InputError(f"{taken[0]} exists: choose another folder")
    forecasts, observations = forerun.make_sample()
    forerun.write_forecasts(paths[0], forecasts)
    write_table(paths[1], observations)
    typer.echo(f"Wrote {paths[0]} and {paths[1]}")


class _OptionalPlotFile(typer.core.TyperCommand):
    """Lets ``--plot`` stand with or without a file, which Typer cannot say by itself."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        following = [*args[1:], "-"]
        bare = f"--plot={BESIDE_OUTPUT}"
        args = [
            bare if a == "--plot" and b.startswith("-") else a for a, b in zip(args, following, strict=False)
        ]
        return super().parse_args(ctx, args)


def register(app: typer.Typer) -> None:
    """Add these commands."""
    for command in (train, calibrate, update, verify, inspect, sample):
        app.command(cls=_OptionalPlotFile if command is update else None)(command)
