"""The tables of docs/preemptive.md."""

import pandas as pd
from runs import Workspace, mean, percent, ranged

from forerun.store.results import Results

SCORES = {"preemptive": ("mse", 1e-10), "preemptive_qg": ("energy", 1)}
"""Each study's score, and its unit."""


def _score(workspace: Workspace, study: str, method: str, metric: str | None = None) -> pd.Series:
    return workspace.runs(study).value(method=method, metric=metric or SCORES[study][0], lead_hours=24)


def closed(workspace: Workspace, study: str, method: str) -> str:
    """Return the share of the gap to the rerun that an update closes."""
    metric = f"{SCORES[study][0]}_gap_closed"
    return percent(workspace.runs(study).value("comparisons", method=method, metric=metric))


def _milliseconds(workspace: Workspace, study: str, method: str) -> str:
    return mean(workspace.runs(study).value("timings", method=method), 1e-3, 2)


def _like_with_like(workspace: Workspace, study: str, methods: dict[str, str]) -> list[dict[str, object]]:
    return [
        {
            "Method": f"`{method}`: {words}",
            "Error": ranged(_score(workspace, study, method), SCORES[study][1]),
        }
        | {"Gap closed": closed(workspace, study, method) if method.startswith("preemptive") else ""}
        | {"Time, ms": _milliseconds(workspace, study, method)}
        | (
            {"In advance, ms": _milliseconds(workspace, study, f"{method}_preparation")}
            if "learned" in method
            else {}
        )
        for method, words in methods.items()
    ]


def barotropic(workspace: Workspace) -> list[dict[str, object]]:
    """The methods with MOS."""
    methods = {
        "no_update_mos": "the old ensemble's mean",
        "preemptive_mos": "the paper's update, tuned, with a pooled Q",
        "preemptive_blended": "three tapered increments",
        "preemptive_learned": "72 scouts and a displacement",
        "hybrid_mos": "an analysis and one run",
    }
    return _like_with_like(workspace, "preemptive", methods)


def channel(workspace: Workspace) -> list[dict[str, object]]:
    """The same where a rerun is costly."""
    methods = {
        "no_update_mos": "the old ensemble's mean",
        "preemptive_mos": "the paper's update, tuned, with Q",
        "preemptive_learned": "48 scouts",
        "single_mos": "an analysis and one run",
        "hybrid_mos": "32 analyses and runs",
    }
    return _like_with_like(workspace, "preemptive_qg", methods)


def times(workspace: Workspace) -> list[dict[str, object]]:
    """The update's time as a share of the ensemble rerun's, each from one job."""
    runs = workspace.runs("preemptive_qg")
    own = runs.value("timings", method="preemptive_learned")
    return [
        {
            "The update's time, as a share of": words,
            "%": ranged(own / runs.value("timings", method=method), 0.01, 2),
        }
        for method, words in (("hybrid_mos", "the ensemble rerun's"), ("raw", "its 32 runs alone"))
    ]


def members(workspace: Workspace) -> list[dict[str, object]]:
    """The members' CRPS as a share of the old ensemble's, and their spread as a share of their error."""

    def cells(study: str, method: str) -> dict[str, object]:
        crps, spread, rmse = (_score(workspace, study, method, each) for each in ("crps", "spread", "rmse"))
        old = _score(workspace, study, "no_update_ensemble", "crps")
        return {
            f"`{study}`: CRPS": percent(crps / old) if method != "no_update_ensemble" else "100%",
            f"`{study}`: spread / RMSE": mean(spread / rmse, 1, 2),
        }

    return [
        {"Ensemble": words} | cells("preemptive", method) | cells("preemptive_qg", method)
        for method, words in (
            ("no_update_ensemble", "the old one"),
            ("preemptive_learned_members", "updated"),
            ("ensemble", "the cycle's next"),
        )
    ]


def paper(workspace: Workspace) -> list[dict[str, object]]:
    """The paper's table, with our variants of its rows."""
    return [
        {"Method": f"`{method}`", "Is": words, "Published": published}
        | {"Ours": ranged(_score(workspace, "preemptive", method), 1e-10)}
        | {"Gap closed": closed(workspace, "preemptive", method) if method.startswith("preemptive_") else ""}
        for method, words, published in (
            ("no_update", "the old 48 h forecast", "8.718"),
            ("hybrid", "a rerun from an analysis with w = 0.5", "5.071"),
            ("hybrid_localized", "… localized", "5.045"),
            ("enkf", "a rerun from the ensemble's covariance alone", "7.734"),
            ("enkf_localized", "… localized", "5.307"),
            ("enkf_tuned", "… with a tuned radius", ""),
            ("enkf_localized_q_unpooled", "… with Q", ""),
            ("enkf_localized_q", "… with a pooled Q", ""),
            ("enkf_hindsight", "… tuned, with Q **in hindsight**", "4.569"),
            ("preemptive", "the old forecast, updated", "9.136"),
            ("preemptive_localized", "… localized", "7.343 (38%)"),
            ("preemptive_tuned", "… with tuned radii", ""),
            ("preemptive_localized_q_unpooled", "… with Q", ""),
            ("preemptive_tuned_q", "… tuned, with Q", ""),
            ("preemptive_localized_q", "… with a pooled Q", ""),
            ("preemptive_hindsight", "… tuned, with Q **in hindsight**", "5.906 (77%)"),
        )
    ]


def lengths(workspace: Workspace) -> list[dict[str, object]]:
    """What the training days of each run chose."""
    workspace.means = False
    results = [Results.read(folder) for folder in workspace.runs("preemptive").folders.values()]

    def chosen(role: str, method: str, key: str) -> str:
        trials = [each.archive("standard", role).open(f"{method}.tuning") for each in results]
        return ", ".join(f"{each[key].values[each['error'].values.argmin()] / 1000:.0f}" for each in trials)

    return [
        {
            "Length": words,
            "Of": f"`{method}`",
            "Published, km": published,
            "Ours, by seed": chosen(role, method, key),
        }
        for words, role, method, key, published in (
            ("D", "learn_rerun", "hybrid_mos", "length", "not stated"),
            ("radius", "learn_rerun", "enkf_tuned", "localization_radius", 1000),
            ("radius", "tune_update", "preemptive_tuned_q", "localization_radius", 1000),
            ("radius across two times", "tune_update", "preemptive_tuned_q", "target_radius", 1400),
        )
    ]
