"""What the mean of EMOS is regressed on, and the groups of cases that share a coefficient.

A new predictor is a function here, an entry in ``PREDICTORS``, and a row in ``terms.CANDIDATE_TERMS``.
The names of predictors and groupings are stored with a training, so those that exist must keep their meaning.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from forerun.arrays import Array, Indices

# The two kinds of predictor that `screening` chooses: single members, and other variables of the forecast.
MEMBERS = "members"
VARIABLES = "variables"

BY_SITE = ("site", "site_hour")
"""The groupings whose coefficients are each site's own."""

HOURS_A_DAY = 24
MONTHS_A_YEAR = 12
_DAYS_A_YEAR = 365.2425  # of the Gregorian calendar
# The annual and the semi-annual wave. The second lets the seasons differ in length and strength.
_HARMONICS = (1, 2)
# A site's daily cycle is learned in parts of this length, since single hours would have few cases.
_HOURS_A_PART = 3
PARTS_A_DAY = HOURS_A_DAY // _HOURS_A_PART


@dataclass(frozen=True, eq=False)
class Cases:
    """What the regressions know of some forecasts. A case is one start, lead and place.

    In training each array is ``(case,)``. In prediction they broadcast to ``(start, place)``.

    Attributes:
        mean: The raw ensemble's latent mean.
        valid: The time that is forecast.
        lead: The lead's position among the trained leads.
        site: The place's position among the trained sites, or −1.
        screened: For ``MEMBERS`` and ``VARIABLES``, the chosen predictors as anomalies, NaN where absent.
    """

    mean: Array
    valid: NDArray[np.datetime64]
    lead: Indices
    site: Indices
    screened: Mapping[str, Sequence[Array]] = field(default_factory=dict)

    def groups(self, grouping: str) -> Indices:
        """Return the number of each case's group, in the shape of ``mean``."""
        return np.broadcast_to(self.compact_groups(grouping), self.mean.shape)

    def compact_groups(self, grouping: str) -> Indices:
        """Return the groups' numbers in the least shape that broadcasts. An unknown site's is negative."""
        match grouping:
            case "all":
                return np.array(0)
            case "band":  # the first lead, the next two, the next four, and so on
                return np.asarray(np.log2(self.lead + 1).astype(np.int64))
            case "lead":
                return self.lead
            case "hour":
                return self.valid.astype("datetime64[h]").astype(np.int64) % HOURS_A_DAY
            case "month":
                return self.valid.astype("datetime64[M]").astype(np.int64) % MONTHS_A_YEAR
            case "site":
                return self.site
            case "site_hour":
                return self.site * PARTS_A_DAY + part_of_day(self.valid)
        raise KeyError(grouping)

    def columns(self, predictors: str, centres: Array | float) -> list[Array]:
        """Return the columns of a regression's design matrix.

        Args:
            predictors: A key of ``PREDICTORS`` or of ``screened``.
            centres: For each case, the ensemble mean about which a slope acts.
        """
        if predictors in self.screened:
            # An absent predictor counts as usual, which is an anomaly of zero.
            return [np.where(np.isnan(anomaly), 0, anomaly) for anomaly in self.screened[predictors]]
        columns = []
        for predictor in PREDICTORS[predictors]:
            columns += predictor(self, centres)
        return columns


def _offset(cases: Cases, centres: Array | float) -> list[Array]:
    """Return a constant, whose coefficient takes out a bias."""
    return [np.ones(cases.mean.shape)]


def _slope(cases: Cases, centres: Array | float) -> list[Array]:
    """Return the ensemble mean less its group's average, so that a slope adds no bias to the group."""
    return [cases.mean - centres]


def _season(cases: Cases, centres: Array | float) -> list[Array]:
    """Return the sine and the cosine of each harmonic of the year."""
    day = cases.valid.astype("datetime64[D]").astype(np.int64)
    angle = 2 * np.pi * day / _DAYS_A_YEAR
    columns = []
    for harmonic in _HARMONICS:
        columns.append(np.sin(harmonic * angle))
        columns.append(np.cos(harmonic * angle))
    return columns


PREDICTORS: dict[str, tuple[Callable[[Cases, Array | float], list[Array]], ...]] = {
    "offset": (_offset,),
    "slope": (_slope,),
    "season": (_season,),
    "slope_season": (_slope, _season),
    "line": (_offset, _slope),
    "line_season": (_offset, _slope, _season),
}
"""By name, the sets of predictors that one regression may fit together."""


def is_seasonal(predictors: str) -> bool:
    """Say whether a set of predictors includes the harmonics of the year."""
    return _season in PREDICTORS.get(predictors, ())


def has_slope(predictors: str) -> bool:
    """Say whether a set of predictors includes the ensemble mean."""
    return _slope in PREDICTORS.get(predictors, ())


def part_of_day(times: NDArray[np.datetime64]) -> Indices:
    """Return in which of the ``PARTS_A_DAY`` some times lie, counted from midnight UTC."""
    return np.asarray(times.astype("datetime64[h]").astype(np.int64) % HOURS_A_DAY // _HOURS_A_PART)


def valid_times(starts: NDArray[np.datetime64], hours: Array) -> NDArray[np.datetime64]:
    """Return starts plus leads in hours, to the second. The two must broadcast."""
    return np.asarray(starts + np.round(hours * 3600).astype("timedelta64[s]"))
