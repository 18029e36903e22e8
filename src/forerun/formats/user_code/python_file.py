"""A user's Python file, which may import others that lie beside it or in the working directory."""

import hashlib
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from numbers import Real
from pathlib import Path
from types import ModuleType
from typing import Any

from forerun.errors import InputError
from forerun.formats.files.paths import naming
from forerun.formats.user_code.watching import Watch, is_installed, watching
from forerun.models.building import function_model
from forerun.models.calling import describe
from forerun.models.frameworks.functions import in_framework
from forerun.models.frameworks.libraries import framework_named
from forerun.models.functions import FunctionModel

_REQUIRED = ("step", "initial_state", "time_step")
_FRAMEWORK = ("framework", "precision")
_OPTIONAL = ("adjoint", "geometry", "spacing", "points", "variable", "units", "history", *_FRAMEWORK)
_STATED = re.compile(rb"""^(framework|precision)\s*(?::[^=\n]*)?=\s*["'](\w+)["']""", re.MULTILINE)
_PREFIX = "forerun_user_"  # of the module name under which a user's file runs
# The local modules that users' files have imported. They are forgotten before each file runs.
_LOCAL_MODULES: set[str] = set()
# For each user's file, what it loaded when it last ran.
_WATCH_BY_FILE: dict[Path, Watch] = {}
# What was loaded along with modules that are neither local nor installed. It counts for every user's file.
_LOADED_FOR_ALL = Watch()


def read_source(path: str | Path) -> bytes:
    """Return a file's content."""
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give the path from the workspace's folder") from None


def search_path(path: str | Path) -> list[Path]:
    """Return the folders that hold a file's local imports."""
    return [Path(path).resolve().parent, Path.cwd()]


def module_file(name: str, folders: Sequence[Path]) -> Path | None:
    """Return the source of a dotted module, if one of the folders has it."""
    bases = (folder.joinpath(*name.split(".")) for folder in folders)
    files = (file for base in bases for file in (base / "__init__.py", base.with_name(f"{base.name}.py")))
    return next((file for file in files if file.is_file()), None)


def run_file(path: str | Path) -> ModuleType:
    """Run a file as a module of its own, and note what it loads."""
    folders = search_path(path)
    sys.path[:] = dict.fromkeys([*map(str, folders), *sys.path])
    # Another file's helper of the same name, or this one's before an edit, must not stand in.
    for name in _LOCAL_MODULES:
        sys.modules.pop(name, None)
    before = set(sys.modules)
    with watching() as watch:
        _WATCH_BY_FILE[Path(path).resolve()] = watch
        try:
            return _run(read_source(path), str(path))
        finally:
            for name in set(sys.modules) - before:
                _note_import(name, folders, watch)


def _run(source: bytes, file: str) -> ModuleType:
    """Run some source as a new module, which is named after its digest."""
    module = ModuleType(f"{_PREFIX}{hashlib.sha256(source).hexdigest()[:16]}")
    module.__file__ = file
    sys.modules[module.__name__] = module  # dataclasses and Numba look a module up by its name
    try:
        with _precision_of(source):
            exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(describe(error, file)) from error
    return module


def _precision_of(source: bytes) -> AbstractContextManager[Any]:
    """Return the context in which to run a file, so that JAX makes its constants in the file's precision."""
    stated = {name.decode(): value.decode() for name, value in _STATED.findall(source)}
    if stated.get("framework") != "jax":
        return nullcontext()
    return framework_named("jax", stated.get("precision")).computing()


def _note_import(name: str, folders: Sequence[Path], watch: Watch) -> None:
    """Account for a module that a user's file imported, in ``_LOCAL_MODULES`` or ``_LOADED_FOR_ALL``.

    An installed library needs neither.
    """
    file = getattr(sys.modules[name], "__file__", None)
    if not isinstance(file, str) or name.startswith(_PREFIX):
        return
    if file == str(module_file(name, folders)):
        _LOCAL_MODULES.add(name)
    elif not is_installed(Path(file).absolute()):
        # It stays imported, so a later file may use it without loading anything.
        _LOADED_FOR_ALL.include(watch)


def loaded_by(paths: Iterable[str | Path]) -> Watch:
    """Return what some files loaded when this process last ran them."""
    found = Watch()
    found.include(_LOADED_FOR_ALL)
    for path in paths:
        found.include(_WATCH_BY_FILE.get(Path(path).resolve(), Watch()))
    return found


@contextmanager
def recording_loads(paths: Iterable[str | Path]) -> Iterator[None]:
    """Add whatever is loaded within this context to the record of what some users' files load.

    It surrounds a trial call of their functions. A function may load its data only at the first call, so that
    watching a later call would miss them.
    """
    with watching() as watch:
        yield
    for path in paths:
        _WATCH_BY_FILE.get(Path(path).resolve(), Watch()).include(watch)


def defined_in(
    path: str | Path, required: Sequence[str], optional: Sequence[str], advice: str
) -> dict[str, Any]:
    """Run a file, and return what it defines of some names."""
    module = run_file(path)
    if missing := [name for name in required if not hasattr(module, name)]:
        raise InputError(f"{path} does not define {' or '.join(missing)}. {advice}")
    return {name: getattr(module, name) for name in (*required, *optional) if hasattr(module, name)}


def function_in(
    path: str | Path, name: str, optional: Sequence[str], advice: str
) -> tuple[Callable[..., Any], dict[str, Any]]:
    """Return a file's function of states, as one of NumPy's arrays, and what it defines of other names."""
    defined = defined_in(path, [name], [*optional, *_FRAMEWORK], advice)
    framework = defined.pop("framework", None)
    precision = defined.pop("precision", None)
    with naming(path):
        return in_framework(defined.pop(name), name, framework, precision), defined


def load_model(path: str | Path, parameters: Mapping[str, Any] | None = None) -> FunctionModel:
    """Run a Python file that defines the arguments of ``function_model``, and return the model."""
    advice = 'A model has step(states), initial_state(generator) and a time_step such as "1h"'
    defined = defined_in(path, _REQUIRED, _OPTIONAL, advice=advice)
    if not isinstance(defined.get("history", 1), Real | str):  # a file may keep a log under that name
        del defined["history"]
    _WATCH_BY_FILE[Path(path).resolve()].note_names(repr(parameters), Path(path).parent)
    try:
        with recording_loads([path]):
            return function_model(**defined, parameters=parameters)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
