"""The derivative of a user's observation operator at one state.

It comes from the first of these that applies:

1. The function offers it: through its framework, or through an adjoint that the user wrote.
2. The function is linear or affine, and its matrix is read off once, an element at a time.
3. The state is small enough for centred differences in each of its elements.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.models.calling import arguments_of, call, handed, numbers, taken
from forerun.models.space import Space
from forerun.streams import stream

# A matrix takes a call for each element, so its cost grows as the square of the state's size. Differences are
# taken again at every state, and a linear function's matrix only once.
MAXIMUM_DIFFERENCED = 2000
MAXIMUM_PROBED = 100_000
# The most values in a batch of states, and in a matrix that is kept dense: 8 MB.
_BATCH_VALUES = 2**20
# The matrices of so many times are kept, which covers 4D-Var's usual windows.
_KEPT_MATRICES = 32

Evaluate = Callable[[Array], Array]
"""Takes ``(member, size)`` states, and returns ``(member, observation)`` values, which may be NaN."""


class Derivative(Protocol):
    """The Jacobian H of a function at one state. Both directions take any leading dimensions."""

    def tangent(self, directions: Array) -> Array:
        """Return H δx: ``(..., size)`` to ``(..., observation)``."""

    def adjoint(self, values: Array) -> Array:
        """Return Hᵀ y: ``(..., observation)`` to ``(..., size)``."""


@runtime_checkable
class Differentiable(Protocol):
    """A user's function that offers its own derivative."""

    def derivative(self, space: Space, state: Array, /, *extra: Any, **named: Any) -> Derivative:
        """Return it at a ``(size,)`` state. The function's further arguments follow."""


@dataclass(frozen=True, eq=False)
class JacobianMatrix:
    """A derivative that is held as Hᵀ, ``(size, observation)``, dense or sparse."""

    transposed: Any

    def tangent(self, directions: Array) -> Array:
        rows = directions.reshape(-1, directions.shape[-1]) @ self.transposed
        return np.asarray(rows).reshape(*directions.shape[:-1], self.transposed.shape[1])

    def adjoint(self, values: Array) -> Array:
        rows = values.reshape(-1, values.shape[-1]) @ self.transposed.T
        return np.asarray(rows).reshape(*values.shape[:-1], self.transposed.shape[0])


def _finite(values: Array) -> Array:
    """Return values with zero for NaN and infinity. They belong to observations that are left out."""
    return np.where(np.isfinite(values), values, 0.0)


def _matrix(rows: Callable[[Array], Array], height: int, width: int) -> Any:
    """Return a matrix from a function that gives some of its rows for those of the identity."""
    batch = int(np.clip(_BATCH_VALUES // max(height, width), 1, 256))
    units = (np.eye(min(batch, height - first), height, first) for first in range(0, height, batch))
    parts: Iterator[Array] = (_finite(rows(each)) for each in units)
    if height * width <= _BATCH_VALUES:
        return np.vstack(list(parts))
    from scipy import sparse

    return sparse.vstack([sparse.csr_array(each) for each in parts], format="csr")


def bounds_of(space: Space) -> tuple[Array, Array]:
    """Return each element's lowest and highest value."""
    variables = space.variables.values()
    low = space.spread(each.bounds[0] for each in variables)
    high = space.spread(each.bounds[1] for each in variables)
    return low, high


class _Stencil(NamedTuple):
    """Where centred differences are taken round a state.

    Attributes:
        centre: The state, moved a step inside any bound that it touches.
        scales: Each element's typical size.
        precision: The ε of the function's arithmetic.
        values: The function's, at the state.
    """

    centre: Array
    scales: Array
    precision: float
    values: Array

    @classmethod
    def at(cls, evaluate: Evaluate, space: Space, state: Array) -> "_Stencil":
        low, high = bounds_of(space)
        scales = space.spread(np.sqrt(np.mean(state[where] ** 2)) or 1.0 for where in space.slices.values())
        scales = np.minimum(scales, (high - low) / 2)
        # A state of round numbers would have round values in any precision.
        values, untidy = evaluate(np.array([state, state + scales * np.pi / 1000]))
        is_single = np.array_equal(untidy, untidy.astype(np.float32), equal_nan=True)
        precision = float(np.finfo(np.float32 if is_single else np.float64).eps)
        steps = np.cbrt(precision) * scales
        return cls(state.clip(low + steps, high - steps), scales, precision, _finite(values))

    @property
    def share(self) -> float:
        """A step as a share of the scale: ε^⅓, at which truncation and rounding err alike."""
        return float(np.cbrt(self.precision))

    @property
    def rounding(self) -> Array:
        """A generous bound on what rounding adds to a difference of the values."""
        return 16 * self.precision * np.abs(self.values)

    def changes(self, evaluate: Evaluate, steps: Array) -> Array:
        """Return (h(x + δ) − h(x − δ)) / 2 for ``(row, size)`` steps δ."""
        either_side = np.vstack([self.centre + steps, self.centre - steps])
        ahead, behind = np.split(evaluate(either_side), 2)
        with np.errstate(invalid="ignore"):
            return _finite(ahead - behind) / 2


def estimated_derivative(
    evaluate: Evaluate, space: Space, state: Array, probed: dict[int | None, JacobianMatrix], time: int | None
) -> JacobianMatrix:
    """Return the derivative of a function that offers none.

    No function is trusted to be linear. The matrix that is read off it serves only at a state where it also
    gives the function's own change along a random direction.

    Args:
        evaluate: The function.
        space: The layout of its states.
        state: Where to take the derivative, within the bounds.
        probed: The matrices that have been read off this function, by the time that it was given.
        time: The present one.
    """
    stencil = _Stencil.at(evaluate, space, state)
    direction = stencil.scales * stream(0, "derivative").uniform(0.5, 1, space.size)
    step = stencil.share * direction
    change = stencil.changes(evaluate, step[None])[0]
    if space.size <= MAXIMUM_PROBED and _looks_linear(evaluate, space, stencil, direction, change):
        if time not in probed:
            if len(probed) == _KEPT_MATRICES:
                del probed[next(iter(probed))]
            probed[time] = _probed_matrix(evaluate, space, len(change))
        matrix = probed[time]
        allowed = stencil.share * (step @ abs(matrix.transposed)) + stencil.rounding
        if (np.abs(matrix.tangent(step) - change) <= allowed).all():
            return matrix
    if space.size > MAXIMUM_DIFFERENCED:
        cause = "is not linear" if space.size <= MAXIMUM_PROBED else "offers none"
        raise InputError(
            f"this scheme needs the derivative of observe, which {cause}, and the state's {space.size} "
            "elements are too many for finite differences. Define observe_adjoint beside observe (in Python, "
            "give it as adjoint); or write observe in JAX or PyTorch and set framework; or choose an "
            "ensemble filter, such as letkf"
        )
    steps = stencil.share * stencil.scales

    def rows(units: Array) -> Array:
        return np.asarray(stencil.changes(evaluate, units * steps) / (units @ steps)[:, None])

    return JacobianMatrix(_matrix(rows, space.size, len(change)))


def _looks_linear(
    evaluate: Evaluate, space: Space, stencil: _Stencil, direction: Array, change: Array
) -> bool:
    """Say whether a long step from the origin has the slope of a short one at the state."""
    low, high = bounds_of(space)
    origin = np.clip(0.0, low, high - direction)
    try:
        near, far = evaluate(np.array([origin, origin + direction]))
    except InputError:  # it is not defined that far from the model's states
        return False
    with np.errstate(all="ignore"):
        mismatch = np.linalg.norm(stencil.share * (far - near) - change)
    return bool(mismatch <= stencil.share * np.linalg.norm(change) + np.linalg.norm(stencil.rounding))


def _probed_matrix(evaluate: Evaluate, space: Space, count: int) -> JacobianMatrix:
    """Return a linear or affine function's matrix. It is the same at whichever state a job begins."""
    low, high = bounds_of(space)
    steps = np.minimum(1.0, high - low)
    origin = np.clip(0.0, low, high - steps)

    def rows(units: Array) -> Array:
        values = evaluate(np.vstack([origin, origin + units * steps]))
        with np.errstate(invalid="ignore"):
            return np.asarray((values[1:] - values[0]) / (units @ steps)[:, None])

    return JacobianMatrix(_matrix(rows, space.size, count))


@dataclass(frozen=True, eq=False)
class _FromAdjoint:
    """A derivative that is known by its adjoint. The tangent takes a call of that for each observation."""

    pull_back: Callable[[Array], Array]
    size: int
    count: int

    @cached_property
    def _jacobian(self) -> JacobianMatrix:
        return JacobianMatrix(_matrix(self.pull_back, self.count, self.size).T)

    def tangent(self, directions: Array) -> Array:
        return self._jacobian.tangent(directions)

    def adjoint(self, values: Array) -> Array:
        return _finite(self.pull_back(values.reshape(-1, self.count))).reshape(*values.shape[:-1], self.size)


@dataclass(eq=False)
class WithAdjoint:
    """A user's ``observe`` with the adjoint that they wrote for it, which is checked at its first use.

    Attributes:
        observe: Returns ``(member, observation)`` values.
        adjoint: Takes the states and ``(member, observation)`` gradients, and then any reports. It returns
            the gradients with respect to the states, laid out as those are.
    """

    observe: Callable[..., Any]
    adjoint: Callable[..., Any]
    _is_checked: bool = field(default=False, init=False)

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """Shows ``inspect`` the arguments of ``observe``."""
        return self.observe

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.observe(*arguments, **named)

    def derivative(self, space: Space, state: Array, /, *extra: Any, **named: Any) -> Derivative:
        wanted = {name: value for name, value in named.items() if name in arguments_of(self.adjoint)}

        def evaluate(states: Array) -> Array:
            given = handed(space, space.clip(states.copy()))
            return numbers(call(self.observe, "observe", given, *_copies(extra), **named), "observe")

        def pull_back(at: Array, gradients: Array) -> Array:
            given = handed(space, np.tile(at, (len(gradients), 1)))
            result = call(self.adjoint, "observe_adjoint", given, gradients.copy(), *_copies(extra), **wanted)
            return taken(space, result, "observe_adjoint", len(gradients))

        if not self._is_checked:
            _check_adjoint(evaluate, pull_back, space, state)
            self._is_checked = True
        count = evaluate(state[None]).shape[1]
        return _FromAdjoint(lambda gradients: pull_back(state, gradients), space.size, count)


def _copies(arguments: tuple[Any, ...]) -> list[Any]:
    """Return frames that a user's function may change."""
    return [each.copy() for each in arguments]


def _check_adjoint(
    evaluate: Evaluate, pull_back: Callable[[Array, Array], Array], space: Space, state: Array
) -> None:
    """Refuse an adjoint for which ⟨H δx, y⟩ and ⟨δx, Hᵀ y⟩ differ by more than a few percent.

    A difference may straddle a kink of the function, so it has three chances, at states near the given one.
    """
    generator = stream(0, "adjoint of observe")
    scales = _Stencil.at(evaluate, space, state).scales
    for _ in range(3):
        nearby = space.clip(state + 0.01 * scales * generator.uniform(-1, 1, space.size))
        stencil = _Stencil.at(evaluate, space, nearby)
        step = stencil.share * stencil.scales * generator.uniform(-1, 1, space.size)
        change = stencil.changes(evaluate, step[None])[0]
        # Each observation counts alike, whatever its units.
        weights = generator.standard_normal(len(change)) / (np.abs(change) + 100 * stencil.rounding + 1e-300)
        weights[change == 0] = 0
        expected = change @ weights
        found = step @ _finite(pull_back(stencil.centre, weights[None])[0])
        if abs(found - expected) <= max(0.01, 10 * stencil.share) * np.linalg.norm(change * weights):
            return
    raise InputError(
        f"observe_adjoint is not the adjoint of observe: along a random direction it gives {found:.4g}, and "
        f"finite differences give {expected:.4g}. For each member it must return the gradient, with respect "
        "to the state, of the sum of gradients times observe"
    )
