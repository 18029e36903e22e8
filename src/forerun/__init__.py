"""Forerun: observe, analyse, forecast, update and verify.

Public names are imported on first use, so that a job and ``forerun --help`` pay only for what they need.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "ForerunError": "forerun.errors",
    "open_study": "forerun.io.results",
    "init_workspace": "forerun.io.workspace",
}

__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'forerun' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
