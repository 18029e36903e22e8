"""Correlations that depend on distance alone, between the points of one horizontal plane.

A function that is a valid correlation in flat space need not be one of the distance along a ring or a sphere
(Gneiting 2013). So round a period P it is summed over a point's images, which keeps it valid:

    C(r) = Σₖ c(|r + k P|) / Σₖ c(|k P|)

On a sphere r is the chord, which is a distance in flat space. Both leave c almost as it is, if its length is
short beside the domain.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from math import ceil, lgamma, prod
from typing import NamedTuple

import numpy as np

from forerun.arrays import Array
from forerun.covariance.static import (
    MAXIMUM_DENSE_SIZE,
    FactoredCovariance,
    MatrixCovariance,
    symmetric_root,
)
from forerun.errors import InputError
from forerun.geometry import Channel, Geometry, Ring, Sphere, Torus, periods
from forerun.models.space import Space

# A correlation below this is beyond the function's reach.
_NEGLIGIBLE = 1e-8
# Up to so many points, a product with the matrix is faster than Fourier transforms.
_FEW = 128
# Up to so many points, a region of a sphere has a matrix rather than transforms round the whole circle.
_SMALL_REGION = 2000
# The most values that describe a covariance on a regular grid: 1 GB.
_MOST_VALUES = 2**27
# The share of a step by which a regular grid's coordinates may be off, as they are in single precision.
_UNEVEN = 1e-3


@dataclass(frozen=True)
class CorrelationFunction:
    """Matérn's function, in the form of Rasmussen and Williams (2006, eq. 4.14):

        c(r) = 2^(1 − ν) / Γ(ν) · s^ν K_ν(s),    s = √(2ν) r / L

    As the ``smoothness`` ν grows without bound, it becomes the Gaussian exp(−r² / 2L²).
    """

    length: float
    smoothness: float = np.inf

    def __call__(self, distance: Array) -> Array:
        nu = self.smoothness
        if nu == np.inf:
            return np.asarray(np.exp(-((distance / self.length) ** 2) / 2))
        s = np.sqrt(2 * nu) * distance / self.length
        if nu in (0.5, 1.5, 2.5):  # where K_ν has a closed form, which is far faster
            coefficients = [1, 1, 1 / 3][: ceil(nu)]
            return np.asarray(np.polyval(coefficients[::-1], s) * np.exp(-s))
        from scipy.special import kv

        with np.errstate(all="ignore"):
            values = np.exp((1 - nu) * np.log(2) - lgamma(nu) + nu * np.log(s)) * kv(nu, s)
        return np.asarray(np.where(np.isfinite(values), values, s < 1))

    @cached_property
    def reach(self) -> float:
        """The distance beyond which the correlation is negligible."""
        distances = self.length * np.arange(1.0, 200.0)
        return float(distances[(self(distances) > _NEGLIGIBLE).sum().clip(max=len(distances) - 1)])

    def periodic(self, gaps: list[Array], lengths: list[float]) -> Array:
        """Return C for the gaps along some axes, each with its period, which may be infinite."""
        images = []
        for gap, period in zip(gaps, lengths, strict=True):
            if period == np.inf:
                images.append([(gap, 0.0)])
                continue
            nearest = gap - period * np.rint(gap / period)
            most = ceil(self.reach / period - 0.5)
            images.append([(nearest, turn * period) for turn in range(-most, most + 1)])
        total = np.zeros(np.broadcast_shapes(*(gap.shape for gap in gaps)))
        at_zero = 0.0
        for image in product(*images):
            total += self(np.sqrt(sum((gap + shift) ** 2 for gap, shift in image)))
            at_zero += float(self(np.sqrt(sum(shift**2 for _, shift in image))))
        return total / at_zero

    def between(self, geometry: Geometry, first: Array, second: Array) -> Array:
        """Return the ``(len(first), len(second))`` correlations of two sets of points."""
        if isinstance(geometry, Sphere):
            angle = geometry.distance(first, second) / geometry.radius
            return self(2 * geometry.radius * np.sin(angle / 2))
        if not isinstance(geometry, Ring | Torus | Channel):
            raise InputError("this covariance needs a geometry that is a Ring, Torus, Channel or Sphere")
        lengths = list(periods(geometry).values())
        return self.periodic([first[:, None, n] - second[:, n] for n in range(len(lengths))], lengths)


@dataclass(frozen=True, eq=False)
class CirculantCorrelation(FactoredCovariance):
    """Correlations on a flat regular grid, which is the corner of a periodic one (Dietrich and Newsam 1997).

    Attributes:
        shape: The grid's.
        whole: The periodic grid's, which the controls have.
        amplitudes: The square root of the correlations' spectrum.
    """

    shape: tuple[int, ...]
    whole: tuple[int, ...]
    amplitudes: Array

    @property
    def control_size(self) -> int:
        return prod(self.whole)

    def _filtered(self, values: Array, shape: tuple[int, ...]) -> Array:
        """Return flat values of a shape on the periodic grid, with each wave times its amplitude."""
        axes = tuple(range(-len(shape), 0))
        waves = np.fft.rfftn(values.reshape(*values.shape[:-1], *shape), self.whole, axes)
        return np.fft.irfftn(waves * self.amplitudes, self.whole, axes)

    def root(self, controls: Array) -> Array:
        corner = self._filtered(controls, self.whole)
        for axis, count in enumerate(self.shape, -len(self.shape)):
            corner = corner.take(np.arange(count), axis)
        return corner.reshape(*controls.shape[:-1], prod(self.shape))

    def root_adjoint(self, states: Array) -> Array:
        return self._filtered(states, self.shape).reshape(*states.shape[:-1], self.control_size)


@dataclass(frozen=True, eq=False)
class LatitudeCorrelation(FactoredCovariance):
    """Correlations on a sphere's grid with even longitudes, where each zonal wave is independent of the rest.

    Attributes:
        shape: The grid's.
        zonal_axis: Which of its two axes holds the longitudes.
        circle: The number of those round the whole sphere.
        roots: ``(wavenumber, latitude, latitude)``, the square root of each wave's covariance.
    """

    shape: tuple[int, ...]
    zonal_axis: int
    circle: int
    roots: Array

    @property
    def control_size(self) -> int:
        return int(self.roots.shape[1] * self.circle)

    def _filtered(self, rows: Array) -> Array:
        """Take ``(case, latitude, longitude)`` values, and return them on the whole circle."""
        waves = np.fft.rfft(rows, self.circle).T
        mixed = self.roots @ np.ascontiguousarray(waves).view(np.float64)
        return np.fft.irfft(mixed.view(np.complex128).T, self.circle)

    def root(self, controls: Array) -> Array:
        rows = self._filtered(controls.reshape(-1, self.roots.shape[1], self.circle))
        grid = np.moveaxis(rows[..., : self.shape[self.zonal_axis]], 2, 1 + self.zonal_axis)
        return grid.reshape(*controls.shape[:-1], prod(self.shape))

    def root_adjoint(self, states: Array) -> Array:
        rows = np.moveaxis(states.reshape(-1, *self.shape), 1 + self.zonal_axis, 2)
        return self._filtered(rows).reshape(*states.shape[:-1], self.control_size)


class _GridAxis(NamedTuple):
    """An axis along which one coordinate changes. Its ``spacing`` is None if the steps are uneven."""

    coordinate: int
    values: Array
    period: float
    spacing: float | None

    @property
    def circle(self) -> int | None:
        """The number of steps round the period, if that is a whole number and the axis fits into it."""
        if self.spacing is None or self.period == np.inf:
            return None
        count = self.period / self.spacing
        fits = abs(count - round(count)) <= 10 * _UNEVEN and round(count) >= len(self.values)
        return round(count) if fits else None


def _grid_axes(plane: Space) -> list[_GridAxis] | None:
    """Return a plane's axes, unless one of them changes more than one coordinate."""
    assert plane.geometry is not None
    assert plane.points is not None
    grid = plane.points.reshape(*plane.shape, -1)
    axes: list[_GridAxis] = []
    for number in range(len(plane.shape)):
        changing = np.flatnonzero(np.ptp(grid, axis=number).reshape(-1, grid.shape[-1]).any(axis=0))
        if len(changing) != 1 or changing[0] in (axis.coordinate for axis in axes):
            return None
        coordinate = int(changing[0])
        period = list(periods(plane.geometry).values())[coordinate]
        values = np.moveaxis(grid[..., coordinate], number, 0).reshape(plane.shape[number], -1)[:, 0]
        values = values if period == np.inf else np.unwrap(values, period=period)
        even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
        is_even = np.abs(values - even).max() <= _UNEVEN * abs(step)
        axes.append(_GridAxis(coordinate, values, period, abs(float(step)) if is_even else None))
    return axes


def _circulant(axes: list[_GridAxis], function: CorrelationFunction) -> CirculantCorrelation | None:
    """Return the correlations on a flat grid, if it is regular."""
    from scipy.fft import next_fast_len

    whole: list[int] = []
    gaps = []
    lengths = []
    for axis in axes:
        if axis.spacing is None:
            return None
        # Between walls, the grid is lengthened until its two ends are out of each other's reach.
        padded = len(axis.values) + ceil(function.reach / axis.spacing)
        count = next_fast_len(padded, real=True) if padded * axis.spacing <= axis.period else axis.circle
        if count is None or count * prod(whole) > _MOST_VALUES:
            return None
        whole.append(count)
        gaps.append(axis.spacing * np.arange(count))
        lengths.append(axis.spacing * count)
    spectrum = np.fft.rfftn(function.periodic(list(np.ix_(*gaps)), lengths)).real
    shape = tuple(len(axis.values) for axis in axes)
    return CirculantCorrelation(shape, tuple(whole), np.sqrt(spectrum.clip(0)))


def _by_latitude(
    axes: list[_GridAxis], sphere: Sphere, function: CorrelationFunction
) -> LatitudeCorrelation | None:
    """Return the correlations on a grid of latitudes and longitudes, if the latter divide the circle."""
    if len(axes) != 2:
        return None
    zonal_axis = 0 if axes[0].coordinate == 1 else 1
    latitudes = axes[1 - zonal_axis].values
    circle = axes[zonal_axis].circle
    if circle is None or (circle // 2 + 1) * len(latitudes) ** 2 > _MOST_VALUES:
        return None
    own = len(axes[zonal_axis].values)
    if circle > 4 * own and own * len(latitudes) <= _SMALL_REGION:
        return None
    longitudes = np.arange(circle) * 360 / circle
    points = np.column_stack([latitudes.repeat(circle), np.tile(longitudes, len(latitudes))])
    blocks = np.empty((circle // 2 + 1, len(latitudes), len(latitudes)))
    for row, first in enumerate(points[::circle]):
        blocks[:, row] = np.fft.rfft(function.between(sphere, first[None], points).reshape(-1, circle)).real.T
    for block in blocks:
        block[:] = symmetric_root(block)
    return LatitudeCorrelation(tuple(len(axis.values) for axis in axes), zonal_axis, circle, blocks)


@lru_cache(maxsize=4)
def horizontal_correlation(plane: Space, function: CorrelationFunction) -> FactoredCovariance:
    """Return the correlations between a plane's points: by Fourier transforms if its grid is regular."""
    geometry = plane.geometry
    points = plane.points
    assert geometry is not None
    assert points is not None
    is_flat = isinstance(geometry, Ring | Torus | Channel)
    if is_flat and function.length > (period := min(periods(geometry).values())):
        raise InputError(
            f"a length of {function.length:g} exceeds the domain's period, {period:g}: shorten it"
        )
    axes = _grid_axes(plane) if len(points) > _FEW else None
    found: FactoredCovariance | None = None
    if axes and isinstance(geometry, Sphere):
        found = _by_latitude(axes, geometry, function)
    elif axes and is_flat:
        found = _circulant(axes, function)
    if found is not None:
        return found
    if len(points) > MAXIMUM_DENSE_SIZE:
        raise InputError(
            f"on this grid the covariance would be a matrix, which may have {MAXIMUM_DENSE_SIZE} points and "
            f"not {len(points)}. A larger grid must be regular, with steps that divide any period, and on a "
            "sphere no finer than half a degree. Or take the kind samples"
        )
    parts = np.array_split(points, ceil(len(points) / _FEW))
    return MatrixCovariance(np.vstack([function.between(geometry, part, points) for part in parts]))
