"""Reports of a few anchors and of biased, nonlinear instruments, and a NumPy filter for them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

START = pd.Timestamp("2026-01-01")
INTERVAL = pd.Timedelta("6h")
BIAS = {"by": "instrument", "anchors": ["sonde"]}


def runge_kutta(slope, x, step):
    first = slope(x)
    second = slope(x + step / 2 * first)
    third = slope(x + step / 2 * second)
    return x + step / 6 * (first + 2 * second + 2 * third + slope(x + step * third))


def lorenz96(x):
    return runge_kutta(
        lambda x: (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8, x, 0.05
    )


def lorenz63(states):
    def slope(states):
        x, y, z = states.T
        return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]).T

    for _ in range(4):
        states = runge_kutta(slope, states, 0.02)
    return states


def advection(x):
    """A shift by 0.6 points. Nothing in it decays, so an analysis that takes up a bias keeps it for good."""
    size = x.shape[-1]
    return np.fft.irfft(np.fft.rfft(x) * np.exp(-1.2j * np.pi * np.fft.rfftfreq(size)), size)


def kuramoto(x):
    k = np.fft.rfftfreq(x.shape[-1], 1 / x.shape[-1]) * 2 * np.pi / 36
    decay = np.exp(0.125 * (k**2 - k**4))

    def transport(u):
        return -0.0625j * k * np.fft.rfft(np.fft.irfft(u) ** 2)

    u = np.fft.rfft(x)
    for _ in range(8):
        first = transport(u)
        u = decay * (u + first / 2) + transport(decay * (u + first)) / 2
    return np.fft.irfft(u)


def observe(states, reports):
    """A sonde sees one element. Any other instrument sees a curved function of two."""
    here = reports["x"].to_numpy().astype(int)
    mean = (states[:, here] + states[:, (here + 1) % states.shape[1]]) / 2
    radiance = mean + reports["curvature"].to_numpy() * mean**2
    return np.where(reports["instrument"] == "sonde", states[:, here], radiance)


@dataclass
class World:
    """A truth at the cycles 0, 1, ..., its reports, and first members."""

    truth: np.ndarray
    reports: pd.DataFrame
    members: np.ndarray

    def error(self, analyses, after):
        return np.sqrt(np.mean((np.asarray(analyses) - self.truth[1:])[after:] ** 2))


def world(step, size, seed, *, cycles, biases, sondes, count, members=24, error=0.5, spread=1.0):
    """Each instrument in `biases` makes `count` reports a cycle, at new places each time."""
    generator = np.random.default_rng(seed)
    state = generator.standard_normal((1, size))
    states = []
    for _ in range(200 + cycles + 1):
        state = step(state)
        states.append(state[0])
    truth = np.array(states[200:])
    names = ["sonde"] * sondes + [name for name in biases for _ in range(count)]
    parts = []
    for cycle in range(1, cycles + 1):
        places = [
            *np.arange(sondes) * size // max(sondes, 1),
            *generator.integers(size, size=len(names) - sondes),
        ]
        rows = pd.DataFrame(
            {"time": START + cycle * INTERVAL, "instrument": names, "x": places, "curvature": 0.03}
        )
        noise = error * generator.standard_normal(len(names))
        parts.append(
            rows.assign(value=observe(truth[[cycle]], rows)[0] + noise + [biases.get(n, 0) for n in names])
        )
    reports = pd.concat(parts, ignore_index=True).assign(error=error)
    first = truth[0] + spread * (generator.standard_normal(size) + generator.standard_normal((members, size)))
    return World(truth, reports, first)


def augmented_filter(step, world, inflation, radius=None, bias_spread=3.0):
    """Return the analyses and last biases of an ETKF with the biases in its state, local with a radius."""
    names = sorted(set(world.reports["instrument"]) - {"sonde"})
    count, size = world.members.shape
    biases = np.random.default_rng(0).standard_normal((count, len(names)))
    biases = bias_spread * (biases - biases.mean(axis=0))
    states = world.members
    analyses = []
    for _, reports in world.reports.groupby("time"):
        joint = np.hstack([step(states), biases])
        picks = (reports["instrument"].to_numpy() == np.array(names)[:, None]).astype(float)
        seen = observe(joint[:, :size], reports) + biases @ picks
        errors = reports["error"].to_numpy()
        y = (seen - seen.mean(axis=0)) / errors
        d = (reports["value"].to_numpy() - seen.mean(axis=0)) / errors
        tapers = np.ones((1, len(d)))
        if radius:
            apart = np.abs(np.arange(size)[:, None] - reports["x"].to_numpy())
            local = np.exp(-0.5 * (np.minimum(apart, size - apart) / (radius / 3.65)) ** 2)
            tapers = np.vstack([local, np.ones((len(names), len(d)))])
        values, vectors = np.linalg.eigh((count - 1) * np.eye(count) + (y * tapers[:, None]) @ y.T)
        inverse = (vectors / values[:, None]) @ vectors.swapaxes(1, 2)
        root = (vectors * np.sqrt((count - 1) / values)[:, None]) @ vectors.swapaxes(1, 2)
        shift = (inverse @ ((tapers * d) @ y.T)[..., None])[..., 0]
        x = (joint - joint.mean(axis=0)).T
        mean = joint.mean(axis=0) + (shift * x).sum(axis=1)
        spread = (root @ x[..., None])[..., 0].T
        # A constant needs less inflation than a chaotic state does.
        states = mean[:size] + inflation * spread[:, :size]
        biases = mean[size:] + 1.003 * spread[:, size:]
        analyses.append(mean[:size])
    return np.array(analyses), dict(zip(names, biases.mean(axis=0), strict=True))
