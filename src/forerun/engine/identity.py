"""A digest of the code that a job can reach, which comments, docstrings, layout and messages leave alone.

The package's source is a graph whose nodes are its top-level definitions, and whose edges are the names that
they use. A job starts from the classes of its step and of its settings, so it reaches the model and the
scheme that it has, and no other. A user's file is one node, as is each local file that it imports.
"""

import hashlib
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import forerun
from forerun.engine.definitions import MODULE, Node, definitions, prefixes, remembered_definitions
from forerun.errors import InputError
from forerun.formats.files.digests import content_digest
from forerun.formats.files.paths import naming
from forerun.formats.user_code.python_file import module_file, read_source, search_path
from forerun.formats.user_code.watching import ABSENT
from forerun.public_names import HOMES

PACKAGE = SOURCE = Path(forerun.__file__).parent


class _UsersFile(NamedTuple):
    """A Python file, with what it is called, its name as a module, and the folders of its local imports."""

    path: Path
    label: str
    module: str
    folders: list[Path]


@cache
def _is_package(name: str) -> bool:
    return SOURCE.parent.joinpath(*name.split(".")).is_dir()


@cache
def _module(name: str) -> dict[str, Node] | None:
    """Return the definitions of a module of the package, if there is one of that name."""
    parent = name.rpartition(".")[0]
    if parent and not _is_package(parent):  # as for most names, which are those of definitions
        return None
    file = module_file(name, [SOURCE.parent])
    if file is None:
        return None
    return remembered_definitions(file, name, file.read_bytes())


@cache
def _data_beside(module: str) -> dict[str, Node]:
    """Return by name the files in a module's folder that are no code, such as a page's template."""
    file = module_file(module, [SOURCE.parent])
    found = (each for each in file.parent.glob("*.*") if each.suffix != ".py") if file else ()
    return {each.name: Node(content_digest(each), set()) for each in found}


@cache
def _in_package(name: str) -> dict[tuple[str, str], Node]:
    """Return the nodes that a dotted name of the package stands for, by module and definition."""
    _, first, *_ = [*name.split("."), ""]
    if first in HOMES:
        return _in_package(f"{HOMES[first]}.{first}")
    module, nodes = [(each, nodes) for each in prefixes(name) if (nodes := _module(each))][-1]
    if module == "forerun":  # its version alone changes no result
        return {}
    wanted = name.removeprefix(module)[1:].partition(".")[0]
    found = {(module, n): node for n, node in nodes.items() if n in (wanted, MODULE) or wanted in ("", "*")}
    for file, data in _data_beside(module).items():
        if any(repr(file) in node.text for node in found.values()):
            found[module, file] = data
    return found


def forget_package() -> None:
    """Read the package's source anew from now on."""
    for function in (_is_package, _module, _data_beside, _in_package):
        function.cache_clear()


def reach(classes: Iterable[type], files: Iterable[str | Path]) -> dict[tuple[str, str], Node]:
    """Return the nodes that some classes and files lead to, by module or path and by definition."""
    names: list[str] = []
    # A user's file counts with its name, since to exchange the contents of two is a change.
    pending: list[_UsersFile] = []
    found: dict[tuple[str, str], Node] = {}
    for path in sorted(map(Path, files)):
        if path.suffix != ".py":
            with naming(path):
                found[str(path), MODULE] = Node(f"{str(path)!a} {content_digest(path)}", set())
        elif path.is_relative_to(PACKAGE):
            names.append(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
        else:
            pending.append(_UsersFile(path, str(path), "", search_path(path)))
    for each in sorted(classes, key=lambda kind: kind.__name__):
        if each.__module__.startswith("forerun."):
            names.append(f"{each.__module__}.{each.__name__}")
        elif file := getattr(sys.modules.get(each.__module__), "__file__", None):
            pending.append(_UsersFile(Path(file), Path(file).name, "", search_path(file)))
    for path, label, module, folders in pending:
        if (key := (str(path.resolve()), MODULE)) in found:
            continue
        node = definitions(path, module, read_source(path))[MODULE]
        found[key] = Node(f"{label!a} {node.text}", node.uses)
        for name in sorted(node.uses):
            if name.partition(".")[0] == "forerun":
                names.append(name)
            else:
                local = ((each, module_file(each, folders)) for each in prefixes(name))
                pending += [_UsersFile(file, each, each, folders) for each, file in local if file]
    for name in names:
        for key, node in _in_package(name).items():
            if key not in found:
                found[key] = node
                names += [each for each in node.uses if each.startswith("forerun.")]
    return found


def digest_of(classes: Iterable[type], files: Iterable[str | Path]) -> str:
    """Return a SHA-256 digest of all that code."""
    texts = sorted(f"{node.text} {sorted(node.uses)}" for node in reach(classes, files).values())
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()


def file_digest(path: str) -> str:
    """Return the digest of one file that a user's code has loaded, or looked for."""
    try:
        return digest_of((), [path])
    except InputError:
        return ABSENT
