"""The time by which a forecast's age is judged. A replay or a test may give another than the clock's."""

import os
from datetime import UTC, datetime

from forerun.errors import InputError

NOW = "FORERUN_NOW"
"""The variable of the environment that gives another time than the clock's, for a replay."""


def current_time(given: str | datetime | None = None) -> datetime:
    """Return the time that is given, or else that of ``FORERUN_NOW``, or else the clock's. UTC by default."""
    time = given or os.environ.get(NOW) or datetime.now(UTC)
    if isinstance(time, str):
        try:
            time = datetime.fromisoformat(time)
        except ValueError:
            name = "now" if given else NOW
            raise InputError(
                f"{name} is '{time}', which is no time: give one such as 2025-07-01T06:00"
            ) from None
    return time.replace(tzinfo=UTC) if time.tzinfo is None else time.astimezone(UTC)
