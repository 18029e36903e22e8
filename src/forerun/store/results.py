"""A study's folder of results, read through its manifest."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from forerun import __version__
from forerun.errors import StoreError
from forerun.progress import warn
from forerun.store.archive import Archive, join_blocks, join_starts
from forerun.store.atomic import replacing
from forerun.store.blocks import Series, Source, source_from_json, source_to_json, store_names
from forerun.store.json_text import parse_record, record_json
from forerun.store.records import outdated_stores
from forerun.store.zarr_files import FORMAT_VERSION, check_store, list_groups
from forerun.verification.tables import Subject

MANIFEST = "study.json"


@dataclass(frozen=True)
class Results:
    """What a study's folder should hold. Other stores in it are left over from earlier settings.

    Attributes:
        root: The folder.
        settings: The study with every default spelled out.
        runs: Each run's stores by step. A run is one seed of one experiment.
        experiments: Each experiment's runs.
    """

    root: Path
    settings: dict[str, Any]
    runs: dict[str, dict[str, Source]]
    experiments: dict[str, list[str]]

    @classmethod
    def read(cls, root: str | Path) -> "Results":
        path = Path(root) / MANIFEST
        try:
            manifest = parse_record(path.read_bytes())
        except (OSError, ValueError):
            raise StoreError(
                f"{path} is missing or damaged: is this a study's folder? Run the study."
            ) from None
        if manifest["format"] > FORMAT_VERSION:
            raise StoreError(f"{path} has the newer format {manifest['format']}. Upgrade Forerun.")
        runs = {
            run: {step: source_from_json(source) for step, source in steps.items()}
            for run, steps in manifest["runs"].items()
        }
        return cls(Path(root), manifest["settings"], runs, manifest["experiments"])

    def values(self) -> dict[str, Any]:
        """Return the manifest as JSON values."""
        runs = {
            run: {step: source_to_json(source) for step, source in steps.items()}
            for run, steps in self.runs.items()
        }
        return {
            "format": FORMAT_VERSION,
            "version": __version__,
            "settings": self.settings,
            "experiments": self.experiments,
            "runs": runs,
        }

    def write(self) -> None:
        with replacing(self.root / MANIFEST) as draft:
            draft.write_text(record_json(self.values(), indent=1) + "\n", encoding="utf-8")

    def stores(self, wanted: Callable[[str], bool] = bool) -> list[str]:
        """Return the names of every run's stores, or of those with a wanted role."""
        sources = (source for steps in self.runs.values() for role, source in steps.items() if wanted(role))
        return list(dict.fromkeys(name for source in sources for name in store_names(source)))

    def archive(self, run: str, step: str) -> Archive:
        """Return one step's stores."""
        return Archive(self.root, self.runs[run][step])

    def groups(self, run: str, step: str) -> dict[str, xr.Dataset]:
        """Return the groups that hold variables in a step's single store."""
        archive = self.archive(run, step)
        found = {name: archive.open(name) for name in list_groups(self.root / f"{archive.source}.zarr")}
        return {name: dataset for name, dataset in found.items() if dataset.data_vars}

    def cases(self) -> dict[Subject, xr.Dataset]:
        """Return what ``verify`` stored, with the seeds of an experiment along ``seed``."""
        cases: dict[Subject, xr.Dataset] = {}
        for experiment, runs in self.experiments.items():
            archives = [self.archive(run, "verify") for run in runs]
            if isinstance(archives[0].source, tuple):
                found = archives[0].listed_groups()
                cases |= {Subject(experiment, *group.split("/", 1)): each for group, each in found.items()}
                continue
            listed = archives[0].open().attrs.get("groups")
            for group in self.groups(runs[0], "verify") if listed is None else listed:
                seeds = [each.open(group).load() for each in archives]
                joined = xr.concat(seeds, "seed") if len(seeds) > 1 else seeds[0]
                cases[Subject(experiment, *group.split("/"))] = joined
        return cases


def open_study(path: str | Path) -> xr.DataTree:
    """Return a whole study, lazily, as a tree ``/RUN/STEP`` with each step's blocks joined.

    A run is named after its experiment; further seeds are ``EXPERIMENT.seedN``. It warns if a run has made
    some stores again, and not yet those that follow from them.
    """
    results = Results.read(path)
    outdated = list(outdated_stores(results.root, results.stores()).values())
    if outdated:
        warn(outdated[0])
    opened: dict[Source, dict[str, xr.Dataset]] = {}
    nodes = {}
    for run, steps in results.runs.items():
        for step, source in steps.items():
            if source not in opened:
                opened[source] = _open_lazily(results.root, source)
            nodes.update({f"{run}/{step}/{group}": dataset for group, dataset in opened[source].items()})
    return xr.DataTree.from_dict(nodes)


def _open_lazily(root: Path, source: Source) -> dict[str, xr.Dataset]:
    paths = [root / f"{name}.zarr" for name in store_names(source)]
    for path in paths:
        check_store(path, thorough=False)
    if isinstance(source, str):
        return {group: xr.open_zarr(paths[0], group=group or None) for group in ("", *list_groups(paths[0]))}
    parts = defaultdict(list)
    for path in paths:
        for group in ("", *(list_groups(path) if isinstance(source, tuple) else ())):
            parts[group].append(xr.open_zarr(path, group=group or None))
    join = join_blocks if isinstance(source, Series) else join_starts
    joined = {
        group: (join(each) if each[0].dims else each[0]).drop_encoding()  # the first block's
        for group, each in parts.items()
    }
    for key in ("forerun_digest", "forerun_bytes") if joined else ():  # which describe a single block
        del joined[""].attrs[key]
    return joined
