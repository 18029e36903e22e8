"""The forecasts and the observations that a command names."""

from pathlib import Path
from typing import Any

import typer

import forerun
from forerun.cli import options as o
from forerun.formats.files.paths import check_output, expand_paths


def read_inputs(context: typer.Context, *suffixes: str) -> tuple[Any, Any]:
    """Check the output's name, and return the forecasts and the observations, if the command has them."""
    from forerun.formats.observations import no_observations
    from forerun.formats.tables.cells import NoRowsError

    given = context.params
    paths, tables = _forecasts_and_tables(given)
    others = [Path(given[name]) for name in ("trained", "stations", "at", "orography") if given.get(name)]
    others += expand_paths(given["past"]) if given.get("past") else []
    found = expand_paths(tables, required=False)
    others += [Path(each) for each in given.get("exclude") or () if Path(each).is_file()]
    inputs = [*expand_paths(paths), *found, *others]
    check_output(Path(given["output"]), inputs, suffixes)
    for name in ("rejected", "report"):
        if given.get(name):
            check_output(Path(given[name]), inputs)
    options = o.table_options(given) if "column" in given else None
    forecasts = forerun.read_forecasts(paths, variables=given["variable"] or (), options=options)
    if not tables:
        return forecasts, None
    try:
        if found or not given.get("allow_empty"):
            return forecasts, forerun.read_observations(tables[0] if len(tables) == 1 else tables, options)
    except NoRowsError:
        if not (given.get("allow_empty") or context.info_name == "calibrate"):
            raise
    typer.echo(f"{tables[0]} holds no observations.")
    return forecasts, no_observations().to_frame()


def _forecasts_and_tables(given: dict[str, Any]) -> tuple[list[str], list[str]]:
    """Return the paths of each. The parser takes only the last for a table, but a shell's glob gives many."""
    from forerun.formats.forecasts import holds_forecasts

    paths = list(given["forecasts"])
    named = given.get("observations") or ()
    tables = [named] if isinstance(named, str) else list(named)
    if tables and len(paths) > 1 and holds_forecasts(expand_paths(paths[0])[0]):
        while not holds_forecasts(expand_paths(paths[-1])[-1]) and len(paths) > 1:
            tables.insert(0, paths.pop())
    return paths, tables


def settings_of(context: typer.Context) -> dict[str, Any]:
    """Return the options that shaped an output, to record in it."""
    paths = ("forecasts", "observations", "trained", "past", "output", "plot", "rejected")
    return {"command": context.info_name, **{k: v for k, v in context.params.items() if v and k not in paths}}
