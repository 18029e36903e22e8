"""Delete what the key ``keep`` lets go. Ages count from the newest start, and times are seconds."""

import json
import shutil
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np

from forerun.arrays import Array, Indices
from forerun.engine.clock import current_time
from forerun.engine.plan import Plan
from forerun.engine.tables import TableSettings
from forerun.errors import ForerunError, InputError
from forerun.formats.files.compressed import forget_unpacked
from forerun.formats.forecasts import ForecastContents, read_pieces
from forerun.progress import quietly, warn
from forerun.real.forecast.downscaling import site_list
from forerun.stages.real.catalogue import Catalogue
from forerun.stages.real.listing import Forecasts, Schedule, SourceListing, Version, in_order
from forerun.stages.real.status import EARLIEST
from forerun.stages.real.survey import is_studied
from forerun.stages.real.table_files import Reports
from forerun.stages.real.thinning import places_of, points_around, thin, thinned_pieces
from forerun.stages.real.training_stations import as_frame, later_stations, reporting_positions
from forerun.store.results import MANIFEST
from forerun.units import DAY

_RULES = ("ingest", "calibrate", "update_ensemble", "verify_ensemble")
# Matches the name of a block, such as 2021-07-01T1200, and so nothing that a user has put beside it.
_BLOCK = "[0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]T[0-9]*"
_SNAKEMAKE_LOGS = ".snakemake/log"


def kept_since(schedule: Schedule, keep: int) -> int:
    """Return the time ``keep`` before the newest start. One that is dated in the future ages no others."""
    horizon = (current_time() + EARLIEST).timestamp()
    begun = [start for start in schedule.starts if start < horizon]
    return max(begun or schedule.starts) - keep


def first_kept(schedule: Schedule, keep: int | None) -> int:
    """Return the first start of the oldest block that is calibrated, updated and scored.

    On a grid, a block that is thinned stays pruned, however long ``keep`` has become since.
    """
    since = min(schedule.starts) if keep is None else kept_since(schedule, keep)
    for block in schedule.blocks:
        is_lost = schedule.layout.grid and bool(schedule.starts[block[-1]].thinned)
        if block[-1] >= since and not is_lost:
            return block[0]
    return schedule.blocks[-1][0]


def thin_grids(
    catalogue: Catalogue, keep: int, table: TableSettings, at: str | None, variables: list[str]
) -> bool:
    """Cut the copies of old grids down to the points around the stations, and say if there were any."""
    since = first_kept(catalogue.schedule, keep)
    first, *others = catalogue.listing.every_source()
    old = [(first, _old_grids(first, since), variables)]
    # A further source's run serves later starts, for as long as its leads last.
    old += [(each, _old_grids(each, since - each.schedule.leads[-1]), []) for each in others if each.schedule]
    starts = [start for _, versions, _ in old for each in versions.values() for start in each.held.starts]
    if not starts:
        return False
    positions = _positions(catalogue, table, at, min(starts), max(starts))
    for source, versions, own_variables in old:
        if versions:
            wanted = positions if source is first else _with_places_of_first(catalogue, positions)
            _thin_all(catalogue, source, versions, wanted, own_variables)
    return True


def _old_grids(source: SourceListing, since: int) -> dict[str, Version[Forecasts]]:
    """Return by path a source's whole grids that no start from some time on needs."""
    assert source.schedule is not None
    needed = {file for time, start in source.schedule.starts.items() if time >= since for file in start.files}
    return {
        path: version
        for path, version in in_order(source.files).items()
        if version.held.layout.grid and version.thinned is None
        if max(version.held.starts) < since and path not in needed
    }


def _positions(catalogue: Catalogue, table: TableSettings, at: str | None, first: int, last: int) -> Array:
    """Return the ``(place, 2)`` positions of the sites, and of all that reported on some starts' days."""
    end = last + catalogue.schedule.leads[-1]
    frames = [] if at is None else [site_list(at)]
    stations = catalogue.listing.stations
    if stations is not None:
        frames.append(as_frame([*stations.places, *(place for _, place in later_stations(stations))]))
    listed = [frame[["lat", "lon"]].to_numpy(np.float64) for frame in frames]
    # The tables of those days may be late, so the newest ones stand for them too.
    reports = Reports(catalogue)
    newest = max((each.last for each in reports.tables.values()), default=end)
    spans = [(first - DAY, end + DAY), (newest - DAY, newest)]
    return np.concatenate([*listed, *(reporting_positions(reports, table, *span) for span in spans)])


def _with_places_of_first(catalogue: Catalogue, positions: Array) -> Array:
    """Add the first source's stations, or its points that are kept. A further source is taken to those."""
    newest = catalogue.schedule.starts[max(catalogue.schedule.starts)]
    versions = in_order(catalogue.listing.forecasts)
    by_layout = {each.held.layout.digest: each for each in versions.values() if each.held.layout.named}
    found = [positions]
    for version in by_layout.values() or [versions[newest.files[0]]]:
        with quietly():
            contents = (
                read_pieces([catalogue.copy_of(version.copy)])
                if version.thinned is None
                else thinned_pieces(catalogue, version.thinned)
            )
            places = places_of(contents.pieces)
        found.append(
            places.positions[points_around(places, positions)] if places.is_grid else places.positions
        )
    return np.concatenate(found)


def _thin_all(
    catalogue: Catalogue,
    source: SourceListing,
    versions: dict[str, Version[Forecasts]],
    positions: Array,
    variables: list[str],
) -> None:
    """Thin some of a source's files. One that cannot be stays whole, and is tried again by the next run."""
    points: dict[str, Indices] = {}  # by grid
    for path, version in versions.items():
        try:
            with quietly():
                pieces, attributes = read_pieces([catalogue.copy_of(version.copy)])
                pieces = [piece for piece in pieces if is_studied(piece, variables)]
                grid = repr(version.held.layout)
                if grid not in points:
                    points[grid] = points_around(places_of(pieces), positions)
                if any(piece.run_ages is not None for piece in pieces):
                    raise InputError("it is combined from several sources: give the study those instead")
                if not len(points[grid]):
                    raise InputError("no station inside its grid has reported yet")
                left = thin(catalogue, version.copy, ForecastContents(pieces, attributes), points[grid])
        except ForerunError as error:
            warn(f"the copy of {path} is not pruned: {error}")
            continue
        finally:
            forget_unpacked()
        source.files[path] = replace(source.files[path], good=replace(version, thinned=left))


def prune_results(plan: Plan, since: int) -> None:
    """Delete the blocks that a plan no longer has, and the accounts and logs of starts before a time."""
    for rule in _RULES:
        folders = (plan.root / each / rule for each in ("", "logs", "benchmarks"))
        for path in [path for folder in folders for path in folder.glob(_BLOCK)]:
            if f"{rule}/{path.stem}" not in plan.jobs:
                delete(path)
                plan.pruned.append(path)
    if plan.pruned:
        (plan.root / MANIFEST).unlink(missing_ok=True)  # which lists them

    for account in sorted(plan.root.glob("runs/*.json")):
        with suppress(ValueError, KeyError):
            start = datetime.fromisoformat(json.loads(account.read_text("utf-8"))["start"])
            if start.timestamp() >= since:
                break
            _delete_logs_until(plan.root.parent.parent / _SNAKEMAKE_LOGS, account.stat().st_mtime)
            account.unlink()


def _delete_logs_until(folder: Path, time: float) -> None:
    """Delete Snakemake's own logs, of which each run leaves one, if they were last written by a time."""
    for log in folder.glob("*.snakemake.log"):
        with suppress(FileNotFoundError):
            if log.stat().st_mtime <= time:
                log.unlink()


def delete(path: Path) -> None:
    """Delete a file or a store."""
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
