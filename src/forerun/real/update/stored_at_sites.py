"""The regression at sites, as a record and arrays within a variable's stored update.

The trees are LightGBM's text, as bytes. The ridges' arrays are stacked along a first axis of gaps.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from forerun.arrays import Array
from forerun.preemptive.at_sites.carrying import Carrying
from forerun.preemptive.at_sites.neighbours import RelatedSites
from forerun.preemptive.at_sites.predictors import SiteLayout
from forerun.preemptive.at_sites.regression import SiteRegression
from forerun.preemptive.at_sites.ridge import GapRidge
from forerun.preemptive.at_sites.trees import Trees

_BETWEEN_MODELS = "\f"


@dataclass(frozen=True, eq=False)
class TrainedRegression:
    """A variable's regression, with what it needs to find its sites and predictors in another forecast.

    Attributes:
        stations: The names of its sites, in their order.
        tick_step: The hours between the ticks of its series.
        other_units: The other variables that are predictors, with their units.
    """

    regression: SiteRegression
    stations: tuple[str, ...]
    tick_step: float
    other_units: Mapping[str, str]

    def ranges_at(self, stations: Sequence[str]) -> Array:
        """Return the ``(station, 2)`` least and greatest reports of the training, NaN for a new station."""
        by_name = dict(zip(self.stations, self.regression.layout.ranges, strict=True))
        return np.array([by_name.get(station, (np.nan, np.nan)) for station in stations])


def regression_record(trained: TrainedRegression) -> dict[str, Any]:
    """Return the settings that JSON holds."""
    regression = trained.regression
    return {
        "stations": trained.stations,
        "tick_step": trained.tick_step,
        "other_units": dict(trained.other_units),
        "report_step": regression.layout.report_step,
        "lead_step": regression.layout.lead_step,
        "linear": regression.linear,
        "context": regression.context,
        "informants": regression.informants,
        "carrying": regression.carrying,
    }


def regression_arrays(trained: TrainedRegression) -> dict[str, np.ndarray]:
    """Return the arrays by their keys."""
    regression = trained.regression
    layout = regression.layout
    arrays: dict[str, np.ndarray] = {
        "scales": layout.scales,
        "levels": layout.levels,
        "ranges": layout.ranges,
        "gaps": regression.gaps,
        "sizes": regression.sizes,
        "tree_shares": regression.tree_shares,
        "shapes": regression.shapes,
        "shares": regression.shares,
    }
    for key, neighbours in (("alike", layout.alike), ("upstream", layout.upstream)):
        arrays[f"{key}_sites"] = neighbours.sites
        arrays[f"{key}_weights"] = neighbours.weights
    for field in fields(GapRidge):
        arrays[f"ridge_{field.name}"] = np.array([getattr(ridge, field.name) for ridge in regression.ridges])
    for key, trees in (("mean_trees", regression.mean_trees), ("size_trees", regression.size_trees)):
        if trees is not None:
            arrays[key] = np.frombuffer(_BETWEEN_MODELS.join(trees.texts).encode("ascii"), np.int8)
    return arrays


def regression_from(record: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> TrainedRegression:
    """Return what ``regression_record`` and ``regression_arrays`` were given."""

    def trees(key: str) -> Trees | None:
        if key not in arrays:
            return None
        return Trees(tuple(arrays[key].tobytes().decode("ascii").split(_BETWEEN_MODELS)))

    def ridge(number: int) -> GapRidge:
        return GapRidge(**{field.name: arrays[f"ridge_{field.name}"][number] for field in fields(GapRidge)})

    layout = SiteLayout(
        report_step=record["report_step"],
        lead_step=record["lead_step"],
        scales=arrays["scales"],
        levels=arrays["levels"],
        ranges=arrays["ranges"],
        alike=RelatedSites(arrays["alike_sites"], arrays["alike_weights"]),
        upstream=RelatedSites(arrays["upstream_sites"], arrays["upstream_weights"]),
    )
    regression = SiteRegression(
        layout=layout,
        linear=tuple(record["linear"]),
        context=tuple(record["context"]),
        gaps=arrays["gaps"],
        ridges=tuple(ridge(number) for number in range(len(arrays["gaps"]))),
        sizes=arrays["sizes"],
        mean_trees=trees("mean_trees"),
        tree_shares=arrays["tree_shares"],
        size_trees=trees("size_trees"),
        shapes=arrays["shapes"],
        shares=arrays["shares"],
        informants=tuple(record["informants"]),
        carrying=Carrying(*record["carrying"]) if record.get("carrying") else None,
    )
    return TrainedRegression(
        regression, tuple(record["stations"]), record["tick_step"], record["other_units"]
    )
