"""Barotropic flow on a doubly periodic β-plane (Etherton 2007).

    ζₜ + J(ψ, ζ) + β ψₓ = −δ ∇⁴ζ − κ ([ζ] − [ζ]ᵣ),    ∇²ψ = ζ

ζ is the relative vorticity in s⁻¹ and [·] the zonal mean. The scheme is Arakawa's Jacobian, the five-point
Laplacian and fourth-order Runge–Kutta.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from forerun.arrays import Array, Indices
from forerun.errors import InputError
from forerun.geometry import Torus
from forerun.models import barotropic_kernel
from forerun.models.base import Model, Space
from forerun.units import DAY, HOUR


@dataclass(frozen=True)
class Barotropic(Model):
    """The barotropic model. Lengths are in metres and times in seconds.

    Attributes:
        points: Grid points a side, a power of two.
        spacing: The distance between them.
        time_step: The step of the integration.
        beta: The gradient of the Coriolis parameter.
        diffusion_time: The e-folding time of the shortest wave, the checkerboard. None for no diffusion.
        relaxation_time: 1/κ. None for no relaxation.
        relax_to: ``strips``, a fixed unstable profile, as the truth does; or ``first_column``, the left-most
            column of each forecast's first state, which is the forecast model's error.
        strip_vorticity: The peak of the two Gaussian strips.
    """

    points: int = 32
    spacing: float = 100_000.0
    time_step: int = 900
    beta: float = 1.6e-11
    diffusion_time: float | None = 6 * HOUR
    relaxation_time: float | None = 8 * DAY
    relax_to: Literal["strips", "first_column"] = "strips"
    strip_vorticity: float = 3e-4

    def __post_init__(self) -> None:
        if self.points < 8 or self.points & (self.points - 1):
            raise InputError(f"points must be a power of two from 8 up, not {self.points}")

    @property
    def step(self) -> int:
        return self.time_step

    @cached_property
    def space(self) -> Space:
        axis = self.spacing * np.arange(self.points)
        side = self.spacing * self.points
        return Space(
            "vorticity",
            {"y": axis, "x": axis},
            {"standard_name": "atmosphere_relative_vorticity", "units": "s-1"},
            Torus(side, side),
            np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2),
        )

    @cached_property
    def strips(self) -> Array:
        """The fixed profile: strips 1.5 rows wide at rows 8 and 22 of 32, less their mean."""
        rows = np.arange(self.points) * 32 / self.points
        profile = sum(np.exp(-0.5 * (((rows - centre + 16) % 32 - 16) / 1.5) ** 2) for centre in (8, 22))
        return np.asarray(self.strip_vorticity * (profile - np.mean(profile)))

    @cached_property
    def _constants(self) -> barotropic_kernel.Constants:
        step = self.time_step
        return barotropic_kernel.prepare(
            self.points,
            self.beta * self.spacing * step,
            step / self.diffusion_time / 8**2 if self.diffusion_time else 0.0,
            step / self.relaxation_time if self.relaxation_time else 0.0,
        )

    def _profiles(self, states: Array) -> Array:
        if self.relax_to == "strips":
            return np.tile(self.strips, (len(states), 1))
        column = np.ascontiguousarray(states[:, :: self.points])
        return np.asarray(column - column.mean(axis=1, keepdims=True))

    def initial_state(self, generator: np.random.Generator) -> Array:
        noise = 0.01 * self.strip_vorticity * generator.standard_normal((self.points, self.points))
        return np.asarray(self.strips[:, None] + noise - noise.mean()).ravel()

    def integrate(self, states: Array, steps: Indices) -> Array:
        step = self.time_step
        forecasts = barotropic_kernel.integrate(
            states * step, self._profiles(states) * step, steps, self._constants
        )
        forecasts /= step
        forecasts[steps == 0] = states
        return forecasts
