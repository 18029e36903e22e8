"""∇²ψ = ζ on the torus: a Hartley transform in y, and two first-order recurrences round x."""

from typing import NamedTuple

import numpy as np

from forerun.arrays import Array, Indices
from forerun.models.barotropic.layout import fill_halo, row_start
from forerun.models.lanes import LANES, inlined, kernel, load, spread, store, transpose

_ROOT_TWO = 2**0.5


class Solver(NamedTuple):
    """The tables for n points a side, one unit apart.

    For a wavenumber in y, the Laplacian is −(1 − r S)(1 − r/S)/r, where S is the shift in x.

    Attributes:
        ratio: r by wavenumber.
        wrap: rⁱ⁺¹/(1 − rⁿ) by column i and wavenumber, which makes a recurrence periodic.
        green: Twice over, the response of wavenumber zero, whose recurrence is singular, to an impulse.
    """

    n: int
    cosines: Array
    sines: Array
    reversal: Indices
    ratio: Array
    wrap: Array
    green: Array


def prepare_solver(n: int) -> Solver:
    """Return the tables for a power of two."""
    index = np.arange(n)
    reversal = np.array([int(f"{i:0{n.bit_length() - 1}b}"[::-1], 2) for i in index])
    angle = 2 * np.pi * index / n
    b = 4 - 2 * np.cos(angle[1:])
    ratio = np.concatenate([[0.0], 2 / (b + np.sqrt(b * b - 4))])
    wrap = ratio ** (index[:, None] + 1) / (1 - ratio**n)
    green = index * (n - index) / (2 * n * n)
    return Solver(
        n, np.cos(angle), np.sin(angle), reversal, ratio, wrap.ravel(), np.tile(green - green.mean(), 2)
    )


@inlined
def _eights(
    solver: Solver, given: Array, start: int, pitch: int, out: Array, first: int, out_pitch: int
) -> None:
    """Gather rows in bit-reversed order, and transform each run of eight."""
    n = solver.n
    gap = n // 8 * pitch
    for j in range(0, n, 8):
        source = start + solver.reversal[j] * pitch
        for i in range(0, n, LANES):
            at, to = source + i, first + j * out_pitch + i
            a, b = load(given, at), load(given, at + 4 * gap)
            c, d = load(given, at + 2 * gap), load(given, at + 6 * gap)
            e, f = load(given, at + gap), load(given, at + 5 * gap)
            g, h = load(given, at + 3 * gap), load(given, at + 7 * gap)
            a, b, c, d, e, f, g, h = a + b, a - b, c + d, c - d, e + f, e - f, g + h, g - h
            a, b, c, d, e, g = a + c, b + d, a - c, b - d, e + g, e - g
            store(out, to, a + e)
            store(out, to + out_pitch, b + _ROOT_TWO * f)
            store(out, to + 2 * out_pitch, c + g)
            store(out, to + 3 * out_pitch, d + _ROOT_TWO * h)
            store(out, to + 4 * out_pitch, a - e)
            store(out, to + 5 * out_pitch, b - _ROOT_TWO * f)
            store(out, to + 6 * out_pitch, c - g)
            store(out, to + 7 * out_pitch, d - _ROOT_TWO * h)


@inlined
def _hartley(
    solver: Solver, given: Array, start: int, pitch: int, out: Array, first: int, out_pitch: int
) -> None:
    """Transform the columns of an n × n array into another. Each has its first element and its pitch."""
    n, half = solver.n, 8
    _eights(solver, given, start, pitch, out, first, out_pitch)
    while half < n:
        gap, stride = half * out_pitch, n // (2 * half)
        for group in range(stride):
            low = first + 2 * group * gap
            for row in (low, low + gap // 2):
                for i in range(0, n, LANES):
                    p, q = load(out, row + i), load(out, row + gap + i)
                    store(out, row + i, p + q)
                    store(out, row + gap + i, p - q)
            for k in range(1, half // 2):
                c, s = spread(solver.cosines, k * stride), spread(solver.sines, k * stride)
                for i in range(0, n, LANES):
                    one, other = low + k * out_pitch + i, low + gap - k * out_pitch + i
                    p, q = load(out, one + gap), load(out, other + gap)
                    r, t = c * p + s * q, s * p - c * q
                    p, q = load(out, one), load(out, other)
                    store(out, one, p + r)
                    store(out, one + gap, p - r)
                    store(out, other, q + t)
                    store(out, other + gap, q - t)
        half *= 2


@inlined
def _turn(given: Array, out: Array, n: int) -> None:
    for j in range(0, n, 4):
        for i in range(0, n, 4):
            transpose(out, i * n + j, given, j * n + i, n)


@inlined
def _recur(solver: Solver, b: Array) -> None:
    """Solve in place along the first axis of ``(column, wavenumber)``, with the transforms' factor of 1/n."""
    n, wrap = solver.n, solver.wrap
    last = (n - 1) * n
    for j in range(0, n, LANES):
        ratio, east = load(solver.ratio, j), load(b, j)
        for at in range(j + n, j + n * n, n):
            east = load(b, at) + ratio * east
            store(b, at, east)
        west = 0.0 * east
        for at in range(j + last, j - n, -n):
            west = (load(b, at) + load(wrap, at) * east) + ratio * west
            store(b, at, west)
        factor = (-1 / n) * ratio
        for at in range(0, n * n, n):
            store(b, j + at, factor * (load(b, j + at) + load(wrap, j + last - at) * west))


@kernel
def invert(solver: Solver, zeta: Array, psi: Array, scratch: Array) -> None:
    """Solve ∇²ψ = ζ − mean ζ. The two may be one field, and ``scratch`` is another."""
    n = solver.n
    first, pitch, mean = row_start(n, 0), n + LANES, n * n
    _hartley(solver, zeta, first, pitch, scratch, 0, n)
    for i in range(0, n, LANES):
        even = odd = 0.0 * load(scratch, 0)
        for m in range(0, n, 2):
            even = even + spread(scratch, m) * load(solver.green, n + i - m)
            odd = odd + spread(scratch, m + 1) * load(solver.green, n + i - m - 1)
        store(scratch, mean + i, even + odd)
    _turn(scratch, psi, n)
    _recur(solver, psi)
    _turn(psi, scratch, n)
    for i in range(0, n, LANES):
        store(scratch, i, load(scratch, mean + i))
    _hartley(solver, scratch, 0, n, psi, first, pitch)
    fill_halo(psi, n)
