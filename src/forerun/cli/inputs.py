"""The forecasts and the observations that a command names."""

from pathlib import Path
from typing import Any

import typer

import forerun
from forerun.cli import options as o
from forerun.formats.files.addresses import Address, as_source, is_address, without_secrets
from forerun.formats.files.paths import check_output, expand_paths


def read_inputs(context: typer.Context, *suffixes: str) -> tuple[Any, Any]:
    """Check the output's name, and return the forecasts and the observations, if the command has them."""
    from forerun.formats.observations import no_observations
    from forerun.formats.tables.cells import NoRowsError

    given = context.params
    paths, tables = _forecasts_and_tables(given)
    others = [
        as_source(given[name]) for name in ("trained", "stations", "at", "orography") if given.get(name)
    ]
    others += expand_paths(given["past"]) if given.get("past") else []
    found = expand_paths(tables, required=False)
    files = expand_paths(paths)
    others += [Path(each) for each in given.get("exclude") or () if Path(each).is_file()]
    inputs = [*files, *found, *others]
    if "output" in given:
        check_output(Path(given["output"]), inputs, suffixes)
    for name in ("rejected", "report"):
        if given.get(name):
            check_output(Path(given[name]), inputs)
    options = o.table_options(given) if "column" in given else None
    forecasts = forerun.read_forecasts(
        files,
        variables=given["variable"] or (),
        options=options,
        start=given.get("start"),
        box=given.get("box"),
    )
    if not tables:
        return forecasts, None
    try:
        if found or not given.get("allow_empty"):
            return forecasts, forerun.read_observations(tables[0] if len(tables) == 1 else tables, options)
    except NoRowsError:
        if not (given.get("allow_empty") or context.info_name == "calibrate"):
            raise
    typer.echo(f"{without_secrets(tables[0])} holds no observations.")
    return forecasts, no_observations().to_frame()


def _forecasts_and_tables(given: dict[str, Any]) -> tuple[list[str | Address], list[str | Address]]:
    """Return the paths of each. The parser takes only the last for a table, but a shell's glob gives many."""
    from forerun.formats.forecasts import holds_forecasts

    # An address keeps what is fetched from it here, so that it is not fetched again.
    paths = [Address.parse(path) if is_address(path) else path for path in given["forecasts"]]
    named = given.get("observations") or ()
    tables: list[str | Address] = [named] if isinstance(named, str) else list(named)
    if tables and len(paths) > 1 and holds_forecasts(expand_paths(paths[0])[0]):
        while not holds_forecasts(expand_paths(paths[-1])[-1]) and len(paths) > 1:
            tables.insert(0, paths.pop())
    return paths, tables


def settings_of(context: typer.Context) -> dict[str, Any]:
    """Return the options that shaped an output, to record in it."""
    paths = ("forecasts", "observations", "trained", "past", "output", "plot", "rejected")
    given = {name: value for name, value in context.params.items() if value and name not in paths}
    return {"command": context.info_name, **{name: without_secrets(value) for name, value in given.items()}}
