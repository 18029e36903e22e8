"""A user's model in one Python file."""

import hashlib
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from forerun.errors import InputError
from forerun.models.functions import FunctionModel, describe, function_model

_REQUIRED = ("step", "initial_state", "time_step")
_OPTIONAL = ("adjoint", "geometry", "spacing", "points", "variable", "units")


def _read(path: str | Path) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give the path from the workspace's folder") from None


def file_digest(path: str | Path) -> str:
    """Return the SHA-256 digest of a model's file."""
    return hashlib.sha256(_read(path)).hexdigest()


def load_model(path: str | Path, parameters: Mapping[str, Any] | None = None) -> FunctionModel:
    """Run a Python file that defines the arguments of ``function_model``, and return the model."""
    source = _read(path)
    module = ModuleType(f"forerun_user_model_{hashlib.sha256(source).hexdigest()[:16]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses and Numba look a module up by its name
    try:
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    except Exception as error:
        raise InputError(describe(error, str(path))) from error
    if missing := [name for name in _REQUIRED if not hasattr(module, name)]:
        raise InputError(
            f"{path} does not define {' or '.join(missing)}. A model has step(states), "
            'initial_state(generator) and a time_step such as "1h"'
        )
    defined = {name: getattr(module, name) for name in (*_REQUIRED, *_OPTIONAL) if hasattr(module, name)}
    try:
        return function_model(**defined, parameters=parameters)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
