"""The memory and the time that a real study's job asks of a cluster. Both are rough, and err upward."""

from math import inf

import numpy as np

from forerun.engine.jobs import Resources
from forerun.stages.real.catalogue import Catalogue
from forerun.stages.real.listing import SourceListing, in_order
from forerun.stages.real.observed import Observed
from forerun.stages.real.table_files import Reports
from forerun.units import DAY

_MEGABYTE = 2**20
# For Python with its libraries, and for starting on a busy node.
_BASE_MEGABYTES = 1000
_BASE_MINUTES = 20
# A file's values are unpacked and copied several times. A large forecast is worked on in parts.
_MEMORY_PER_FILE_SIZE = 30
_MOST_FORECAST_MEGABYTES = 4000
_FILE_MEGABYTES_A_MINUTE = 64
# The observations are held whole.
_ROWS_A_MEGABYTE = 1000
_ROWS_A_MINUTE = 200_000
# Reports come unevenly, so a short span is counted as this much longer.
_SPARE_SECONDS = 3 * DAY


def _bytes_a_run(source: SourceListing) -> float:
    """Return the mean size of a source's runs."""
    if source.schedule is None:
        return 0.0
    return sum(each.size for each in in_order(source.files).values()) / len(source.schedule.starts)


class ResourceEstimate:
    """Estimates from the sizes of a study's files."""

    def __init__(self, catalogue: Catalogue, reports: Reports) -> None:
        self._starts = catalogue.schedule.starts
        self._reports = reports
        versions = in_order(catalogue.listing.forecasts)
        self._bytes_a_start = {path: each.size / len(each.held.starts) for path, each in versions.items()}
        self._further_bytes = sum(map(_bytes_a_run, catalogue.listing.sources.values()))
        tables = reports.tables.values()
        ends = [(each.first, each.last) for each in tables] or [(0, 0)]
        self._rows_a_second = float(sum(each.rows for each in tables) / (np.ptp(ends) + DAY))

    def of(self, starts: list[int], observed: Observed | None) -> Resources:
        """Return what a job needs that reads some starts and some observations."""
        files = [file for start in starts for file in self._starts[start].files]
        own_bytes = sum(self._bytes_a_start[file] for file in files)
        megabytes = (own_bytes + len(starts) * self._further_bytes) / _MEGABYTE
        rows = self._rows(observed)
        for_forecasts = min(_MEMORY_PER_FILE_SIZE * megabytes, _MOST_FORECAST_MEGABYTES)
        memory = _BASE_MEGABYTES + for_forecasts + rows / _ROWS_A_MEGABYTE
        minutes = _BASE_MINUTES + megabytes / _FILE_MEGABYTES_A_MINUTE + rows / _ROWS_A_MINUTE
        return Resources(int(memory), int(minutes))

    def _rows(self, observed: Observed | None) -> float:
        """Return about how many reports a job reads: by the mean rate, or by tables if its span is open."""
        first, last = observed.read_span if observed else (0, 0)
        if last - first == inf:
            return sum(each.rows for each in self._reports.between(first, last).values())
        return self._rows_a_second * (last - first + _SPARE_SECONDS)
