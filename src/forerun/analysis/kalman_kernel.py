"""The Kalman update of a sample so small that NumPy and LAPACK spend most of their time on getting ready."""

from forerun.analysis.small_matrices import multiply, padded, zeros
from forerun.arrays import Array
from forerun.compiled import allocating_kernel, inlined, kernel, unsigned
from forerun.models.lanes import LANES, load, spread, store


@inlined
def _eliminate(rows: Array, own: int, others: range, column: int, start: int, width: int) -> None:
    """Clear a column of some rows by means of the one at ``own``, from ``start`` on."""
    for other in others:
        factor = spread(rows, other + column)
        for j in range(start, width, LANES):
            store(rows, other + j, load(rows, other + j) - factor * load(rows, own + j))


@kernel
def _place(rows: Array, matrix: Array, width: int) -> None:
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            rows[unsigned(i * width + j)] = matrix[i, j]


@allocating_kernel
def small_increment(
    x: Array, seen: Array, divisor: float, errors: Array, innovation: Array, out: Array
) -> bool:
    """Fill ``out`` with each innovation's increment, and return whether H P Hᵀ + R is positive definite.

    Gauss's elimination turns the rows [H P Hᵀ + R | H P] into those of the gain's transpose.
    """
    (members, n), left, right = seen.shape, padded(seen.shape[1]), padded(x.shape[1])
    width, height = left + right, padded(len(out))
    sample, rows, values = zeros(members * width), zeros(left * width), zeros(height * n)
    _place(sample, seen, width)
    _place(sample[left:], x, width)
    _place(rows, errors, width)
    _place(values, innovation, n)
    multiply(rows, 1.0, rows, 1 / divisor, sample, sample, (left, members, width, 1, width))
    for i in range(n):
        own, start = i * width, i // LANES * LANES
        if not rows[own + i] > 0:
            return False
        inverse = 1 / rows[own + i]
        for j in range(own + start, own + width, LANES):
            store(rows, j, inverse * load(rows, j))
        _eliminate(rows, own, range(own + width, n * width, width), i, start, width)
    gain, increments = zeros(n * right), zeros(height * right)
    for i in range(n - 1, -1, -1):
        _eliminate(rows, i * width, range(0, i * width, width), i, left, width)
        for j in range(0, right, LANES):
            store(gain, i * right + j, load(rows, i * width + left + j))
    multiply(increments, 0.0, increments, 1.0, values, gain, (height, n, right, n, 1))
    for k in range(len(out)):
        for j in range(out.shape[1]):
            out[k, j] = increments[unsigned(k * right + j)]
    return True
