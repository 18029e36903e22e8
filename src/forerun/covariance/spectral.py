"""The static covariance S C Sᵀ of Hamill and Snyder (2000): diagonal in horizontal wavenumber."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forerun.arrays import Array
from forerun.covariance.static import StaticCovariance, symmetric_root
from forerun.errors import InputError
from forerun.geometry import Channel, Ring, Torus
from forerun.models.base import Space


@dataclass(frozen=True)
class _Waves:
    """S: Fourier modes along periodic axes, and sines that vanish at a channel's walls."""

    shape: tuple[int, int, int]
    walls: bool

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
        rows, columns = space.shape[-2] if needed == 2 else 1, space.shape[-1]
        return cls((space.size // (rows * columns), rows, columns), isinstance(space.geometry, Channel))

    def forward(self, states: Array) -> Array:
        """Return complex ``(l, k, level, vector)`` amplitudes."""
        from scipy import fft

        grid = states.reshape(-1, *self.shape)
        if self.walls:
            waves = fft.rfft(fft.dst(grid[:, :, 1:-1], type=1, axis=2, norm="ortho"), norm="ortho")
        else:
            waves = fft.rfft2(grid, norm="ortho")
        return np.ascontiguousarray(waves.transpose(2, 3, 1, 0))

    def backward(self, waves: Array) -> Array:
        from scipy import fft

        waves = waves.transpose(3, 2, 0, 1)
        if not self.walls:
            return np.asarray(fft.irfft2(waves, self.shape[1:], norm="ortho"))
        grid = np.zeros((len(waves), *self.shape))
        grid[:, :, 1:-1] = fft.dst(
            fft.irfft(waves, self.shape[2], norm="ortho"), type=1, axis=2, norm="ortho"
        )
        return grid


@dataclass(frozen=True, eq=False)
class SpectralCovariance(StaticCovariance):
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
        return self._filter(self._roots, controls)

    def root_adjoint(self, states: Array) -> Array:
        return self._filter(self._roots, states)

    def multiply(self, states: Array) -> Array:
        return self._filter(self.blocks, states)


def spectral(
    space: Space, errors: Array, *, scale: float = 1.0, by_wavenumber: bool = False
) -> SpectralCovariance:
    """Return ``scale`` times the covariance that is estimated from ``(sample, size)`` errors about zero.

    Each level has its own spectrum. All wavenumbers share one vertical correlation, as in the paper, unless
    ``by_wavenumber`` gives each its own.
    """
    waves = _Waves.of(space)
    parts = (
        waves.forward(errors[n : n + 32].astype(np.float64)).view(np.float64)
        for n in range(0, len(errors), 32)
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
    waves = _Waves.of(space)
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
