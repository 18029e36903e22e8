"""Commands for studies."""

from pathlib import Path
from typing import Annotated

import typer


def init(directory: Annotated[Path, typer.Argument(help="The folder to write.", metavar="DIR")]) -> None:
    """Write a ready workspace: Snakefile, rules, profiles and studies."""
    from forerun.engine.template import init_workspace

    written = init_workspace(directory)
    typer.echo(f"Wrote {len(written)} files in {directory}. Run there: snakemake --cores 2")


def check(path: Annotated[Path, typer.Argument(help="results/STUDY, or one store.", metavar="DIR")]) -> None:
    """Verify a study's stores against their digests."""
    from forerun.store.check import check_study

    stores = check_study(path)
    faults = [fault for fault in stores.values() if fault]
    for fault in faults:
        typer.echo(fault, err=True)
    typer.echo(f"{len(stores) - len(faults)} of {len(stores)} stores are whole.")
    if faults:
        raise typer.Exit(1)


def keep(
    paths: Annotated[list[Path], typer.Argument(help="results/STUDY, or several.", metavar="DIR")],
) -> None:
    """Keep studies' stores through an edit or an upgrade that changes no result."""
    from forerun.engine.keep import keep_results

    for path in (path for path in paths if len(paths) == 1 or not path.is_file()):
        kept, left = keep_results(path)
        typer.echo(f"{path}: {kept} stores are kept, and {left} are missing or have other settings.")


def status(
    path: Annotated[Path, typer.Argument(help="results/STUDY.", metavar="DIR")],
    now: Annotated[
        str | None, typer.Option(help="Judge at this time (UTC), and not by the clock.", metavar="TIME")
    ] = None,
) -> None:
    """Say how a daily study is doing. Exits with 0 (well), 1 (degraded) or 2 (no current forecast)."""
    from forerun.stages.real.status import study_status

    found = study_status(path, now)
    typer.echo(found)
    raise typer.Exit(found.health)
