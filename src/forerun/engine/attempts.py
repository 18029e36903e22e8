"""Leave word of a run that sets out to issue a study's forecast, so that a monitor can tell if it did not.

A run locks a marker before its first job, and the job that issues the forecast deletes it. So a marker that
nobody holds was left by a run that failed or was killed. Only the standard library is imported here.
"""

import fcntl
import json
from contextlib import suppress
from pathlib import Path
from typing import IO

from forerun.errors import StoreError
from forerun.store.json_text import plain_json

ACCOUNT = "latest.json"
_MARKER = "logs/latest.attempt"
_RECORD = "logs/latest.digest"
_FAILED = "the last run failed: "
_UNFINISHED = "it ended before it had issued its forecast"


def begin_attempt(root: Path) -> IO[str]:
    """Mark a run as under way, for as long as the file that is returned stays open."""
    (root / _MARKER).parent.mkdir(parents=True, exist_ok=True)
    # A former run's reason stays in it, since that run is the last one until this one ends.
    if not (root / _MARKER).exists() or not _is_held(root):
        _keep_reason(root)
    marker = (root / _MARKER).open("a", encoding="utf-8")
    with suppress(OSError):  # some clusters' file systems have no locks
        fcntl.flock(marker, fcntl.LOCK_SH)
    # The forecast is due from now on, even if the cause of this run is undone.
    (root / _RECORD).unlink(missing_ok=True)
    return marker


def _keep_reason(root: Path) -> None:
    """Write down that the run before was killed, which it could not do itself."""
    marker = root / _MARKER
    if marker.exists() and not marker.stat().st_size:
        marker.write_text(_UNFINISHED, "utf-8")


def end_attempt(root: Path) -> None:
    """Note that the forecast has been issued."""
    (root / _MARKER).unlink(missing_ok=True)


def is_attempted(root: Path) -> bool:
    """Say whether some run has set out to issue a forecast, and has not done so."""
    return (root / _MARKER).exists()


def fail_attempt(root: Path, reason: str) -> None:
    """Record why a run has failed, also among the warnings of the last forecast's account."""
    from forerun.store.atomic import replacing

    with suppress(OSError, StoreError, ValueError, KeyError):  # which must not hide the failure itself
        (root / _MARKER).parent.mkdir(exist_ok=True)
        (root / _MARKER).write_text(reason, "utf-8")
        (root / _RECORD).unlink(missing_ok=True)  # so that the next run that works writes a clean account
        account = json.loads((root / ACCOUNT).read_text("utf-8"))
        others = [each for each in account["warnings"] if not each.startswith(_FAILED)]
        account["warnings"] = [_FAILED + reason, *others]
        with replacing(root / ACCOUNT) as draft:
            draft.write_text(plain_json(account, indent=1, ensure_ascii=False) + "\n", "utf-8")


def last_failure(root: Path) -> str | None:
    """Return a warning if the last run that has ended did not issue its forecast."""
    try:
        reason = (root / _MARKER).read_text("utf-8", "replace")
        if not reason and _is_held(root):
            return None
    except FileNotFoundError:
        return None
    return _FAILED + (reason or _UNFINISHED)


def _is_held(root: Path) -> bool:
    with (root / _MARKER).open() as marker:
        try:
            fcntl.flock(marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return True
    return False
