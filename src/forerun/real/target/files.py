"""The folder that ``forerun target`` writes."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from forerun.errors import InputError
from forerun.formats.files.addresses import Source
from forerun.formats.files.paths import check_output
from forerun.formats.gridded.writing import write_forecasts
from forerun.formats.tables.writing import write_table
from forerun.real.target.options import MOST_DEPLOYMENTS
from forerun.real.target.ranking import Targets, numbered
from forerun.store.atomic import replacing

MAP_FIGURE = "map.png"
TRACKS_FIGURE = "track_ranking.png"
_SUMMARY = "summary.nc"


def _probes_table(deployment: int) -> str:
    return f"{numbered('ranking', deployment)}.csv"


def _tracks_table(deployment: int) -> str:
    return f"{numbered('track_ranking', deployment)}.csv"


def _possible_outputs(directory: Path) -> list[Path]:
    """Return every file that any run may write in a folder."""
    names = [_SUMMARY, MAP_FIGURE, TRACKS_FIGURE]
    for deployment in range(1, MOST_DEPLOYMENTS + 1):
        names += [_probes_table(deployment), _tracks_table(deployment)]
    return [directory / name for name in names]


def check_folder(directory: Path, inputs: Sequence[Source] = ()) -> None:
    """Refuse a folder in which ``write_targets`` would replace an input, or could not write."""
    if directory.exists() and not directory.is_dir():
        raise InputError(f"{directory} is a file: give a folder for the outputs")
    for path in _possible_outputs(directory):
        check_output(path, inputs)
        if path.is_dir():
            raise InputError(f"{path} is a folder: move it, or choose another for the outputs")


def write_folder(
    directory: Path, targets: Targets, figures: Mapping[str, Callable[[Path], None]]
) -> list[Path]:
    """Write the tables, the NetCDF file and the figures, and return their paths.

    No file takes its place until all are written. Then an earlier run's other outputs are deleted.

    Args:
        directory: The folder.
        targets: What ``target`` found.
        figures: By each figure's file name, the function that saves it to a path.
    """
    check_folder(directory)
    written = []
    with ExitStack() as drafts:

        def draft(name: str) -> Path:
            path = directory / name
            written.append(path)
            return drafts.enter_context(replacing(path))

        for number, deployment in enumerate(targets.deployments, 1):
            write_table(draft(_probes_table(number)), deployment.ranking)
            if deployment.tracks is not None:
                write_table(draft(_tracks_table(number)), deployment.tracks)
        write_forecasts(draft(_SUMMARY), targets.summary, settings=targets.settings)
        for name, save in figures.items():
            save(draft(name))
    for stale in set(_possible_outputs(directory)) - set(written):
        stale.unlink(missing_ok=True)
    return written
