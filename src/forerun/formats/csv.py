"""The one writer of result tables."""

from pathlib import Path

import pandas as pd

from forerun.store.atomic import replacing


def _as_text(cell: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def write_table(path: str | Path, table: pd.DataFrame) -> None:
    """Write a table as UTF-8 CSV, whole or not at all."""
    with replacing(Path(path)) as draft:
        table.map(_as_text).to_csv(draft, index=False, float_format="%.10g", lineterminator="\n")
