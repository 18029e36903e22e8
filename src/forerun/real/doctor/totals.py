"""Amounts that are added up as time goes, and were taken for each period's own."""

from dataclasses import replace

import numpy as np

from forerun.options import Option
from forerun.real.doctor.evidence import correlation, is_clearly_better, unexplained, value_of
from forerun.real.doctor.findings import Suspicion
from forerun.real.doctor.sample import VariableSample
from forerun.real.forecast.periods import statistic

# Of the wet reports of a running total, at most this share is followed by a smaller one: that is a reset. Of
# separate amounts, over half are.
_MOST_FALLS = 0.3
_LEAST_GAIN = 0.2


def running_totals(sample: VariableSample) -> list[Suspicion]:
    """Return a suspicion if the differences between a station's reports fit clearly better than they do."""
    reports = sample.reports
    if statistic(sample.array) != "sum" or not np.isfinite(reports.lengths).all():
        return []
    order = np.lexsort([reports.times, reports.site])
    values = reports.values[order]
    follows = np.diff(reports.site[order], prepend=-1) == 0
    before = np.where(follows, np.roll(values, 1), np.nan)
    falls = values < before
    if falls.sum() >= _MOST_FALLS * (before > 0).sum():
        return []
    differences = np.empty_like(values)
    differences[order] = np.where(falls, values, values - before)  # after a reset, the count begins at zero
    parted = replace(sample, reports=replace(reports, values=differences)).only(np.isfinite(differences))

    as_read = sample.pairs.evened().anomalies()
    other = parted.pairs.evened().anomalies()
    if not is_clearly_better(unexplained, as_read, other, least_gain=_LEAST_GAIN):
        return []
    since_start = Option("periods", {sample.column: "start"})
    suspicion = Suspicion(
        kind="totals",
        variables=(sample.name,),
        claim="the reports are running totals",
        evidence=f"Their differences have a correlation of {value_of(correlation, other):.2f} with the "
        f"forecast, and they themselves {value_of(correlation, as_read):.2f}",
        remedy=f"If they begin anew at each forecast's start, give {since_start}. "
        "Else put the differences in the table",
    )
    return [suspicion]
