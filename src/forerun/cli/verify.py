"""The command that scores an ensemble."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import forerun
from forerun.cli import options as o
from forerun.cli.inputs import read_inputs, settings_of
from forerun.errors import InputError
from forerun.formats.files.paths import check_output, expand_paths

if TYPE_CHECKING:
    import pandas as pd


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
    )
    write_table(output, found.table)
    _print_scores(found.table)
    if by_station:
        write_table(by_station, found.stations)
    if report:
        names = {"forecast": forecasts, "other": against, "observations": observations}
        forerun.write_report(report, found, settings=names | settings_of(context))
    typer.echo(f"Wrote {', '.join(str(path) for path in (output, by_station, report) if path)}")


def _print_scores(scores: "pd.DataFrame") -> None:
    """Print a column for each metric: one table for the values, and one for the events."""
    labels = ["variable", "lead_hours"]
    if scores["method"].nunique() > 1:
        labels.insert(0, "method")
    of_events = scores["metric"].str.match("brier|base_rate")
    for _, part in scores.groupby(of_events):
        shown = part.pivot_table("value", labels, "metric", sort=False)
        shown = shown.assign(n=part.groupby(labels)["n"].max()).reset_index()
        shown = shown.drop(columns=["mse", "crps_fair"], errors="ignore")
        typer.echo(shown.to_string(index=False, max_rows=30, float_format="{:.4g}".format, na_rep=""))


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
