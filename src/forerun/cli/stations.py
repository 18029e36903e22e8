"""The command that judges a network's stations."""

from pathlib import Path
from typing import Annotated

import typer

import forerun
from forerun.cli import options as o
from forerun.cli.inputs import read_inputs, settings_of
from forerun.formats.files.paths import check_output

# So many stations that are not good are printed. The table has them all.
_MOST_PRINTED = 30


@o.reading_tables
@o.showing_notes()
def stations(
    context: typer.Context,
    forecasts: o.Forecasts,
    observations: o.Observations,
    output: Annotated[Path, typer.Option("--output", "-o", help="The table to write.", metavar="FILE.csv")],
    trained: o.Trained = None,
    report: Annotated[
        Path | None, typer.Option(help="Write a page with a map and a ranking here.", metavar="FILE.html")
    ] = None,
    after: Annotated[
        str | None, typer.Option(help="Update each start up to this lead. By default 6h.", metavar="LEAD")
    ] = None,
    orography: o.Orography = None,
    exclude: o.Exclude = None,
    variable: o.Variables = None,
) -> None:
    """Say which stations are sound, and how much worse the forecast is without each."""
    from forerun.formats.tables.writing import TABLES, write_table
    from forerun.real.stations.health import GOOD

    if report is not None:
        check_output(report, suffixes=[".html"])
    table = forerun.stations(
        *read_inputs(context, *TABLES),
        trained=forerun.read_trained(trained) if trained else None,
        after=after,
        orography=orography,
        exclude=exclude,
    )
    write_table(output, table)
    faulty = table[table["status"] != GOOD]
    typer.echo(f"{len(table) - len(faulty)} of {len(table)} are good.")
    if len(faulty):
        shown = faulty[["station", "variable", "status", "rejected", "reports"]]
        typer.echo(shown.to_string(index=False, max_rows=_MOST_PRINTED))
    if report is not None:
        names = {"forecasts": forecasts, "observations": observations}
        forerun.write_station_report(report, table, settings=names | settings_of(context))
    typer.echo(f"Wrote {output}" if report is None else f"Wrote {output} and {report}")
