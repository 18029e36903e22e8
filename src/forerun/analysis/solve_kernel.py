"""A compiled solver for systems so small that LAPACK spends most of its time on getting ready."""

import numpy as np

from forerun.arrays import Array
from forerun.compiled import allocating_kernel, inlined, unsigned
from forerun.models.lanes import LANES, load, spread, store


@inlined
def _eliminate(rows: Array, own: int, others: range, column: int, start: int, width: int) -> None:
    """Clear a column of some rows by means of the one at ``own``, from ``start`` on."""
    for other in others:
        factor = spread(rows, other + column)
        for j in range(start, width, LANES):
            store(rows, other + j, load(rows, other + j) - factor * load(rows, own + j))


@allocating_kernel
def solve_positive(matrix: Array, values: Array, out: Array) -> bool:
    """Solve for each row of ``values`` by elimination. Return whether the matrix is positive definite."""
    count, n = values.shape
    left = -(-n // LANES) * LANES
    width = left - (-count // LANES) * LANES
    memory = np.zeros(n * width + LANES)
    rows = memory[-np.int64(memory.ctypes.data) % 64 // 8 :]
    for i in range(n):
        for j in range(n):
            rows[unsigned(i * width + j)] = matrix[i, j]
        for k in range(count):
            rows[unsigned(i * width + left + k)] = values[k, i]
    for i in range(n):
        own, start = i * width, i // LANES * LANES
        if not rows[own + i] > 0:
            return False
        inverse = 1 / rows[own + i]
        for j in range(own + start, own + width, LANES):
            store(rows, j, inverse * load(rows, j))
        _eliminate(rows, own, range(own + width, n * width, width), i, start, width)
    for i in range(n - 1, -1, -1):
        _eliminate(rows, i * width, range(0, i * width, width), i, left, width)
        for k in range(count):
            out[k, i] = rows[unsigned(i * width + left + k)]
    return True
