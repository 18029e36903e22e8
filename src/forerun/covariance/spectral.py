"""The static covariance S C Sᵀ of Hamill and Snyder (2000): diagonal in horizontal wavenumber."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from forerun.arrays import Array
from forerun.covariance.shifts import Shifts
from forerun.covariance.static import FactoredCovariance, symmetric_root
from forerun.errors import InputError
from forerun.geometry import Channel, Ring, Torus
from forerun.models.base import Model, Space, state_space
from forerun.observing.observations import Network


@dataclass(frozen=True)
class _Waves:
    """Orthonormal Fourier modes along periodic axes, and sines that vanish at a channel's walls.

    Attributes:
        cosines: Give the zonal mean cosines instead, for it is free at the walls. In sines its modes are
            correlated, and without those correlations it has far too much wind.
    """

    shape: tuple[int, int, int]
    walls: bool
    cosines: bool

    @classmethod
    def of(cls, space: Space) -> "_Waves":
        needed = {Ring: 1, Torus: 2, Channel: 2}.get(type(space.geometry))
        if (
            not needed
            or len(space.shape) not in (needed, needed + 1)
            or space.parts
            or space.mask is not None
        ):
            raise InputError(
                "a spectral covariance needs one variable without a mask, on a regular grid on a ring, a "
                "torus or a channel"
            )
        rows = space.shape[-2] if needed == 2 else 1
        columns = space.shape[-1]
        walls = isinstance(space.geometry, Channel)
        return cls((space.size // (rows * columns), rows, columns), walls, walls)

    @cached_property
    def stretch(self) -> Array:
        """``(size,)``: S is this times the modes. A wall is half a row, so its cosines need √2."""
        factors = np.ones(self.shape)
        factors[:, [0, -1]] = np.sqrt(1 + self.cosines)
        return factors.ravel()

    def forward(self, states: Array) -> Array:
        """Return complex ``(l, k, level, vector)`` amplitudes."""
        from scipy import fft

        grid = states.reshape(-1, *self.shape)
        if not self.walls:
            return np.ascontiguousarray(fft.rfft2(grid, norm="ortho").transpose(2, 3, 1, 0))
        inner = fft.rfft(fft.dst(grid[:, :, 1:-1], type=1, axis=2, norm="ortho"), norm="ortho")
        waves = np.zeros((self.shape[1], inner.shape[-1], self.shape[0], len(grid)), complex)
        waves[1:-1] = inner.transpose(2, 3, 1, 0)
        if self.cosines:
            waves[:, 0] = fft.dct(grid.sum(axis=3), type=1, norm="ortho").T / np.sqrt(self.shape[2])
        return waves

    def backward(self, waves: Array) -> Array:
        from scipy import fft

        waves = waves.transpose(3, 2, 0, 1)
        if not self.walls:
            return np.asarray(fft.irfft2(waves, self.shape[1:], norm="ortho"))
        grid = np.zeros((len(waves), *self.shape))
        inner = waves[:, :, 1:-1].copy()
        if self.cosines:
            inner[..., 0] = 0
            grid += fft.dct(waves[..., :1].real, type=1, axis=2, norm="ortho") / np.sqrt(self.shape[2])
        inner = fft.irfft(inner, self.shape[2], norm="ortho")
        grid[:, :, 1:-1] += fft.dst(inner, type=1, axis=2, norm="ortho", overwrite_x=True)
        return grid


@dataclass(frozen=True, eq=False)
class SpectralCovariance(FactoredCovariance):
    """A covariance between levels for each wavenumber, and none between wavenumbers.

    Attributes:
        blocks: C as ``(l, k, level, level)``.
    """

    waves: _Waves
    blocks: Array

    @cached_property
    def _roots(self) -> Array:
        return symmetric_root(self.blocks)

    def _filter(self, blocks: Array, states: Array) -> Array:
        waves = self.waves.forward(np.asarray(states, dtype=np.float64))
        return self.waves.backward((blocks @ waves.view(np.float64)).view(waves.dtype)).reshape(states.shape)

    @property
    def control_size(self) -> int:
        return int(np.prod(self.waves.shape))

    def root(self, controls: Array) -> Array:
        return self.waves.stretch * self._filter(self._roots, controls)

    def root_adjoint(self, states: Array) -> Array:
        return self._filter(self._roots, self.waves.stretch * states)

    def multiply(self, states: Array) -> Array:
        return self.waves.stretch * self._filter(self.blocks, self.waves.stretch * states)

    def _observe(self, network: Network) -> Array:
        shifts = Shifts.of(network, self.control_size, self.waves.shape[2])
        return shifts.observed(self) if shifts else super()._observe(network)

    def _variance(self, network: Network) -> Array:
        shifts = Shifts.of(network, self.control_size, self.waves.shape[2])
        return shifts.variance(self) if shifts else super()._variance(network)


def spectral(
    space: Space | Model, errors: Array, *, scale: float = 1.0, by_wavenumber: bool = True
) -> SpectralCovariance:
    """Return ``scale`` times the covariance that is estimated from ``(sample, size)`` errors about zero.

    Each level has its own spectrum, and each wavenumber its own vertical correlation. Without
    ``by_wavenumber`` all share one, as in the paper. That needs fewer samples, but does not suit potential
    vorticity: in long waves it nearly cancels between levels, and what a shared correlation leaves of it is a
    wind all round the domain.
    """
    space = state_space(space)
    waves = _Waves.of(space)
    parts = (
        waves.forward(errors[n : n + 32] / waves.stretch).view(np.float64) for n in range(0, len(errors), 32)
    )
    blocks = np.asarray(sum(part @ part.mT for part in parts)) * scale / len(errors)
    if not by_wavenumber:
        deviations = np.sqrt(np.diagonal(blocks, axis1=2, axis2=3))
        products = deviations[..., None] * deviations[..., None, :]
        correlation = (blocks / np.where(products > 0, products, np.inf)).mean(axis=(0, 1))
        norm = np.sqrt(np.diag(correlation))
        blocks = products * correlation / np.where(np.outer(norm, norm) > 0, np.outer(norm, norm), np.inf)
    return SpectralCovariance(waves, blocks)


def spectral_inverse(space: Space, operator: Callable[[Array], Array]) -> SpectralCovariance:
    """Return the pseudo-inverse of a symmetric operator on states that is the same all along x.

    It is found by probing, and leaves out whatever couples wavenumbers in y, as a channel's zonal mean does.
    """
    waves = replace(_Waves.of(space), cosines=False)
    rows, columns, levels, _ = waves.forward(np.zeros(space.size)).shape
    blocks = np.empty((rows, columns, levels, levels))
    for row in range(rows):
        probes = np.zeros((rows, columns, levels, levels), dtype=complex)
        # Without walls, a real field holds each wave in y together with its mirror image.
        probes[[row] if waves.walls else [row, -row]] = np.eye(levels)
        blocks[row] = waves.forward(operator(waves.backward(probes).reshape(levels, -1)))[row].real
    values, vectors = np.linalg.eigh(blocks)
    inverse = 1 / np.where(values > 1e-9 * values.max(), values, np.inf)
    return SpectralCovariance(waves, (vectors * inverse[..., None, :]) @ vectors.mT)
