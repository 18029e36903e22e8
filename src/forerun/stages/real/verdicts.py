"""Which of a study's files are left out, wholly or in part, and whether somebody should look at them."""

from collections.abc import Iterator
from typing import NamedTuple

from forerun.stages.real.listing import File, Held, Listing, SourceListing, TableContents, in_order


class _Verdict(NamedTuple):
    """Why a file is left out. It is no fault to repeat another file, or to be still arriving."""

    path: str
    reason: str
    is_fault: bool


def rejected_files(listing: Listing, *, only_faults: bool = False) -> dict[str, str]:
    """Return by path why each file is not used, or not all of it."""
    verdicts = [each for source in listing.every_source() for each in _on_forecasts(source)]
    verdicts += _on_tables(listing.tables)
    return {each.path: each.reason for each in verdicts if each.is_fault or not only_faults}


def is_waiting(listing: Listing) -> bool:
    """Say whether a later look could find anything else, even if no file changes."""
    faults = [file.fault for file in listing.every_forecast().values()]
    faults += [file.fault for file in listing.tables.values()]
    is_held_back = any(each.schedule.waiting for each in listing.every_source() if each.schedule)
    return is_held_back or any(fault.passing for fault in faults if fault)


def _on_forecasts(source: SourceListing) -> Iterator[_Verdict]:
    yield from _repeats(source.files)
    for path, file in source.files.items():
        if file.fault:
            yield _Verdict(path, file.fault.reason, is_fault=True)
    if source.schedule is None:
        return
    for path, reason in source.schedule.rejected.items():
        # Whoever has deleted a rejected file has seen to it.
        is_excused = path in source.schedule.waiting or source.files[path].gone
        yield _Verdict(path, reason, is_fault=not is_excused)


def _on_tables(tables: dict[str, File[TableContents]]) -> Iterator[_Verdict]:
    yield from _repeats(tables)
    for path, table in tables.items():
        if table.fault is None:
            continue
        awaits_first_row = table.good is None and table.fault.empty
        awaits_line_end = table.good is not None and table.good.held.unfinished and table.fault.passing
        yield _Verdict(path, table.fault.reason, is_fault=not (awaits_first_row or awaits_line_end))


def _repeats(files: dict[str, File[Held]]) -> Iterator[_Verdict]:
    """Yield each file that only repeats an earlier one, while both exist."""
    firsts: dict[str, str] = {}
    for path, version in in_order(files).items():
        first = firsts.setdefault(version.held.digest, path)
        if first != path and not (files[first].gone or files[path].gone):
            yield _Verdict(path, f"{path} repeats {first}", is_fault=False)
