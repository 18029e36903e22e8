"""Hourly temperatures of a network in hills, a forecast of them, and faults to plant in them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

START = np.datetime64("2026-03-01T00", "ns")
HOUR = np.timedelta64(1, "h")
FAULTS = ("stuck", "spike", "jump", "drift", "unit", "clock")
SPACING = 20.0  # km from one station to the next, on average
KM_A_DEGREE = 111.2


@dataclass(frozen=True)
class HillNetwork:
    """Tables are ``(hour, station)`` in °C. The forecast knows the heights, but no cold pool."""

    positions: np.ndarray
    heights: np.ndarray
    reports: np.ndarray
    forecast: np.ndarray

    @property
    def times(self):
        return START + HOUR * np.arange(len(self.reports))

    @property
    def names(self):
        return np.array([f"S{number:02}" for number in range(len(self.heights))])

    def plus(self, change):
        return replace(self, reports=self.reports + change)

    def table(self):
        """Return the reports as a user's table."""
        hour, station = np.nonzero(np.isfinite(self.reports))
        lat, lon = self.positions[station].T
        columns = {"time": self.times[hour], "station": self.names[station], "lat": lat, "lon": lon}
        values = {"elevation": self.heights[station], "t2m (degC)": self.reports[hour, station]}
        return pd.DataFrame(columns | values)

    def forecasts(self, days, hours=24):
        """Return five members at the stations, from 00 UTC of some days."""
        rows = 24 * np.asarray(days)[:, None] + np.arange(hours)
        members = self.forecast[rows][:, :, None] + np.linspace(-1.5, 1.5, 5)[:, None]
        where = {"lat": self.positions[:, 0], "lon": self.positions[:, 1], "elevation": self.heights}
        axes = {
            "member": np.arange(5),
            "init": self.times[rows[:, 0]],
            "lead": HOUR * np.arange(hours),
            "station": self.names,
        }
        return xr.Dataset(
            {"t2m": (("init", "lead", "member", "station"), members, {"units": "degC"})},
            axes | {name: ("station", values) for name, values in where.items()},
        )


def lasting(generator, hours, columns, memory):
    """Return series of unit variance that forget in so many hours."""
    kept = np.exp(-1 / memory)
    noise = np.sqrt(1 - kept**2) * generator.normal(size=(hours, columns))
    return lfilter([1], [1, -kept], noise, axis=0, zi=kept * generator.normal(size=(1, columns)))[0]


def hill_network(seed, stations=30, days=20):
    """Return a sound network. Half of it lies in valleys, which on clear nights are up to 6 K too cold."""
    generator = np.random.default_rng(seed)
    hours = 24 * days
    km = generator.uniform(-0.5, 0.5, (stations, 2)) * SPACING * np.sqrt(stations)
    positions = [45, 0] + km / [KM_A_DEGREE, KM_A_DEGREE * np.cos(np.radians(45))]
    depth = generator.uniform(-1, 1, stations)
    heights = np.round(1000 + 400 * np.sin(km[:, 0] / 60) - 500 * depth)

    def weather(length, memory):
        phases = km @ generator.normal(0, 1 / length, (2, 12))
        waves = np.hstack([np.sin(phases), np.cos(phases)]) / np.sqrt(12)
        return lasting(generator, hours, 24, memory) @ waves.T

    sun = np.cos(2 * np.pi * (np.arange(hours)[:, None] + positions[:, 1] / 15 - 14) / 24)
    clear = np.clip(0.5 + 0.3 * weather(500, 40), 0, 1)
    known = 14 + 3 * weather(300, 60) - 0.0065 * heights + (2 + 4 * clear) * sun
    inversion = 0.0008 * weather(500, 40) * (heights - 1000)
    cold_pool = 6 * np.maximum(depth, 0) * clear * np.maximum(-sun, 0)
    own = generator.normal(0, 0.4, stations) + 0.5 * lasting(generator, hours, stations, 3)
    reports = np.round(known + inversion - cold_pool + own, 1)
    reports[generator.random(reports.shape) < 0.02] = np.nan
    return HillNetwork(positions, heights, reports, known + weather(100, 18))


def with_fault(network, fault, station, since, generator):
    """Return a network in which a station is broken from some hour on, and which of its reports are."""
    sound = network.reports[:, station]
    later = sound[since:]
    sign = generator.choice([-1, 1])
    is_hit = np.arange(len(sound)) >= since
    if fault == "spike":
        is_hit &= generator.random(len(sound)) < 0.05
    broken = {
        "stuck": 0 * later + later[np.isfinite(later)][0],
        "spike": later
        + is_hit[since:] * generator.choice([-1, 1], len(later)) * generator.uniform(6, 15, len(later)),
        "jump": later + sign * generator.uniform(4, 15),
        "drift": later + sign * generator.uniform(0.4, 1.0) * np.arange(len(later)) / 24,
        "unit": 1.8 * later + 32,
        "clock": np.roll(sound, sign * generator.integers(3, 9))[since:],
    }[fault]
    reports = network.reports.copy()
    reports[since:, station] = broken.round(1)
    return replace(network, reports=reports), is_hit & np.isfinite(reports[:, station])


def with_a_tenth_broken(network, seed, since):
    """Return a network with the ``FAULTS`` in turn, and each report's fault or an empty text."""
    generator = np.random.default_rng(seed)
    count = len(network.heights)
    planted = np.full(network.reports.shape, "", object)
    for number, station in enumerate(generator.choice(count, count // 10, replace=False)):
        fault = FAULTS[number % len(FAULTS)]
        network, is_hit = with_fault(network, fault, station, since, generator)
        planted[is_hit, station] = fault
    return network, planted
