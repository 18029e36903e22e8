"""The folder ``arrivals`` of a study: the listing of its files, and a copy of each good one."""

import json
import shutil
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np
import xarray as xr
from pydantic import TypeAdapter, ValidationError

from forerun.errors import StoreError
from forerun.progress import warn
from forerun.stages.real.listing import Listing, Schedule
from forerun.store.atomic import recover
from forerun.store.zarr_files import open_store, write_store

_LISTING = TypeAdapter(Listing)


@dataclass
class Catalogue:
    """The folder ``arrivals`` of the study in ``root``: the listing, and a copy of each good file.

    Attributes:
        hashes_by_time: By a table's ``store``, an array with a row for each pair of a time and an arrival
            number.
            The columns are that time, that number, and the sum of the hashes of the reports that have both.
        earlier_order: From the catalogue of release 0.1, each file's size and the time that ordered it.
        orphans: The copies that were there although no listing could be read.
    """

    root: Path
    listing: Listing = field(default_factory=Listing)
    hashes_by_time: dict[str, np.ndarray] = field(default_factory=dict)
    earlier_order: dict[str, tuple[int, float]] = field(default_factory=dict)
    orphans: list[Path] = field(default_factory=list)

    @classmethod
    def read(cls, root: Path) -> Self:
        """Return the catalogue as it was last saved."""
        path = root / "arrivals" / "catalogue.zarr"
        stored = open_store(path)
        if "catalogue" in stored.attrs:
            return cls(root, earlier_order=_earlier_order(stored.attrs["catalogue"]))
        try:
            listing = _LISTING.validate_json(stored.attrs["listing"])
        except (KeyError, ValidationError):
            raise StoreError(f"{path} is damaged. Run Snakemake again, which makes it anew.") from None
        # All tables' hours are stored end to end, and `counts` has each table's number of rows.
        counts = stored.attrs["counts"]
        hours = np.split(stored["hours"].to_numpy(), np.cumsum([*counts.values()], dtype=int))
        return cls(root, listing, dict(zip(counts, hours, strict=False)))

    @classmethod
    def remembered(cls, root: Path) -> Self:
        """Return the catalogue as it was last saved, or an empty one if it is lost or damaged."""
        recover(root / "arrivals" / "catalogue.zarr")
        with suppress(StoreError):
            return cls.read(root)
        copies = root.glob("arrivals/files/[!.]*")
        return cls(root, orphans=[path for path in copies if not path.name.startswith("new-")])

    @property
    def folder(self) -> Path:
        return self.root / "arrivals"

    @property
    def schedule(self) -> Schedule:
        if self.listing.schedule is None:
            raise StoreError(f"{self.folder} lists no forecasts. Run Snakemake again, which makes it anew.")
        return self.listing.schedule

    def copy_of(self, digest: str) -> Path:
        """Return where the bytes of a version are kept."""
        return self.folder / "files" / digest

    def text(self) -> str:
        """Return the listing as JSON."""
        return _LISTING.dump_json(self.listing).decode()

    def save(self) -> None:
        """Write the catalogue, and only then delete the copies that it no longer lists."""
        tables = [
            file.good for file in (self.listing.tables_aside | self.listing.tables).values() if file.good
        ]
        sources = [self.listing.forecasts_aside, *(each.files for each in self.listing.every_source())]
        forecasts = [file.good for files in sources for file in files.values() if file.good]
        self.hashes_by_time = {each.held.store: self.hashes_by_time[each.held.store] for each in tables}
        hours = np.concatenate([np.empty((0, 3), np.int64), *self.hashes_by_time.values()])
        counts = {name: len(each) for name, each in self.hashes_by_time.items()}
        stored = xr.Dataset({"hours": (("row", "column"), hours)})
        stored.attrs = {"listing": self.text(), "counts": counts}
        listed = {*self.hashes_by_time, *(each.copy for each in tables)}
        listed |= {name for each in forecasts for name in each.kept}
        self._rescue_copies(listed | {each.copy for each in forecasts})
        write_store(self.folder / "catalogue.zarr", stored, settings={})
        for path in (*self.folder.glob("*table-*"), *self.folder.glob("files/*")):
            if path.name in listed:
                continue
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink(missing_ok=True)

    def _rescue_copies(self, listed: set[str]) -> None:
        """Move aside the copies that a lost listing knew. They may be all that is left of deleted files."""
        unknown = [path for path in self.orphans if path.name not in listed]
        rescued = self.folder / "unlisted"
        for path in unknown:
            rescued.mkdir(exist_ok=True)
            if not (rescued / path.name).exists():
                path.rename(rescued / path.name)
        if unknown:
            warn(
                f"{self.folder} had lost its catalogue, so deleted files have left the study. Their copies "
                f"are now in {rescued}: restore a backup, or put them among the study's files."
            )


def _earlier_order(text: str) -> dict[str, tuple[int, float]]:
    """Return each file's size and time of arrival, from the JSON catalogue of release 0.1."""
    known = json.loads(text)
    records = known["forecasts"] | known["tables"]
    return {path: (each["state"][0], each["arrived"]) for path, each in records.items() if "arrived" in each}
