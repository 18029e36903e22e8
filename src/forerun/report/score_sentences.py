"""The sentences in which a report states a real ensemble's scores, and compares them with others'."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from forerun.report.page import Finding, number
from forerun.report.view import rows


def spoken(method: str) -> str:
    """Return a method's name as it is shown. That of a file, which has a dot, stays as it is."""
    return " - ".join(each if "." in each else each.replace("_", " ") for each in method.split(" - "))


def at_lead(hours: float, lead_label: str) -> str:
    """Return such as ``6 h after the cut-off``, for the label ``hours after the cut-off``."""
    return f"{hours:g} {lead_label.replace('hours', 'h')}"


def _amount(value: float, units: str) -> str:
    return f"{number(value)} {units}".rstrip()


def crps_beside_best(ours: str, crps: Mapping[str, float], rivals: Mapping[str, float], units: str) -> str:
    """Return such as ``'updated' has a CRPS of 0.5 K: 9.1% below that of 'raw'``, given CRPS by method."""
    text = f"'{spoken(ours)}' has a CRPS of {_amount(crps[ours], units)}"
    if not rivals:
        return text
    best = min(rivals, key=lambda method: rivals[method])
    share = abs(crps[ours] / rivals[best] - 1)
    side = "above" if crps[ours] > rivals[best] else "below"
    text += f": {share:.1%} {side} that of '{spoken(best)}'"
    return f"{text}, the best of the others" if len(rivals) > 1 else text


def score_findings(
    variable: str, scores: pd.DataFrame, comparisons: pd.DataFrame, *, ours: str, units: str, lead_label: str
) -> Iterator[Finding]:
    """Yield a warning for each method that clearly beats ours at some lead, and then the first lead's scores.

    Args:
        variable: Its name.
        scores: Its rows of the table of scores.
        comparisons: The table of paired differences.
        ours: The method that is on trial.
        units: The variable's, as they are shown.
        lead_label: What the leads count from, such as ``hours from the start``.
    """
    first_lead = scores["lead_hours"].min()
    values = rows(scores, lead_hours=first_lead).set_index(["metric", "method"])["value"]

    def stated(method: str) -> str:
        crps = _amount(values.get(("crps", method), np.nan), units)
        rmse = _amount(values.get(("rmse", method), np.nan), units)
        return f"'{spoken(method)}' has a CRPS of {crps} and an RMSE of {rmse}"

    sentences = [f"{variable}, {at_lead(first_lead, lead_label)}: {stated(ours)}."]
    lacks_intervals = False
    others = [method for method in scores["method"].unique() if method != ours]
    for other in others:
        differences = rows(comparisons, variable=variable, method=f"{ours} - {other}", metric="crps")
        other_crps = values.get(("crps", other), 0)
        if len(differences) and other_crps > 0:
            share = differences["value"].iloc[0] / other_crps
            side = "higher" if share > 0 else "lower"
            sentences.append(
                f"{stated(other)}: the CRPS of '{spoken(ours)}' is {abs(share):.1%} "
                f"{side}{_significance(differences)}."
            )
            if differences["ci_high"].isna().all():
                lacks_intervals = True
        else:
            sentences.append(f"{stated(other)}.")
        worse_leads = differences["lead_hours"][differences["ci_low"] > 0]
        if len(worse_leads):
            leads = ", ".join(f"{hours:g}" for hours in worse_leads)
            worse = f"the CRPS of '{spoken(ours)}' is worse than that of '{spoken(other)}'"
            yield Finding(f"{variable}: {worse} at {leads} h.", warning=True)
    if lacks_intervals:
        sentences.append("There are too few days to rule out chance.")
    yield Finding(" ".join(sentences))


def _significance(differences: pd.DataFrame) -> str:
    """Return a clause on what the paired intervals, by lead, say of the difference at the first lead."""
    lower_so_far = (differences["ci_high"] < 0).cummin()
    lower_leads = differences["lead_hours"][lower_so_far]
    first = differences.iloc[0]
    if len(lower_leads) > 1:
        return f", and is clearly lower (95%) up to {lower_leads.max():g} h"
    if len(lower_leads) or first["ci_low"] > 0:
        return ", which is clear (95%) at this lead" if len(differences) > 1 else ", which is clear (95%)"
    return "" if np.isnan(first["ci_high"]) else ", which may be chance"
