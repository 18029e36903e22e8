"""How soon the command answers."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from timeit import repeat

from harness import Row


def run() -> Iterator[Row]:
    """Time `forerun --help` beside an interpreter that only imports xarray."""
    ours, theirs = (
        min(repeat(lambda each=command: subprocess.run(each, check=True, capture_output=True), number=1))
        for command in (
            [Path(sys.executable).with_name("forerun"), "--help"],
            [sys.executable, "-c", "import xarray"],
        )
    )
    yield Row("help", ours, "importing xarray", theirs)
