"""What an assessment comes to, in a few plain sentences."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from forerun.real.verify.assessment import FORECAST, OTHER, Assessment
from forerun.real.verify.last_error import LAST_ERROR
from forerun.report.score_tables import VariableDisplay
from forerun.report.view import rows
from forerun.report.words import number
from forerun.verification.cases import CASE
from forerun.verification.tables import Subject, comparison_table, score_table

# A bias below this share of the RMSE is under 4% of the mean squared error, and is not worth a sentence.
_SMALL_BIAS = 0.2
# A spread within this factor of the RMSE is called fitting. It is a round figure, and no test.
_SPREAD_FACTOR = 1.25
# With fewer cases, an RMSE is itself uncertain by over 13%, which is 1/√(2n).
_FEWEST_CASES = 30
_MOST_LEADS_LISTED = 6
# Figures would read "$" as mathematics, and tables " - " as a difference.
_UNFIT_FOR_A_LABEL = re.compile(r"[$@]| - |^_")


def file_names(assessment: Assessment) -> dict[str, str]:
    """Return the names of the files behind the methods ``forecast`` and ``other``, where those are known."""
    paths = {}
    for method in (FORECAST, OTHER):
        if method in assessment.forecasts and "source" in assessment.forecasts[method].encoding:
            paths[method] = str(assessment.forecasts[method].encoding["source"])
    for names in ({method: Path(path).name for method, path in paths.items()}, paths):
        if len({*names.values(), *assessment.forecasts}) == len(names) + len(assessment.forecasts):
            return {method: name for method, name in names.items() if not _UNFIT_FOR_A_LABEL.search(name)}
    return {}


def verdict(assessment: Assessment) -> list[str]:
    """Return a paragraph on each variable and event, over all leads, and last the verdict itself."""
    names = {FORECAST: "the forecast", OTHER: "the other forecast"} | file_names(assessment)
    names[LAST_ERROR] = "the raw forecast plus its last error"
    pooled = {subject: _pooled(cases) for subject, cases in assessment.cases.items()}
    first, *_ = pooled
    ours = names.get(first.method, first.method)
    standings: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    errors = []
    paragraphs = []
    for subject in (each for each in pooled if each.method == first.method):
        metric = "brier" if "brier" in pooled[subject] else "crps"
        metrics = (
            ["brier", "brier_skill", "base_rate"] if metric == "brier" else ["crps", "rmse", "bias", "spread"]
        )
        scores = score_table({subject: pooled[subject]}, metrics=metrics).set_index("metric")
        if metric not in scores.index:
            paragraphs.append(f"{subject.variable}: no case could be scored.")
            continue
        units = VariableDisplay.of(assessment.cases[subject]).units
        if metric == "brier":
            sentences = [_event_sentence(subject.variable, scores, ours)]
        else:
            sentences = list(_error_sentences(assessment, subject, scores, ours, units))
            errors.append(f"{_amount(scores['value']['rmse'], units)} in {subject.variable}")
        for rival in (each for each in pooled if each.variable == subject.variable and each != subject):
            name = names.get(rival.method, rival.method)
            difference = comparison_table(pooled, [(subject, rival)], metrics=[metric]).iloc[0]
            standing = _standing(difference)
            sentences.append(_comparison_sentence(standing, name, difference, scores["value"][metric]))
            if metric == "crps":
                standings[name][standing].append(subject.variable)
                sentences += _exceptions(assessment, subject, rival, standing)
        paragraphs.append(" ".join(sentences))
    return [*paragraphs, _conclusion(ours, standings, errors)]


def _pooled(cases: xr.Dataset) -> xr.Dataset:
    """Return the cases of all leads as those of one. Each keeps its start's day, by which it is resampled."""
    # A nanosecond for each lead keeps the starts distinct.
    starts = cases["init"].to_numpy()[:, None] + np.arange(cases.sizes["lead"]).astype("timedelta64[ns]")
    variables = {
        name: (CASE, each.transpose(*CASE).to_numpy().reshape(-1, 1))
        for name, each in cases.items()
        if set(each.dims) == set(CASE)
    }
    return xr.Dataset(variables, {"init": starts.ravel(), "lead": cases["lead"].to_numpy()[:1]}, cases.attrs)


def _amount(value: float, units: str) -> str:
    return f"{number(value)} {units}".rstrip()


def _listed(words: list[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else words[0]


def _error_sentences(
    assessment: Assessment, subject: Subject, scores: pd.DataFrame, ours: str, units: str
) -> Iterator[str]:
    """Yield how large the errors are, how they grow, and whether the bias or the spread is amiss."""
    value = scores["value"]
    yield (
        f"{subject.variable}: over {scores['n']['crps']:,} cases, {ours} has an RMSE of "
        f"{_amount(value['rmse'], units)} and a CRPS of {_amount(value['crps'], units)}."
    )
    by_lead = rows(assessment.scores, method=subject.method, variable=subject.variable, metric="rmse")
    if len(by_lead) > 1:
        first, last = (
            f"{_amount(by_lead['value'].iloc[end], units)} at {by_lead['lead_hours'].iloc[end]:g} h"
            for end in (0, -1)
        )
        counted = "" if assessment.after is None else " after the cut-off"
        yield f"The RMSE is {first}{counted}, and {last}."
    if scores["n"]["crps"] < _FEWEST_CASES:
        yield "Those are too few cases to judge its bias or its spread."
        return
    may_be_chance = scores["ci_low"]["bias"] <= 0 <= scores["ci_high"]["bias"]
    if abs(value["bias"]) > _SMALL_BIAS * value["rmse"] and not may_be_chance:
        side = "high" if value["bias"] > 0 else "low"
        yield f"On average it is {_amount(abs(value['bias']), units)} too {side}."
    spread = value.get("spread", np.nan)
    if not spread > 0:
        yield "It has no spread, and so says nothing of its own errors."
    elif spread * _SPREAD_FACTOR < value["rmse"]:
        yield f"It is too sure of itself: its spread is only {_amount(spread, units)}."
    elif spread > _SPREAD_FACTOR * value["rmse"]:
        yield f"Its spread of {_amount(spread, units)} is wider than its errors."
    else:
        yield "Its spread fits its errors."


def _event_sentence(event: str, scores: pd.DataFrame, ours: str) -> str:
    value = scores["value"]
    often = f"{event} came in {value['base_rate']:.1%} of {scores['n']['brier']:,} cases"
    skill = value.get("brier_skill", np.nan)
    if not np.isfinite(skill):
        return f"{often}, so its chances cannot be judged."
    side = "lower" if skill >= 0 else "higher"
    beside = f"{abs(skill):.0%} {side} than that of always giving that chance"
    return f"{often}. The Brier score of {ours} is {beside}."


def _standing(difference: pd.Series) -> str:
    """Return what a paired difference and its 95% interval say, in words that a rival's name can follow."""
    if difference["value"] == 0:
        return "scores the same as"
    if np.isnan(difference["ci_high"]):
        return "seems better than" if difference["value"] < 0 else "seems worse than"
    if difference["ci_high"] < 0:
        return "is better than"
    return "is worse than" if difference["ci_low"] > 0 else "cannot be told from"


def _comparison_sentence(standing: str, rival: str, difference: pd.Series, own_score: float) -> str:
    rival_score = own_score - difference["value"]
    if difference["value"] == 0 or not rival_score > 0:
        return f"It {standing} {rival}."
    score = "CRPS" if difference["metric"] == "crps" else "Brier score"
    side = "higher" if difference["value"] > 0 else "lower"
    text = f"It {standing} {rival}: its {score} is {abs(difference['value']) / rival_score:.1%} {side}"
    return f"{text}, which may be chance." if standing.startswith("cannot") else f"{text}."


def _exceptions(assessment: Assessment, subject: Subject, rival: Subject, standing: str) -> Iterator[str]:
    """Yield the leads whose own intervals say something else than that of all leads."""
    label = f"{subject.method} - {rival.method}"
    by_lead = rows(assessment.comparisons, method=label, variable=subject.variable, metric="crps")
    for word, is_clear in (("better", by_lead["ci_high"] < 0), ("worse", by_lead["ci_low"] > 0)):
        leads = [f"{hours:g}" for hours in by_lead["lead_hours"][is_clear]]
        if not leads or word in standing:
            continue
        where = f"{_listed(leads)} h"
        if len(leads) > _MOST_LEADS_LISTED:
            where = f"{len(leads)} leads from {leads[0]} to {leads[-1]} h"
        yield f"But it is {word} at {where}."


def _conclusion(ours: str, standings: Mapping[str, Mapping[str, list[str]]], errors: list[str]) -> str:
    if not errors:
        return "Verdict: nothing could be scored."
    clauses = [
        f"{standing} {rival} for {_listed(variables)}"
        for rival, by_standing in standings.items()
        for standing, variables in by_standing.items()
    ]
    if not clauses:
        return (
            f"Verdict: {ours} is typically off by {_listed(errors)}. It was compared with no other forecast."
        )
    text = f"Verdict: {ours} {'. It '.join(clauses)}."
    is_uncertain = any(clause.startswith("seems") for clause in clauses)
    return f"{text} There are too few days to be sure." if is_uncertain else text
