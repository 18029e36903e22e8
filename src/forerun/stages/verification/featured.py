"""Which experiments a report draws, when there are too many for all."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TypeVar

from forerun.engine.stage import Stage
from forerun.report.view import View

Experiment = TypeVar("Experiment", bound=Stage)


def sweeps_of(view: View) -> list[list[str]]:
    """Return the experiments' names, grouped by the entry of the study that they came from."""
    swept = view.results.settings.get("swept", {})
    groups: dict[object, list[str]] = defaultdict(list)
    for name in view.results.experiments:
        groups[swept[name]["entry"] if name in swept else name].append(name)
    return list(groups.values())


def featured(view: View, experiments: Sequence[Experiment], most: int) -> list[Experiment]:
    """Return at most so many experiments: each sweep's best and those of no sweep, then the second best.

    The best has the first score that is nearest to zero. They stay in the study's order.
    """
    first_scores = view.scores.drop_duplicates("experiment").set_index("experiment")["value"].abs().dropna()
    rank: dict[str, int] = {}
    for names in sweeps_of(view):
        best_first = sorted(names, key=lambda name: first_scores.get(name, float("inf")))
        rank |= {name: place for place, name in enumerate(best_first)}
    chosen = {each.name for each in sorted(experiments, key=lambda each: rank[each.name])[:most]}
    return [each for each in experiments if each.name in chosen]
