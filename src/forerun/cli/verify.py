"""The command that scores an ensemble."""

from pathlib import Path
from typing import Annotated

import typer

import forerun
from forerun.cli import options as o
from forerun.cli.inputs import read_inputs, settings_of
from forerun.errors import InputError
from forerun.formats.files.paths import check_output, expand_paths


@o.reading_tables
@o.showing_notes()
def verify(
    context: typer.Context,
    forecasts: o.Forecasts,
    observations: o.Observations,
    output: Annotated[Path, typer.Option("--output", "-o", help="The table to write.", metavar="scores.csv")],
    against: Annotated[
        list[str] | None,
        typer.Option(help="Score this forecast on the same cases, with paired differences.", metavar="OTHER"),
    ] = None,
    since: Annotated[
        str | None, typer.Option(help="Score only the starts from this time on (UTC).", metavar="TIME")
    ] = None,
    after: Annotated[
        str | None, typer.Option(help="Score only later leads, and count from this one.", metavar="LEAD")
    ] = None,
    include_used: Annotated[
        bool, typer.Option("--include-used", help="Score against what an update has taken in too.")
    ] = False,
    above: o.Above = None,
    below: o.Below = None,
    derive: o.Derive = None,
    derive_timezone: Annotated[
        str | None,
        typer.Option(help="The zone of its days and hours. By default that of --timezone.", metavar="ZONE"),
    ] = None,
    by_station: Annotated[
        Path | None, typer.Option(help="Write each station's scores here.", metavar="FILE.csv")
    ] = None,
    report: Annotated[
        Path | None,
        typer.Option(help="Write a page with reliability, ranks and stations here.", metavar="FILE.html"),
    ] = None,
    exclude: o.Exclude = None,
    orography: o.Orography = None,
    variable: o.Variables = None,
) -> None:
    """Score any ensemble against observations."""
    from forerun.formats.tables.writing import write_table
    from forerun.report.verdict import verdict

    _check_outputs(context)
    ours, table = read_inputs(context)
    other = forerun.read_forecasts(against, options=o.table_options(context.params)) if against else None
    found = forerun.assess(
        ours,
        table,
        against=other,
        since=since,
        after=after,
        include_used=include_used,
        last_error=bool(after and (against or report)),
        above=above or (),
        below=below or (),
        orography=orography,
        usual_events=report is not None,
        exclude=exclude,
        derive=derive or (),
        timezone=(derive_timezone or context.params["timezone"]) if derive else None,
    )
    write_table(output, found.table)
    if by_station:
        write_table(by_station, found.stations)
    if report:
        names = {"forecast": forecasts, "other": against, "observations": observations}
        forerun.write_report(report, found, settings=names | settings_of(context))
    typer.echo(f"Wrote {', '.join(str(path) for path in (output, by_station, report) if path)}")
    for paragraph in verdict(found):
        typer.echo(f"\n{paragraph}")


def _check_outputs(context: typer.Context) -> None:
    from forerun.formats.tables.writing import TABLES

    given = context.params
    named = [*given["forecasts"], given["observations"], given["stations"], *(given["against"] or ())]
    named += given["exclude"] or ()
    inputs = expand_paths([str(name) for name in named if name], required=False)
    written = set()
    for name, suffixes in (("output", TABLES), ("by_station", TABLES), ("report", [".html"])):
        if not given[name]:
            continue
        path = Path(given[name])
        check_output(path, inputs, suffixes)
        if path.resolve() in written:
            raise InputError(f"{path} is named for two outputs: give each its own name")
        written.add(path.resolve())
