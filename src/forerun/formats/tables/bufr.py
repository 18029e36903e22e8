"""Surface reports in BUFR, as a wide frame.

``bufr_messages`` decodes a file into the elements of each report, and ``bufr_reports`` says what they mean.
"""

from collections import Counter
from datetime import datetime, timedelta
from typing import Any

import pandas as pd

from forerun.errors import InputError
from forerun.formats.files.addresses import Source
from forerun.formats.files.compressed import unpacked
from forerun.formats.grib.messages import eccodes
from forerun.formats.tables.bufr_messages import BufrDecoder
from forerun.formats.tables.bufr_reports import COORDINATES, MEASURED, BufrColumn, BufrReport, report_of

_PLACE_COLUMNS = ["time", "station", "lat", "lon"]
_NAMES_IN_ORDER = [variable.name for variable in MEASURED.values()]


def read_bufr(path: Source) -> tuple[pd.DataFrame, list[str]]:
    """Return the reports of land stations and ships, and notes on what was assumed or left out.

    The frame has headers such as ``tp_24h [mm]``.
    """
    decoder = BufrDecoder(COORDINATES, MEASURED)
    try:
        versions = [
            (subset.version, report_of(subset.elements, subset.identifier))
            for subset in decoder.subsets(unpacked(path))
        ]
    except (eccodes().CodesInternalError, UnicodeDecodeError) as error:
        raise InputError(
            f"it is BUFR, but damaged, cut short or in a centre's own tables ({error}): fetch it again"
        ) from None
    if all(report.time is None for _, report in versions):
        raise InputError(
            "it is BUFR, and holds no surface report with a time. Only those of land stations and ships are "
            "read: make a table of others with pdbufr.read_bufr"
        )

    reports = _newest_versions(versions)
    remarks: Counter[str] = Counter()
    for report in reports:
        remarks.update(report.remarks)
    remarks["reports are replaced by their corrections"] = len(versions) - len(reports)
    remarks["gusts without a period are left out, since others have one"] = _drop_gusts_without_period(
        reports
    )
    remarks["messages are no surface reports, and are left out"] = decoder.other_messages
    notes = [f"{count} {remark}" for remark, count in remarks.items() if count]
    if decoder.other_quality:
        notes.append(f"the quality information in {' and '.join(sorted(decoder.other_quality))} is not used")
    if decoder.other_elements:
        notes.append(f"{', '.join(sorted(decoder.other_elements))} are not read")
    return _frame(reports), notes


def _newest_versions(versions: list[tuple[int, BufrReport]]) -> list[BufrReport]:
    """Return numbered reports without those of a station and time for which a higher number came."""
    newest: dict[tuple[str | None, datetime | None], int] = {}
    for version, report in versions:
        identity = (report.station, report.time)
        newest[identity] = max(version, newest.get(identity, 0))
    # Many ships are called SHIP, and none corrects another.
    return [
        report
        for version, report in versions
        if report.station in (None, "SHIP") or version == newest[report.station, report.time]
    ]


def _drop_gusts_without_period(reports: list[BufrReport]) -> int:
    """Drop them, if any gust has a period, and return how many they were. The two cannot be one variable."""
    gusts = {column for report in reports for column in report.values if column.name == "gust"}
    unstated = [column for column in gusts if not column.minutes]
    if len(unstated) in (0, len(gusts)):
        return 0
    dropped = [report.values.pop(column, None) for report in reports for column in unstated]
    return sum(value is not None for value in dropped)


def _frame(reports: list[BufrReport]) -> pd.DataFrame:
    """Return a row for each report, and a further one for its periods that end before its time."""
    rows = []
    for report in reports:
        by_end: dict[int, dict[str, Any]] = {0: {}}
        for column, value in report.values.items():
            by_end.setdefault(column.end, {})[_header(column)] = value
        for end, values in by_end.items():
            time = None if report.time is None else report.time + timedelta(minutes=end)
            rows.append(
                {"time": time, "station": report.station, "lat": report.lat, "lon": report.lon} | values
            )
    columns = {column for report in reports for column in report.values}
    in_order = sorted(columns, key=lambda column: (_NAMES_IN_ORDER.index(column.name), column.minutes))
    frame = pd.DataFrame(rows, columns=[*_PLACE_COLUMNS, *dict.fromkeys(map(_header, in_order))])
    return frame.astype({"lat": float, "lon": float}).assign(time=pd.to_datetime(frame["time"]))


def _header(column: BufrColumn) -> str:
    """Return such as ``t2m [K]``, ``tp_6h [mm]`` or ``gust_60min [m/s]``."""
    hours, further_minutes = divmod(column.minutes, 60)
    if not column.minutes:
        period = ""
    elif further_minutes or column.name == "gust":
        period = f"_{column.minutes}min"
    else:
        period = f"_{hours}h"
    return f"{column.name}{period} [{column.units}]"
