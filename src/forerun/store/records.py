"""The record of a finished job: what it made, and from what."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

from forerun.errors import StoreError
from forerun.store.atomic import replacing
from forerun.store.zarr_files import check_store, provenance

_HEAD = ("digest", "settings", "code")


@dataclass(frozen=True)
class Record:
    """A file that is deleted before a job begins, and written when its outputs are whole.

    The first three fields stand on a line each, and the rest as JSON below them.

    Attributes:
        digest: Of the job's store, or of its files.
        settings: A digest of its settings, with the names of its inputs.
        code: A digest of the code that it can reach, with the files that its settings name.
        attributes: A digest of the attributes of the store's root, which the store's own digest leaves out.
        sources: The ``content`` of each job whose outputs it read, by name. Early releases recorded none.
        files: The digest of each further file that a user's code loaded, by path.
        warnings: What it warned of.
        conclusions: What it found, in a sentence each.
        forcing: By a model's glob of forcing, the first and the last date that it read, and their digest.
    """

    digest: str
    settings: str = ""
    code: str = ""
    attributes: str = ""
    sources: dict[str, str] | None = None
    files: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    conclusions: list[str] = field(default_factory=list)
    forcing: dict[str, list[str]] = field(default_factory=dict)

    @property
    def content(self) -> str:
        """What changes whenever a job that reads these outputs could see a difference."""
        return self.digest + self.attributes

    def write(self, path: Path) -> None:
        rest = asdict(self)
        if not self.forcing:
            del rest["forcing"]
        lines = [rest.pop(name) for name in _HEAD]
        with replacing(path) as draft:
            draft.write_text("\n".join([*lines, json.dumps(rest), ""]), encoding="ascii")


def read_record(path: Path) -> Record | None:
    """Return a record, or None if it is lost or damaged."""
    try:
        lines = path.read_text("ascii").splitlines()
        rest = json.loads(lines[len(_HEAD)]) if len(lines) > len(_HEAD) else {}
        values: dict[str, Any] = dict(zip(_HEAD, lines, strict=False))
        return Record(**values, **rest)
    except (OSError, ValueError, TypeError):
        return None


def content_of(root: Path, name: str) -> str:
    """Return the digest of what a study's job has made, or nothing if it has no record."""
    record = read_record(root / f"{name}.digest") or read_record(root / "logs" / f"{name}.digest")
    return record.content if record else ""


def outdated_stores(root: Path, names: Iterable[str]) -> dict[str, str]:
    """Return by name why some of a study's stores no longer go with those from which they were made.

    That happens when a run has made an early store again, and was stopped or had no later target.
    """
    content = cache(partial(content_of, root))
    found = {}
    for name in names:
        record = read_record(root / f"{name}.digest")
        if record is None or record.sources is None:
            continue
        remade = [source for source, digest in record.sources.items() if content(source) not in ("", digest)]
        if remade:
            found[name] = (
                f"{root / name}.zarr was made from an earlier {remade[0]}, so the study mixes old results "
                "with new ones. Run Snakemake without a target."
            )
    return found


def require_recorded(store: Path, digest: str) -> None:
    """Refuse a store that is not the one that its job made."""
    path = store.with_suffix(".digest")
    record = read_record(path)
    if record is not None and record.digest != digest:
        raise StoreError(f"{store} is not the store that {path.name} records. Delete it and make it again.")


def own_attributes(store: Path) -> dict[str, Any]:
    """Return the attributes of a store's root, without those that say how it was made."""
    attributes = check_store(store, thorough=False)
    made = provenance({}, None)
    return {name: value for name, value in attributes.items() if name not in made}
