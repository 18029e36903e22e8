"""A sample's covariance, pooled along x.

Where the statistics are the same at every x, each shift of a sample is as good as the sample itself. That
multiplies their number by the number of columns, and so takes out most of the sampling noise.
"""

from dataclasses import dataclass, field

import numpy as np

from forerun.arrays import Array
from forerun.covariance.memo import Memo
from forerun.errors import InputError
from forerun.geometry import Channel, Ring, Torus
from forerun.models.base import Space
from forerun.models.layouts import role_of
from forerun.observing.observations import Network


def zonal_columns(space: Space) -> int:
    """Return the number of points along x, if x is periodic."""
    if not isinstance(space.geometry, Ring | Torus | Channel) or space.parts or space.mask is not None:
        raise InputError(
            "pooling along x needs one variable without a mask, on a regular grid on a ring, a torus or a "
            "channel"
        )
    return space.shape[-1]


def pooled_columns(space: Space) -> int:
    """Return the points along which one variable's statistics can be pooled: its last axis, or else one."""
    last = [*space.axes][-1:]
    along = space.coordinates is None or [
        role_of(n, space.coordinates.get(n, ((), (), {}))[2]) for n in last
    ] in (["x"], ["lon"])
    return space.shape[-1] if last and along and space.mask is None else 1


@dataclass(frozen=True, eq=False)
class ZonalCovariance:
    """For each zonal wavenumber, a covariance between rows, at one time or across two.

    Attributes:
        own: ``(wavenumber, row, row)`` at the time of the observations.
        across: The same from there to the time to update.
    """

    columns: int
    own: Array
    across: Array
    _memo: Memo = field(default_factory=Memo)

    @classmethod
    def of(cls, columns: int, sample: Array, target: Array | None = None) -> "ZonalCovariance":
        """Return the mean products of a ``(sample, size)`` array with itself and with its later values."""
        first = _waves(sample, columns)
        scaled = first.conj().mT / (len(sample) * columns)
        own = scaled @ first
        return cls(columns, own, own if target is None else scaled @ _waves(target, columns))

    def multiply(self, blocks: Array, states: Array) -> Array:
        waves = (_waves(states, self.columns) @ blocks).transpose(1, 2, 0)
        return np.fft.irfft(waves, self.columns).reshape(states.shape)

    def observed(self, network: Network) -> Array:
        def compute() -> Array:
            return network.linear(self.multiply(self.own, network.linear.adjoint(np.eye(len(network)))))

        return self._memo.keep("observed", network, compute)

    def spread(self, network: Network, weights: Array) -> Array:
        return self.multiply(self.across, network.linear.adjoint(weights))


def _waves(states: Array, columns: int) -> Array:
    """Return ``(wavenumber, vector, row)`` amplitudes."""
    rows = states.reshape(-1, states.shape[-1] // columns, columns)
    return np.ascontiguousarray(np.fft.rfft(rows).transpose(2, 0, 1))
