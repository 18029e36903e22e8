"""The barotropic model's compiled RK4 step.

A member's fields fit in the first-level cache, so members advance one after another, and vector lanes run
along x. Fields are flat with a halo of one point: element ``(j + 1) * (n + 2) + i + 1`` is row j, column i.
A stencil is then one long loop, whose results in the halo columns are overwritten afterwards.
"""

from typing import NamedTuple

import numpy as np

from forerun.arrays import Array, Indices
from forerun.compiled import inner_kernel, kernel
from forerun.compiled import unsigned as u


class Constants(NamedTuple):
    """What the kernels need to know, in units where the grid spacing and the time step are 1."""

    points: int
    beta: float
    diffusion: float
    relaxation: float
    cosines: Array
    sines: Array
    reversal: Indices
    ratio: Array
    wrap: Array


def prepare(points: int, beta: float, diffusion: float, relaxation: float) -> Constants:
    """Return the constants for a power of two of ``points`` a side."""
    index = np.arange(points)
    bits = points.bit_length() - 1
    reversal = np.array([int(f"{i:0{bits}b}"[::-1], 2) for i in index])
    angle = 2 * np.pi * index / points
    # For wavenumber l in y, the Laplacian is −(1 − r S)(1 − r/S)/r, with S the shift in x and r + 1/r = b.
    b = 4 - 2 * np.cos(angle[1:])
    ratio = np.concatenate([[0.0], 2 / (b + np.sqrt(b * b - 4))])
    wrap = ratio ** (index[:, None] + 1) / (1 - ratio**points)
    return Constants(points, beta, diffusion, relaxation, np.cos(angle), np.sin(angle), reversal, ratio, wrap)


@inner_kernel
def _hartley(a: Array, n: int, cosines: Array, sines: Array) -> None:
    """Transform the columns of a flat n × n array in place. Its rows come in bit-reversed order."""
    for start in range(u(0), n * n, u(4) * n):
        for i in range(start, start + n):
            p, q = a[i] + a[i + n], a[i] - a[i + n]
            r, s = a[i + u(2) * n] + a[i + u(3) * n], a[i + u(2) * n] - a[i + u(3) * n]
            a[i], a[i + n], a[i + u(2) * n], a[i + u(3) * n] = p + r, q + s, p - r, q - s
    half = u(4)
    while half < n:
        gap = half * n
        for start in range(u(0), n * n, u(2) * gap):
            for k in range(half // u(2)):
                first = start + k * n
                second = start + (half - k if k else half // u(2)) * n
                turn = k * (n // (u(2) * half))
                c, s = cosines[turn], sines[turn]
                for i in range(n):
                    p, q = a[first + gap + i], a[second + gap + i]
                    r, t = c * p + s * q, s * p - c * q if k else q
                    p, q = a[first + i], a[second + i]
                    a[first + i], a[first + gap + i] = p + r, p - r
                    a[second + i], a[second + gap + i] = q + t, q - t
        half *= u(2)


@inner_kernel
def _fill_halo(a: Array, n: int) -> None:
    w = n + u(2)
    for row in range(w, (n + u(1)) * w, w):
        a[row], a[row + n + u(1)] = a[row + n], a[row + u(1)]
    for i in range(w):
        a[i], a[(n + u(1)) * w + i] = a[n * w + i], a[w + i]


@inner_kernel
def _invert(zeta: Array, psi: Array, a: Array, b: Array, n: int, c: Constants) -> None:
    """Solve ∇²ψ = ζ − mean ζ: a Hartley transform in y, and two first-order recurrences round x."""
    w, last = n + u(2), (n - u(1)) * n
    cosines, sines, reversal, ratio, wrap = c.cosines, c.sines, c.reversal, c.ratio, c.wrap
    for j in range(n):
        source = (u(reversal[j]) + u(1)) * w + u(1)
        for i in range(n):
            a[j * n + i] = zeta[source + i]
    _hartley(a, n, cosines, sines)
    for i in range(n):
        for j in range(n):
            b[i * n + j] = a[j * n + i]
    for i in range(u(1), n):
        for j in range(n):
            b[i * n + j] += ratio[j] * b[(i - u(1)) * n + j]
    carry = a[n : u(2) * n]
    for j in range(n):
        carry[j] = b[last + j]
        b[last + j] += wrap[n - u(1), j] * carry[j]
    for back in range(u(2), n + u(1)):
        i = n - back
        for j in range(n):
            b[i * n + j] += wrap[i, j] * carry[j] + ratio[j] * b[(i + u(1)) * n + j]
    for j in range(n):
        carry[j] = b[j]
    scale = 1.0 / n
    for i in range(n):
        for j in range(n):
            b[i * n + j] = -scale * ratio[j] * (b[i * n + j] + wrap[n - u(1) - i, j] * carry[j])
    for j in range(u(1), n):
        row = u(reversal[j]) * n
        for i in range(n):
            a[row + i] = b[i * n + j]
    _integrate_twice(a, n, scale)
    _hartley(a, n, cosines, sines)
    for j in range(n):
        for i in range(n):
            psi[(j + u(1)) * w + u(1) + i] = a[j * n + i]
    _fill_halo(psi, n)


@inner_kernel
def _integrate_twice(a: Array, n: int, scale: float) -> None:
    """Invert the periodic second difference of the first n values, whose recurrence is singular."""
    for _ in range(2):
        mean = 0.0
        for i in range(n):
            mean += a[i] * scale
        total = 0.0
        for i in range(n):
            total += a[i] - mean
            a[i] = total
    mean = 0.0
    for i in range(n):
        mean += a[i] * scale
    previous = a[n - u(1)]
    for i in range(n):
        a[i], previous = (previous - mean) * scale, a[i]


@inner_kernel
def _jacobian(p: Array, z: Array, k: int, w: int) -> float:
    """Return J(p, z) at element k in Arakawa's form, which conserves energy and enstrophy."""
    north, south, one = k + w, k - w, u(1)
    e, west, up, down = p[k + one], p[k - one], p[north], p[south]
    ne, nw, se, sw = p[north + one], p[north - one], p[south + one], p[south - one]
    along, across = e - west, up - down
    total: float = (
        z[north] * (along + (ne - nw))
        - z[south] * (along + (se - sw))
        - z[k + one] * (across + (ne - se))
        + z[k - one] * (across + (nw - sw))
        + z[north + one] * (e - up)
        + z[north - one] * (up - west)
        + z[south + one] * (down - e)
        + z[south - one] * (west - down)
    )
    return total * (1 / 12)


@inner_kernel
def _laplacian(a: Array, k: int, w: int) -> float:
    total: float = (a[k + u(1)] + a[k - u(1)]) + (a[k + w] + a[k - w]) - 4 * a[k]
    return total


@inner_kernel
def _dissipate(zeta: Array, profile: Array, out: Array, curvature: Array, n: int, c: Constants) -> None:
    """Set ``out`` to −δ∇⁴ζ − κ([ζ] − profile), a symmetric operator on ζ."""
    w, diffusion = n + u(2), c.diffusion
    for k in range(w + u(1), (n + u(1)) * w - u(1)):
        curvature[k] = _laplacian(zeta, k, w)
    _fill_halo(curvature, n)
    for j in range(n):
        row = (j + u(1)) * w + u(1)
        s0 = s1 = s2 = s3 = 0.0
        for k in range(row, row + n, u(4)):
            s0, s1, s2, s3 = s0 + zeta[k], s1 + zeta[k + u(1)], s2 + zeta[k + u(2)], s3 + zeta[k + u(3)]
        pull = c.relaxation * (((s0 + s1) + (s2 + s3)) / n - profile[j])
        for k in range(row, row + n):
            out[k] = -diffusion * _laplacian(curvature, k, w) - pull


@inner_kernel
def _advect(psi: Array, zeta: Array, beta: float, out: Array, n: int) -> None:
    """Subtract J(ψ, ζ) + βψₓ from ``out``, and fill its halo."""
    w = n + u(2)
    for k in range(w + u(1), (n + u(1)) * w - u(1)):
        out[k] -= _jacobian(psi, zeta, k, w) + 0.5 * beta * (psi[k + u(1)] - psi[k - u(1)])
    _fill_halo(out, n)


@inner_kernel
def _load(state: Array, padded: Array, n: int) -> None:
    for j in range(n):
        for i in range(n):
            padded[(j + u(1)) * (n + u(2)) + u(1) + i] = state[j * n + i]
    _fill_halo(padded, n)


@inner_kernel
def _unload(padded: Array, state: Array, n: int) -> None:
    for j in range(n):
        for i in range(n):
            state[j * n + i] = padded[(j + u(1)) * (n + u(2)) + u(1) + i]


@inner_kernel
def _step(zeta: Array, profile: Array, work: Array, n: int, c: Constants) -> None:
    stage, total, psi, slope, a, b = work[0], work[1], work[2], work[3], work[4], work[5]
    for index in range(4):
        now = stage if index else zeta
        _invert(now, psi, a, b, n, c)
        _dissipate(now, profile, slope, a, n, c)
        _advect(psi, now, c.beta, slope, n)
        if index == 0:
            for k in range(u(len(zeta))):
                total[k], stage[k] = slope[k], zeta[k] + 0.5 * slope[k]
        elif index < 3:
            reach = 0.5 * index
            for k in range(u(len(zeta))):
                total[k], stage[k] = total[k] + 2 * slope[k], zeta[k] + reach * slope[k]
        else:
            for k in range(u(len(zeta))):
                zeta[k] += (total[k] + slope[k]) * (1 / 6)


@kernel
def integrate(states: Array, profiles: Array, steps: Indices, c: Constants) -> Array:
    """Return ``(lead, member, size)`` vorticity, each member relaxing to its row of ``profiles``."""
    n = u(c.points)
    out = np.empty((len(steps), len(states), states.shape[1]))
    work = np.zeros((7, (c.points + 2) ** 2))
    zeta = work[6]
    for member in range(len(states)):
        _load(states[member], zeta, n)
        done = 0
        for lead in range(len(steps)):
            for _ in range(steps[lead] - done):
                _step(zeta, profiles[member], work, n, c)
            done = steps[lead]
            _unload(zeta, out[lead, member], n)
    return out
