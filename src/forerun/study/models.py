"""Settings of models, and the models that they describe."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from forerun.study.base import Interval, Metres, Positive, Settings, default

if TYPE_CHECKING:
    from forerun.models.base import Model


class BarotropicSettings(Settings):
    """Barotropic flow on a doubly periodic β-plane."""

    kind: Literal["barotropic"]
    points: Literal[8, 16, 32, 64, 128, 256] = 32
    """Grid points a side."""
    spacing: Metres = default("100km")
    """The distance between them."""
    time_step: Interval = default("15min")
    """The step of the integration."""
    beta: float = 1.6e-11
    """The gradient of the Coriolis parameter, in m⁻¹ s⁻¹."""
    diffusion_time: Interval | None = default("6h")
    """The e-folding time of the shortest wave."""
    relaxation_time: Interval | None = default("8d")
    """The e-folding time of the zonal mean's departure from its profile."""
    relax_to: Literal["strips", "first_column"] = "strips"
    """The profile: two fixed strips, or the left-most column of each forecast's first state."""
    strip_vorticity: Positive = 3e-4
    """The strips' peak, in s⁻¹."""

    def build(self) -> "Model":
        from forerun.models.barotropic import Barotropic

        values = {key: value for key, value in self if key != "kind"}
        return Barotropic(**{**values, "spacing": self.spacing.value})


ModelSettings = Annotated[BarotropicSettings, Field(discriminator="kind")]
