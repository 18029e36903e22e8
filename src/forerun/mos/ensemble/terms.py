"""Which terms the mean may have, in which order they are tried, and how much evidence each needs."""

from collections.abc import Sequence
from dataclasses import replace

from forerun.mos.ensemble.archive import EmosArchive
from forerun.mos.ensemble.distribution import Distribution
from forerun.mos.ensemble.mean import StagewiseRidge
from forerun.mos.ensemble.predictors import BY_SITE, MEMBERS, VARIABLES, has_slope, is_seasonal
from forerun.mos.ensemble.screening import CandidatePredictors, ScreenedPredictors, screen

# The ensemble mean follows the season, so a slope is first tried together with the season, and then alone.
CANDIDATE_TERMS = (
    ("all", ("offset", "season", "slope_season", "slope")),
    ("band", ("offset", "season", "slope_season", "slope")),
    ("hour", ("offset", "season")),
    ("site", ("offset", "season", "slope_season", "slope")),
    ("lead", ("offset", "season", "slope_season", "slope")),
    ("site_hour", ("offset",)),
)
"""Each grouping, from the most pooled to the least, with the keys of ``PREDICTORS`` that are tried in it."""

# The groupings in which the predictors that pass the screening are tried, after all the terms above.
_SCREENED_GROUPINGS = {MEMBERS: ("all", "band"), VARIABLES: ("all", "band", "hour", "site")}

# By how many standard errors a term's held-out gain must exceed zero. More lets in less noise, and loses more
# true terms. This is the usual number, for an archive of most of a year.
_USUAL_EVIDENCE = 0.5
# A gain in a single fold, as from a new station, is exactly one standard error. That must not be enough.
_EVIDENCE_BEYOND_ONE_FOLD = 1.2
# Every term of a shorter archive needs this many, but for a slope.
_SHORT_ARCHIVE_EVIDENCE = 1.5
# A slope from one season pulls the next season's forecasts toward the old climate, which no fold can show.
_SHORT_ARCHIVE_SLOPE_EVIDENCE = 3.0


def add_pooled_line(regression: StagewiseRidge, archive: EmosArchive, distribution: Distribution) -> None:
    """Fit one offset and one slope to all cases, as the first term of a censored distribution.

    Rain always keeps the line. Its raw mean is never below zero, and so could never make a dry day likely.
    """
    evidence = None if distribution.is_rain else _evidence_needed(archive, "all", "slope")
    regression.try_term(archive.cases, "all", "line", evidence)


def add_candidate_terms(regression: StagewiseRidge, archive: EmosArchive, *, slopes: bool = True) -> None:
    """Try each of ``CANDIDATE_TERMS`` that the archive can support, and keep those that help."""
    for grouping, predictor_sets in CANDIDATE_TERMS:
        for predictors in predictor_sets:
            if _can_support(archive, grouping, predictors) and (slopes or not has_slope(predictors)):
                evidence = _evidence_needed(archive, grouping, predictors)
                regression.try_term(archive.cases, grouping, predictors, evidence)


def add_screened_terms(
    regression: StagewiseRidge, archive: EmosArchive, all_candidates: Sequence[CandidatePredictors]
) -> dict[str, ScreenedPredictors]:
    """Try terms in the members and variables that pass the screening. Return those in use, by their kind."""
    in_use = {}
    for candidates in all_candidates:
        kind = candidates.kind
        screened = screen(candidates, archive.cases, regression, seasonal=archive.spans_two_years)
        if screened is None:
            continue
        values = [candidates.values(number) for number in screened.numbers]
        cases = replace(archive.cases, screened={kind: screened.anomalies(values, archive.cases)})
        for grouping in _SCREENED_GROUPINGS[kind]:
            if _can_support(archive, grouping, kind):
                regression.try_term(cases, grouping, kind, _evidence_needed(archive, grouping, kind))
        if any(term.predictors == kind for term in regression.terms):
            in_use[kind] = screened
    return in_use


def _can_support(archive: EmosArchive, grouping: str, predictors: str) -> bool:
    """Say whether an archive has the sites and the years that a term needs."""
    if grouping in BY_SITE and not archive.has_several_sites:
        return False
    return archive.spans_two_years or not is_seasonal(predictors)


def _evidence_needed(archive: EmosArchive, grouping: str, predictors: str) -> float:
    """Return by how many standard errors a term's held-out gain must exceed zero."""
    if not archive.spans_most_of_a_year:
        return _SHORT_ARCHIVE_SLOPE_EVIDENCE if predictors == "slope" else _SHORT_ARCHIVE_EVIDENCE
    if grouping in BY_SITE or predictors in (MEMBERS, VARIABLES):
        return _EVIDENCE_BEYOND_ONE_FOLD
    return _USUAL_EVIDENCE
