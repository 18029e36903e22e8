"""A monitor of innovations: which stations or instruments disagree with the backgrounds for good.

Backgrounds err now one way and now the other, and alike at many stations. So a mean innovation that stands
out from those of the other stations points to the station (Hollingsworth et al. 1986). Innovations are in
their observations' errors, z = (y − H x_b) / σ, so that levels and variables can be pooled.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from forerun.arrays import Array
from forerun.observing.quality import DEVIATIONS_PER_MEDIAN

LEAST_CYCLES = 8
"""Nothing is said of a station or an instrument that reported in fewer cycles."""
LEAST_BIAS = 0.5
"""A mean innovation is a fault from this size on. A smaller bias adds under 12% to the reports' error."""

BIASED = "biased"
REJECTED = "mostly rejected"

# The chance that sampling alone has any sound station of a network named.
_FALSE_ALARMS = 0.001
# A mean must also lie so many robust standard deviations from those of the instrument's other stations, since
# an imperfect model has biases that differ from place to place. That takes so many stations.
_DEVIATIONS = 4.0
_LEAST_PEERS = 5
# A station is named if over half of its reports are rejected, but under this share of a typical peer's.
_USUAL_REJECTIONS = 0.1
# The most correlation from one cycle to the next that is allowed for. At 1 no mean would be known at all.
_MOST_CORRELATION = 0.9


def innovation_summary(reports: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """Return the statistics of each group of reports that spans ``LEAST_CYCLES``.

    Args:
        reports: Has the columns ``time``, ``z``, ``rejected`` and the keys.
        keys: What tells the groups apart.

    Returns:
        The keys, with the numbers of ``reports`` and of ``cycles``, and the share ``rejected``. Of the other
        reports: the ``mean``, its ``standard_error`` and the ``rms``. Cycles count alike in the mean.
    """
    kept = reports["z"].mask(reports["rejected"])
    by_cycle = reports.assign(z=kept, squared=kept**2).groupby([*keys, "time"])
    cycles = by_cycle.agg(
        z=("z", "mean"),
        squared=("squared", "mean"),
        reports=("rejected", "size"),
        rejected=("rejected", "sum"),
    )
    groups = cycles.groupby(level=list(keys))
    anomaly = cycles["z"] - groups["z"].transform("mean")
    lagged = anomaly * anomaly.groupby(level=list(keys)).shift()
    count = groups["z"].count()
    variance = groups["z"].var()
    correlation = (lagged.groupby(level=list(keys)).mean() / variance).fillna(0).clip(0, _MOST_CORRELATION)
    # n cycles with the correlation ρ are worth n (1 − ρ) / (1 + ρ) independent ones.
    independent = count * (1 - correlation) / (1 + correlation)
    summary = pd.DataFrame(
        {
            "reports": groups["reports"].sum(),
            "cycles": count,
            "rejected": groups["rejected"].sum() / groups["reports"].sum(),
            "mean": groups["z"].mean(),
            "standard_error": np.sqrt(variance / independent),
            "rms": np.sqrt(groups["squared"].mean()),
        }
    )
    return summary[groups.size() >= LEAST_CYCLES].reset_index()


def with_station_faults(summary: pd.DataFrame) -> pd.DataFrame:
    """Return a summary by ``station`` and ``instrument`` with each row's ``fault``, or an empty text."""
    peers = summary.groupby("instrument")
    has_peers = peers["mean"].transform("count") >= _LEAST_PEERS
    departure = summary["mean"] - peers["mean"].transform("median").where(has_peers, 0)
    scatter = DEVIATIONS_PER_MEDIAN * departure.abs().groupby(summary["instrument"]).transform("median")
    stands_out = departure.abs() > _DEVIATIONS * scatter.where(has_peers, 0)
    is_biased = stands_out & _is_bias(departure, summary) & (summary["mean"].abs() > LEAST_BIAS)
    usual_rejections = peers["rejected"].transform("median").where(has_peers, summary["rejected"].min())
    is_rejected = (summary["rejected"] > 0.5) & (usual_rejections < _USUAL_REJECTIONS)
    return summary.assign(fault=np.select([is_rejected, is_biased], [REJECTED, BIASED], ""))


def with_instrument_faults(summary: pd.DataFrame) -> pd.DataFrame:
    """Return a summary by ``instrument`` with each row's ``fault``. One instrument alone is never blamed."""
    is_biased = _is_bias(summary["mean"], summary) & (len(summary) > 1)
    is_rejected = (summary["rejected"] > 0.5) & (summary["rejected"].min() < _USUAL_REJECTIONS)
    return summary.assign(fault=np.select([is_rejected, is_biased], [REJECTED, BIASED], ""))


def _is_bias(departure: "pd.Series[float]", summary: pd.DataFrame) -> "pd.Series[bool]":
    """Say which mean innovations are large enough to matter, and beyond chance by Student's test."""
    from scipy.special import stdtrit

    tail = _FALSE_ALARMS / (2 * max(len(summary), 1))  # shared among all the means, on both sides
    limit: Array = -stdtrit(summary["cycles"].to_numpy() - 1, tail) * summary["standard_error"].to_numpy()
    return departure.abs() > np.maximum(limit, LEAST_BIAS)
