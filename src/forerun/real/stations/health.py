"""A station's health, from what quality control made of its reports."""

import numpy as np
import pandas as pd

from forerun.real.matching.rejections import FAULT_NAMES

GOOD = "good"
SILENT = "silent"

# Quality control rejects at most about this share of a sound station's reports.
_FALSE_ALARM_SHARE = 0.005
# A station has a fault if a sound one would have so many rejections less often than this,
_CHANCE = 1e-3
# or if this share of its reports is rejected, however few they are.
_FAULTY_SHARE = 0.1
# The newest days are judged by themselves too, so that a long record does not hide a new fault.
_RECENT = np.timedelta64(7, "D")
# A station is silent if the network has gone on for a day without it, and for this many of its usual steps.
_SILENT_TIME = np.timedelta64(1, "D")
_SILENT_STEPS = 10


def health_table(reports: pd.DataFrame, rejections: pd.DataFrame) -> pd.DataFrame:
    """Return each station's ``status``, its counts, and the times of its reports and its faults.

    Args:
        reports: The ``time`` and the ``station`` of every report.
        rejections: Those of the rejected ones, with their ``reason``.
    """
    reports = reports.drop_duplicates(["station", "time"]).sort_values("time")
    rejections = rejections.drop_duplicates(["station", "time"])
    rejections = rejections.assign(fault=rejections["reason"].map(FAULT_NAMES))
    faults = dict(iter(rejections.groupby("station")))
    newest = reports["time"].max()
    rows = {}
    for station, own in reports.groupby("station"):
        rejected = faults.get(station, rejections.iloc[:0])
        rows[station] = {
            "status": _status(own["time"], rejected, newest),
            "reports": len(own),
            "rejected": len(rejected),
            "first_rejected": rejected["time"].min(),
            "last_rejected": rejected["time"].max(),
            "last_report": own["time"].max(),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def _status(times: pd.Series, rejected: pd.DataFrame, newest: pd.Timestamp) -> str:
    """Return a station's status: its commonest fault, of the newest days if it has one then."""
    last = times.max()
    for since in (last - _RECENT, times.min()):
        faults = rejected["fault"][rejected["time"] >= since]
        if _are_too_many(len(faults), int((times >= since).sum())):
            # A fault's first reports are rejected as outliers, before its kind has shown.
            known = faults[faults != "outlier"]
            return str((known if 4 * len(known) >= len(faults) else faults).mode().iloc[0])
    usual_step = times.diff().median() if len(times) > 1 else _SILENT_TIME
    return SILENT if newest - last > max(_SILENT_TIME, _SILENT_STEPS * usual_step) else GOOD


def _are_too_many(rejected: int, reports: int) -> bool:
    from scipy.stats import binom

    if not rejected:
        return False
    return bool(
        rejected >= _FAULTY_SHARE * reports or binom.sf(rejected - 1, reports, _FALSE_ALARM_SHARE) < _CHANCE
    )
