"""The picture that the command ``update`` draws of its result."""

from pathlib import Path
from typing import Any

import typer

import forerun
from forerun.progress import quietly, warn


def draw_update(context: typer.Context, path: Path, before: Any, trained: Any, table: Any) -> None:
    """Draw the written result beside the forecast that was read, at the same places and leads."""
    from forerun.real.forecast.every import at_every
    from forerun.real.mos.at_table import placed
    from forerun.real.mos.targets import with_targets
    from forerun.report.plumes import NothingToDrawError

    given = context.params
    with quietly():
        inputs = placed(
            before, trained, None, at=given["at"], orography=given["orography"], past=None, past_days=0
        )
        before = with_targets(inputs.chosen(inputs.forecasts), trained)
        if given["every"] is not None:
            before = at_every(before, given["every"])
    after = forerun.read_forecasts(given["output"])
    try:
        forerun.plot_update(before, after, table, station=given["plot_station"], path=path)
    except NothingToDrawError:
        if given["at"] is None:
            raise
        warn(f"{path} is not drawn, since none of the sites has reported: list a station among them.")
        return
    typer.echo(f"Wrote {path}")
