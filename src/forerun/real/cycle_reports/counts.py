"""How many reports of each variable a cycle has, for the account of a live run."""

from collections import Counter

import pandas as pd

# A variable's usual number of reports is the least in so many cycles before. So one that comes only now and
# then, as from a satellite's passes, is never missed.
_EARLIER_CYCLES = 4

KINDS = ("usable", "faulty", "missing", "unobserved")
"""What a report may be before the cycle. One is `unobserved` if the study does not observe its variable."""


def counts_by_cycle(reports: pd.DataFrame, times: range, interval: int) -> list[dict[str, int | str]]:
    """Return a record for each cycle and variable: its ``used_at``, and its number of each of the ``KINDS``.

    Its number of ``usual`` reports is that of the usable ones in the cycles before. The newest cycle may
    still wait for its last hours, so only the hours that a cycle has are counted in those.

    Args:
        reports: With ``used_at``, ``lag``, ``variable`` and ``kind``.
        times: Those of the wanted analyses, in seconds.
        interval: The seconds from one to the next.
    """
    cycles = dict(list(reports.groupby("used_at")))
    records: list[dict[str, int | str]] = []
    for own in cycles.values():
        used_at = int(own["used_at"].iloc[0])
        if not times.start <= used_at < times.stop:
            continue
        earlier = [cycles.get(used_at - (back + 1) * interval, own[:0]) for back in range(_EARLIER_CYCLES)]
        least_lag = own["lag"].min()
        before = [
            Counter(each["variable"][(each["kind"] == "usable") & (each["lag"] >= least_lag)])
            for each in earlier
        ]
        found = Counter(zip(own["variable"], own["kind"], strict=True))
        for name in sorted({*own["variable"], *before[0]}):
            usual = min(each[name] for each in before)
            counts = {kind: found[name, kind] for kind in KINDS}
            records.append({"used_at": used_at, "variable": name, "usual": usual, **counts})
    return records
