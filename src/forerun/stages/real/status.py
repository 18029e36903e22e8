"""How a daily study is doing, for a monitor. It reads two small files, and imports no large library."""

import json
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import IntEnum
from pathlib import Path

from forerun.engine.attempts import ACCOUNT, last_failure
from forerun.engine.clock import current_time

UTC_FORMAT = "%Y-%m-%dT%H:%M:%SZ"
EARLIEST = timedelta(days=1)
"""A start that is further ahead of the clock than this is taken to have a wrong date."""

# A monitor shows one line. The rest are in latest.json.
_MOST_SHOWN = 5


class Health(IntEnum):
    """The exit status of ``forerun status``. Nagios and its kin call these OK, warning and critical."""

    WELL = 0
    DEGRADED = 1
    NO_CURRENT_FORECAST = 2


@dataclass(frozen=True)
class StudyStatus:
    """A study's ``health`` (0, 1 or 2), newest ``start`` and ``warnings``. It prints as one line."""

    study: str
    health: Health
    start: datetime | None
    warnings: list[str]

    def __str__(self) -> str:
        line = f"{self.study}: {self.health.name.lower().replace('_', ' ')}"
        if self.start is not None:
            line += f", start {self.start:{UTC_FORMAT}}"
        shown = [" ".join(each.split()).rstrip(".") for each in self.warnings[:_MOST_SHOWN]]
        if len(self.warnings) > _MOST_SHOWN:
            shown.append(f"and {len(self.warnings) - _MOST_SHOWN} more in {ACCOUNT}")
        return f"{line}: {'; '.join(shown)}" if shown else line


@dataclass(frozen=True)
class Lifetime:
    """A forecast's start, the time by which a newer one should have come, and that of its last lead."""

    start: datetime
    stale_after: datetime
    valid_until: datetime

    def warning(self, now: datetime) -> str | None:
        """Return what is wrong with its age at some time, if anything."""
        if now > self.valid_until:
            return self.when_expired
        if now <= self.start - EARLIEST:
            return self.when_early
        return self.when_stale if now > self.stale_after else None

    @property
    def when_early(self) -> str:
        return f"the start, {self.start:{UTC_FORMAT}}, lies in the future: correct or withdraw its file."

    @property
    def when_expired(self) -> str:
        return f"the forecast is out of date: its last lead was for {self.valid_until:{UTC_FORMAT}}."

    @property
    def when_stale(self) -> str:
        return f"the start is stale: a newer one was due by {self.stale_after:{UTC_FORMAT}}."


def study_status(path: str | Path, now: str | datetime | None = None) -> StudyStatus:
    """Return how the study in ``results/STUDY`` is doing: by the clock, or at the time ``now``."""
    root = Path(path)
    name = root.resolve().name
    time = current_time(now)
    failure = last_failure(root) if root.is_dir() else None
    failures = [] if failure is None else [failure]
    try:
        account = json.loads((root / ACCOUNT).read_text("utf-8"))
        start = datetime.fromisoformat(account["start"])
        warnings = [*failures, *map(str, account["warnings"])]
        (root / "latest.nc").stat()
        if "valid_until" not in account:
            unknown = "the forecast's age is unknown, since an earlier release issued it: run the study again"
            return StudyStatus(name, Health.NO_CURRENT_FORECAST, start, [unknown, *warnings])
        ends = (datetime.fromisoformat(account[key]) for key in ("stale_after", "valid_until"))
        lifetime = Lifetime(start, *ends)
    except OSError as error:
        lacking = f"{error.filename} cannot be read ({error.strerror})"
        return StudyStatus(name, Health.NO_CURRENT_FORECAST, None, [*failures, lacking])
    except (ValueError, KeyError, TypeError):
        damaged = f"{root / ACCOUNT} is damaged: delete it, and run the study again"
        return StudyStatus(name, Health.NO_CURRENT_FORECAST, None, [*failures, damaged])

    # The account judged the age when it was written.
    of_age = (lifetime.when_early, lifetime.when_stale, lifetime.when_expired)
    warnings = [each for each in warnings if each not in of_age]
    age_warning = lifetime.warning(time)
    if age_warning is not None:
        warnings.insert(0, age_warning)
    health = Health.DEGRADED if warnings else Health.WELL
    if time > lifetime.valid_until:
        health = Health.NO_CURRENT_FORECAST
    return StudyStatus(name, health, start, list(dict.fromkeys(warnings)))
