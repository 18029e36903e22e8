"""Fetch the files that a study names by address into its folder ``fetched``, where they arrive as any do.

Each version of a server's file gets a folder of its own. So an address that always has the newest reports
adds to the study, and takes nothing from it.
"""

import hashlib
import os
import re
import shutil
from collections.abc import Collection, Sequence
from pathlib import Path
from urllib.parse import quote

from forerun.errors import InputError
from forerun.formats.files import servers
from forerun.formats.files.addresses import Address, is_address, without_secrets
from forerun.formats.files.clients import ServerError
from forerun.formats.files.compressed import forget_unpacked, is_named_grib
from forerun.formats.files.digests import read_digest
from forerun.formats.files.paths import expand_paths
from forerun.formats.grib.remote import with_variables
from forerun.progress import warn

_FROM_ENVIRONMENT = re.compile(r"\$\{(\w+)\}")
# A study's keys are written into its results, so these parts of an address must come from the environment.
_PASSWORD = re.compile(r"://[^/@]*?([^/@:]*)@")
_TOKEN = re.compile(r"[?&][^=&]*(?:key|token|sig|secret|pass|credential|auth)[^=&]*=([^&]*)", re.IGNORECASE)
_DRAFT = ".draft"  # which no glob matches


def fetched(
    patterns: Sequence[str],
    root: Path,
    known: Collection[str],
    variables: Sequence[str] = (),
    *,
    needed: bool = True,
) -> list[str]:
    """Return a study's patterns, with a glob of local files in place of each address.

    Args:
        patterns: Paths, addresses and globs.
        root: The study's folder.
        known: The paths of the files that the study has taken in. Only these are ever deleted.
        variables: Those to fetch of a GRIB file that has an inventory. By default all.
        needed: Whether a server that fails ends the run. Else it is warned of, and what came before serves.
    """
    local = []
    for pattern in patterns:
        if not is_address(pattern):
            local.append(pattern)
            continue
        address = _with_secrets(pattern)
        folder = root / "fetched" / _short_digest(pattern)
        try:
            _renew(folder, address, known, variables)
        except ServerError as error:
            if needed:
                raise
            warn(str(error))
        finally:
            forget_unpacked()
        local.append(f"{folder}/*/*")
    return local


def _with_secrets(pattern: str) -> Address:
    """Return a study's address with the environment's values. Refuse one in which a secret is written."""
    secrets = [*_PASSWORD.findall(pattern), *_TOKEN.findall(pattern)]
    if not all(map(_FROM_ENVIRONMENT.fullmatch, secrets)):
        raise InputError(
            f"{without_secrets(pattern)} has a password or a token, which would be written into the results: "
            "put it in a variable of the environment, and write ${NAME} in its place"
        )
    return Address.parse(_FROM_ENVIRONMENT.sub(_value_in_environment, pattern))


def _value_in_environment(found: re.Match[str]) -> str:
    if not os.environ.get(found[1]):
        raise InputError(f"an address needs {found[0]}, which is not set: set it where Snakemake is run")
    return quote(os.environ[found[1]], safe="")


def _renew(folder: Path, pattern: Address, known: Collection[str], variables: Sequence[str]) -> None:
    """Fetch what is new, and then delete what the study has taken in and the server no longer has."""
    folder.mkdir(parents=True, exist_ok=True)
    addresses = [each for each in expand_paths(pattern, required=False) if isinstance(each, Address)]
    present = {_version_of(address, folder, variables) for address in addresses}
    for version in set(folder.iterdir()) - present:
        if version.is_dir() and all(str(file) in known for file in version.iterdir()):
            shutil.rmtree(version)


def _version_of(address: Address, folder: Path, variables: Sequence[str]) -> Path:
    """Return the folder that holds a file as the server has it now. It is fetched only if it has changed."""
    if address.name.endswith(".zarr"):
        raise InputError(
            f"{address} is a Zarr store on a server, which a study cannot follow: fetch each start into a "
            "file, with forerun combine"
        )
    facts = servers.facts_of(address)
    if facts is None:
        raise servers.missing(address)
    wanted = sorted(variables) if is_named_grib(address) else []
    version = folder / _short_digest(address.path, facts, wanted)
    if facts.version and version.exists():
        return version

    draft = folder / _DRAFT
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir()
    file = draft / (Path(address.name).name.lstrip(".") or "data")
    part = with_variables(address, variables)
    if part is not None and part.copy is not None:
        shutil.copyfile(part.copy, file)
    elif part is not None and not servers.copy_file(part, file):
        raise servers.missing(address)
    if not facts.version and part is not None:  # Only its content can tell whether it is new.
        version = folder / _short_digest(address.path, read_digest(file))
    if version.exists():
        shutil.rmtree(draft)
        return version
    return draft.rename(version)


def _short_digest(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:12]
