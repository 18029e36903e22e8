"""The one writer of result tables."""

from pathlib import Path

import numpy as np
import pandas as pd

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.formats.paths import naming
from forerun.store.atomic import replacing


def _as_text(cell: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def write_table(path: str | Path, table: pd.DataFrame) -> None:
    """Write a table as UTF-8 CSV, whole or not at all."""
    with replacing(Path(path)) as draft:
        table.map(_as_text).to_csv(draft, index=False, float_format="%.10g", lineterminator="\n")


def read_matrix(path: str | Path) -> Array:
    """Return the matrix in a ``.npy`` file, or in one of numbers between commas or spaces."""
    with naming(path):
        try:
            if Path(path).suffix == ".npy":
                return np.atleast_2d(np.load(path)).astype(np.float64)
            return np.loadtxt(Path(path).read_text("utf-8-sig").replace(",", " ").splitlines(), ndmin=2)
        except ValueError as error:
            raise InputError(f"it must hold only a matrix of numbers ({error})") from None
