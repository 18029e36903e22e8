"""Settings of a single observation, whose increment shows a scheme's covariances."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from forerun.engine.settings import Count, Position, Positive, Settings
from forerun.errors import InputError
from forerun.models.base import Model
from forerun.observing.networks import point_network
from forerun.observing.observations import Network
from forerun.observing.operators import Derived, Interpolation
from forerun.stages.nature.regions import measure
from forerun.verification.quantities import Quantity


class SingleObservationSettings(Settings):
    """The increment that one observation would give, in place of a cycle's own observations."""

    day: Count
    """The day, whose last cycle is taken."""
    field: str | None = None
    """The field that is observed. By default the state."""
    x: Position
    """The place, which is rounded to the grid."""
    y: Position | None = None
    """Needed unless the model is a ring."""
    level: int | None = None
    """Needed if the field has levels."""
    error: Positive
    """The observation's error."""
    innovation: float = 1.0
    """The observation less the background."""
    show: list[str] = Field(default=[])
    """Further fields whose increments to keep, on the same level."""

    def observed(self, model: Model) -> str:
        return self.field or model.space.variable

    def network(self, model: Model) -> Network:
        """Return the observation's network, or raise an error if it is not on the model's grid."""
        field = model.field(self.observed(model))
        wanted: dict[str, float | None] = {"level": self.level, "x": measure(field.space, self.x)}
        wanted["y"] = measure(field.space, self.y) if self.y else None
        place = []
        for name, axis in field.space.axes.items():
            value = wanted.get(name)
            if value is None or not axis[0] <= value <= axis[-1]:
                raise InputError(
                    f"give {name}, from {axis[0]:g} to {axis[-1]:g}, and a field that is no vector"
                )
            place.append(int(np.abs(axis - value).argmin()))
        for name in self.show:
            shown = model.field(name)
            Quantity(shown, self.level if "level" in shown.space.axes else None)
        point = point_network(
            field.space, self.error, np.array([np.ravel_multi_index(place, field.space.shape)])
        )
        assert isinstance(point.operator, Interpolation)
        return replace(point, operator=Derived(field, point.operator))
