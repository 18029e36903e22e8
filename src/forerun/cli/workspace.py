"""Commands for studies."""

from pathlib import Path
from typing import Annotated

import typer


def init(directory: Annotated[Path, typer.Argument(help="The folder to write.", metavar="DIR")]) -> None:
    """Write a ready workspace: Snakefile, rules, profiles and studies."""
    from forerun.io.workspace import init_workspace

    written = init_workspace(directory)
    typer.echo(f"Wrote {len(written)} files in {directory}. Run there: snakemake --cores 2")
