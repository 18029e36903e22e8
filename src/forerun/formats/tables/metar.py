"""Raw METAR and SPECI reports, as a wide frame. The library ``metar`` decodes each report.

A report tells only its day, hour and minute. Its month and year come from a date that stands before it in the
file, or else from the option ``metar_month``. They are never guessed.
"""

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from forerun.errors import InputError
from forerun.formats.files.addresses import Source
from forerun.formats.files.compressed import unpacked
from forerun.formats.files.limits import MAXIMUM_BYTES
from forerun.formats.tables.cells import NoRowsError
from forerun.options import Option

# Such as NOAA's "2024/07/01 12:50", Ogimet's "202407011250", or ISO 8601.
_DATE = r"(?P<date>(?:19|20)\d\d(?:\d{8}|[-/]\d\d[-/]\d\d))(?:[ T]\d\d:\d\d(?::\d\d)?Z?)?"
_HEAD = (
    r"(?P<kind>(?:(?:METAR|SPECI|TAF|AMD|COR)\s+)*)(?P<station>[A-Z][A-Z0-9]{3})\s+"
    r"(?P<day>\d\d)(?P<hour>\d\d)(?P<minute>\d\d)Z"
)
_DATE_OR_HEAD = re.compile(rf"^[ \t]*{_DATE}(?=\s)|(?<![^\s=]){_HEAD}", re.MULTILINE)
# A table that has reports in one of its columns is read as a table.
_LINE_OF_REPORT = re.compile(rf"^[ \t]*(?:{_DATE}\s+)?{_HEAD}[^,;|\t\n]*[ \t]*$", re.MULTILINE)
_CORRECTION = re.compile(r"\s*(COR|CC[A-Z])\b")
_FORECAST_VALIDITY = re.compile(r"\s*\d{4}/\d{4}\b")  # with which a TAF goes on
_GLIMPSED_BYTES = 2**13  # room for the comments with which Ogimet begins
_CURRENT_DAYS = 28
# Up to this share of a file's reports may be far from the dates before them, as a stuck station's are.
_STRAY_SHARE = 0.1
# By header, the library's attribute and its name for those units.
_VARIABLES = {
    "t2m [degC]": ("temp", "C"),
    "d2m [degC]": ("dewpt", "C"),
    "ws10 [m/s]": ("wind_speed", "MPS"),
    "msl [hPa]": ("press_sea_level", "HPA"),
    "qnh [hPa]": ("press", "HPA"),
}


class _Report(NamedTuple):
    """One report, whose ``body`` is all that follows its time. ``dated`` is its date, if the file tells."""

    station: str
    day: int
    clock: timedelta
    body: str
    is_correction: bool
    dated: datetime | None


def holds_metar(path: Source) -> bool:
    """Say whether one of a file's first lines is a report."""
    with unpacked(path).open("rb") as file:
        return bool(_LINE_OF_REPORT.search(_decoded(file.read(_GLIMPSED_BYTES))))


def read_metar(path: Source, month: str | None) -> tuple[pd.DataFrame, list[str]]:
    """Return a file's reports under headers such as ``t2m [degC]``, and notes on what was left out.

    Of a station's reports for one time, a correction counts before any other, and else the last.
    """
    content = unpacked(path)
    if content.stat().st_size > MAXIMUM_BYTES:
        raise InputError(f"it is larger than {MAXIMUM_BYTES >> 30} GiB: split it")
    reports = list(_reports(_decoded(content.read_bytes())))
    notes = _check_month(reports, month)
    if month == "current":
        # The file's own time counts, so that it means the same when it is read again.
        written = (path if isinstance(path, Path) else content).stat().st_mtime
        day = datetime.fromtimestamp(written, UTC).replace(
            hour=0, minute=0, second=0, microsecond=0, tzinfo=None
        )
        reports = [
            report._replace(dated=report.dated or _day_near(day, report.day, _CURRENT_DAYS))
            for report in reports
        ]

    rows = {}
    counts: Counter[str] = Counter()
    for report in sorted(reports, key=lambda report: report.is_correction):
        time = _time_of(report, month)
        if time is None:
            counts["have an impossible time or no date near theirs, and are left out"] += 1
        elif "NIL" in report.body.split()[:2]:
            counts["are NIL"] += 1
        else:
            values, is_whole = _values(report, time)
            counts["have groups that were not understood"] += not is_whole
            counts["are corrections"] += report.is_correction
            rows[report.station, time] = {"time": time, "station": report.station, **values}
    frame = pd.DataFrame(list(rows.values())).dropna(axis=1, how="all")
    if len(frame.columns) <= 2:
        raise NoRowsError("it has no METAR with any value: fetch the reports again")
    notes += [f"{count} of {len(reports)} METARs {what}" for what, count in counts.items() if count]
    notes.append("of METARs, the gusts, rain, visibility, weather and clouds are not read")
    return frame, notes


def _decoded(content: bytes) -> str:
    is_utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _reports(text: str) -> Iterator[_Report]:
    """Yield the reports of a text. Each ends at an equals sign, an empty line, a date or the next report."""
    marks = list(_DATE_OR_HEAD.finditer(text))
    ends = [*(mark.start() for mark in marks[1:]), len(text)]
    dated = None
    for mark, end in zip(marks, ends, strict=True):
        if mark["date"]:
            dated = _date(mark["date"])
            continue
        body = re.split(r"=|\n\s*\n|#", text[mark.end() : end])[0]
        if "TAF" in mark["kind"] or _FORECAST_VALIDITY.match(body):
            continue
        corrected = _CORRECTION.match(body)
        yield _Report(
            station=mark["station"],
            day=int(mark["day"]),
            clock=timedelta(hours=int(mark["hour"]), minutes=int(mark["minute"])),
            body=" ".join(body[corrected.end() if corrected else 0 :].split()),
            is_correction=bool(corrected) or "COR" in mark["kind"],
            dated=_day_near(dated, int(mark["day"]), days_back=1) if dated else None,
        )


def _date(text: str) -> datetime:
    try:
        return datetime.strptime(re.sub(r"\D", "", text)[:8], "%Y%m%d")
    except ValueError:
        raise InputError(f"'{text}' is no date: write it year first, such as 2024/07/01") from None


def _day_near(date: datetime, day: int, days_back: int) -> datetime | None:
    """Return the date that is some day of a month, from the day after ``date`` back to some days before."""
    dates = (date - timedelta(days=back) for back in range(-1, days_back + 1))
    return next((each for each in dates if each.day == day), None)


def _check_month(reports: list[_Report], month: str | None) -> list[str]:
    """Refuse reports whose month is not known, and return a note on any that the option gives."""
    undated = [report.day for report in reports if report.dated is None]
    if not undated or (month is None and len(undated) <= _STRAY_SHARE * len(reports)):
        return []
    days = set(undated)
    if month is None:
        raise InputError(
            "it holds METARs, which do not tell their month: give ",
            Option("metar_month", "2024-07"),
            ", or 'current' for the last four weeks, or put a line such as 2024/07/01 before each day",
        )
    if month == "current":
        return ["METARs without a date are taken to be of the four weeks before the file was written"]
    # The first days of a month and the last of one, with none between, are the turn of two months.
    if min(days) < 10 and max(days) > 20 and days.isdisjoint(range(10, 21)):
        raise InputError(
            f"its METARs are of the days {min(days)} and {max(days)}, and so seem to be of two months: put a "
            "line such as 2024/07/01 before those of each day"
        )
    return [f"METARs without a date are taken to be of {month}"]


def _time_of(report: _Report, month: str | None) -> datetime | None:
    """Return a report's time, or None if there is no such time."""
    if report.clock >= timedelta(days=1):
        return None
    if report.dated is not None:
        return report.dated + report.clock
    try:
        return datetime.strptime(f"{month}-{report.day}", "%Y-%m-%d") + report.clock
    except ValueError:  # That month has no such day, or none is given.
        return None


def _values(report: _Report, time: datetime) -> tuple[dict[str, float], bool]:
    """Return a report's values by header, and whether all its groups were understood."""
    try:
        from metar.Metar import Metar
    except ImportError:
        raise InputError("it holds METARs, which need an extra: pip install 'forerun[metar]'") from None
    with warnings.catch_warnings(record=True, action="always") as complaints:
        text = f"{report.station} {time:%d%H%M}Z {report.body}"
        decoded: Any = Metar(text, month=time.month, year=time.year, strict=False)
    values = {}
    for header, (attribute, units) in _VARIABLES.items():
        found = getattr(decoded, attribute)
        values[header] = np.nan if found is None else found.value(units)
    values["wdir [degree]"] = np.nan if decoded.wind_dir is None else decoded.wind_dir.value()
    return values, not complaints
