"""Settings of targeted observations."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from forerun.arrays import Array
from forerun.engine.settings import Distance, Interval, Position, Settings
from forerun.errors import InputError
from forerun.models.base import Space
from forerun.stages.nature.regions import measure
from forerun.targeting.deployments import Deployments, square_probes

MAXIMUM_PROBES = 5000

Span = Annotated[list[Position], Field(min_length=2, max_length=2)]


class ProbeSettings(Settings):
    """A square of sondes that slides over an area."""

    x: Span
    """The first and the last centre in x."""
    y: Span
    """The same in y."""
    step: Distance
    """The distance between centres."""
    per_side: Annotated[int, Field(ge=1, le=10)] = 3
    """Sondes a side."""
    spacing: Distance
    """The distance between sondes."""

    def axes(self, space: Space) -> list[Array]:
        """Return the centres' x and y."""
        step = measure(space, self.step)
        spans = [[measure(space, end) for end in span] for span in (self.x, self.y)]
        counts = [int(np.floor((last - first) / step + 1e-9)) + 1 for first, last in spans]
        if min(counts) < 1 or not 2 <= counts[0] * counts[1] <= MAXIMUM_PROBES:
            raise InputError(f"x and y must ascend, and with the step give 2 to {MAXIMUM_PROBES} probes")
        return [first + step * np.arange(count) for (first, _), count in zip(spans, counts, strict=True)]

    def build(self, space: Space) -> Deployments:
        """Return the probes, x varying fastest."""
        centres = np.stack(np.meshgrid(*self.axes(space)), axis=-1).reshape(-1, 2)
        return Deployments.of(square_probes(centres, self.per_side, measure(space, self.spacing)))


class TargetingSettings(Settings):
    """Choose where to drop sondes for `verification.region`, then assimilate them and forecast."""

    observe_at: Interval
    """The lead of the ensemble forecast at which the sondes fall."""
    verify_at: Interval
    """The lead at which the forecast matters."""
    probe: ProbeSettings
    """The candidates. Sondes have the errors of the routine network."""
    routine: Literal["assimilated", "analysis_variance"] = "assimilated"
    """How the routine network is allowed for: assimilated at each stored lead up to `observe_at`, or by the
    paper's transform to the variances of the forecast's own analysis."""
