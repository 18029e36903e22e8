"""The files that a user names."""

import glob
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from forerun.errors import InputError
from forerun.formats.files import servers
from forerun.formats.files.addresses import Address, Source, as_source, is_address, without_secrets

Paths = str | Path | Address | Sequence[str | Path | Address]

_INDEX_ENDINGS = (".idx", ".index")


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put a file's name before the message of any fault in reading it."""
    source = without_secrets(source)
    try:
        yield
    except InputError as error:
        raise error.reworded(f"{source}: {error}") from None
    except MemoryError:
        raise InputError(
            f"{source}: there is not enough memory to read it: keep fewer times or places, or allow more"
        ) from None
    except OSError as error:
        raise InputError(
            f"{source} cannot be read: {error.strerror or error}. Check the path and the file."
        ) from None


def expand_paths(paths: Paths, *, required: bool = True) -> list[Source]:
    """Return the files that some paths, addresses or glob patterns name. A pattern skips GRIB's index files.

    An address without a wildcard is returned without asking its server.
    """
    given = [paths] if isinstance(paths, str | Path | Address) else paths
    found: dict[object, Source] = {}
    for path in given:
        source = as_source(path)
        matches = _matches_on_server(source) if isinstance(source, Address) else _matches(source)
        if required and not matches:
            raise InputError(f"{without_secrets(path)} does not exist, and matches no file: check the path")
        for match in matches:
            found.setdefault(match.url if isinstance(match, Address) else match, match)
    return list(found.values())


def only_local(files: Sequence[Source]) -> list[Path]:
    """Return some files as they are, where a reader cannot take an address."""
    remote = [file for file in files if isinstance(file, Address)]
    if remote:
        raise InputError(f"{remote[0]} is an address, and a local file is needed here: fetch it first")
    return [file for file in files if isinstance(file, Path)]


def _matches_on_server(address: Address) -> list[Address]:
    if not address.is_pattern:
        return [address]
    return [match for match in servers.matching(address) if not match.name.endswith(_INDEX_ENDINGS)]


def _matches(path: Path) -> list[Path]:
    """Return a path itself if it exists, whatever its name, and otherwise what it matches as a pattern."""
    if path.exists():
        return [path]
    names = sorted(glob.glob(str(path.expanduser()), recursive=True))  # noqa: PTH207
    return [Path(name) for name in names if not name.endswith(_INDEX_ENDINGS)]


def check_output(path: Path, inputs: Sequence[Source] = (), suffixes: Sequence[str] = ()) -> None:
    """Refuse, before any work, an output of an unknown kind or one that would replace an input."""
    if is_address(path):
        raise InputError(f"{without_secrets(path)} is an address, and outputs are local: give a file's name")
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"the name {path} must end in {' or '.join(suffixes)}, which sets its format")
    for source in inputs:
        if isinstance(source, Address):
            continue
        # Either may be a folder, as a Zarr store is.
        inside_input = path.resolve().is_relative_to(source.resolve())
        holds_input = source.resolve().is_relative_to(path.resolve())
        if inside_input or holds_input:
            raise InputError(f"writing {path} would overwrite the input {source}: choose another name")
