"""The quality control beside titanlib's buddy check and spatial consistency test, on the same faults.

All judge in real time: Forerun gets six hours at a time, and heeds only what is known by their end.
titanlib judges each hour by itself. It may have the reports with their heights, or their innovations. That
choice and its settings are those that find most on another seed, within a share of false alarms.
"""

import os
import sys
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from time import process_time

import numpy as np
from broken_sensors import FAULTS, hill_network, with_a_tenth_broken
from harness import Row

from forerun.observing.quality.consistency import inconsistent
from forerun.observing.quality.series import find_faults
from forerun.observing.quality.witnesses import Witnesses
from forerun.real.forecast.quantities import quantity_of
from forerun.real.matching.series_checks import sensor_of, upheld_at_sites

ROOT = Path(__file__).resolve().parents[2]
STATIONS, DAYS, BROKEN_FROM = 240, 26, 14 * 24
TUNING_SEED, SEEDS = 0, (1, 2, 3)
WINDOW = 6
# titanlib is tuned within this share of the sound reports, and on every so many hours.
FALSE_ALARMS, TUNING_STEP = 0.005, 11
LAPSE = -0.0065


def _ours(network, first: int) -> np.ndarray:
    """Return which reports are rejected, of those from some hour on."""
    array = network.forecasts([0])["t2m"]
    sensor = sensor_of(array, quantity_of(array))
    witnesses = Witnesses(network.positions, network.heights)
    hour, station = np.nonzero(np.isfinite(network.reports))
    times = network.times[hour]
    faults = find_faults(times, station, network.reports[hour, station], witnesses, sensor)
    innovations = (network.reports - network.forecast)[hour, station]
    rejected = np.zeros(network.reports.shape, bool)
    for begin in range(first, len(network.reports), WINDOW):
        rows = np.arange(*np.searchsorted(hour, [begin, begin + WINDOW]))
        known = faults.take(rows).known_by(times[rows[-1]], times[rows])
        is_faulty = upheld_at_sites(known, station[rows], innovations[rows]) != 0
        rest = rows[~is_faulty]
        growth = known.growth[~is_faulty]
        is_faulty[~is_faulty] = inconsistent(
            times[rest], station[rest], innovations[rest], witnesses, sensor, growth
        )
        rejected[hour[rows], station[rows]] = is_faulty
    return rejected


def _buddy_check(titanlib, points, values, gradient, radius, threshold, least_deviation):
    return titanlib.buddy_check(points, values, [radius], [4], threshold, 1000, gradient, least_deviation, 2)


def _sct(titanlib, points, values, gradient, threshold, error_ratio, vertical_scale):
    limits = np.full(len(values), float(threshold))
    ratios = np.full(len(values), error_ratio)
    # It fits its own profile with height, unless it is asked for more stations than there are.
    fewest_for_profile = 10 if gradient else len(values)
    sizes = (5, 40, 40e3, 100e3, 2, fewest_for_profile, 200, 10e3, vertical_scale)
    flags, *_ = titanlib.sct(points, values, *sizes, limits, limits, ratios)
    return flags


CHECKS = {
    "buddy_check": (_buddy_check, list(product((40e3, 70e3), (2, 2.5, 3, 4), (0.7, 1.0, 1.5)))),
    "sct": (_sct, list(product((4, 6, 9, 12, 16), (0.5, 2.0), (200, 1000)))),
}


def _theirs(check, network, hours, of_innovations: bool, settings) -> np.ndarray:
    """Return which reports of some hours one of titanlib's checks rejects."""
    import titanlib

    values = network.reports - network.forecast if of_innovations else network.reports
    rejected = np.zeros(values.shape, bool)
    for hour in hours:
        there = np.isfinite(values[hour])
        points = titanlib.Points(*network.positions[there].T.copy(), network.heights[there])
        flags = check(titanlib, points, values[hour, there], 0.0 if of_innovations else LAPSE, *settings)
        rejected[hour, there] = np.asarray(flags) == 1
    return rejected


def _tuned(check, grid):
    """Return the check with the input and the settings that find most on the tuning seed."""
    network, planted = _broken(TUNING_SEED)
    hours = range(BROKEN_FROM, 24 * DAYS, TUNING_STEP)
    is_faulty = planted[hours] != ""
    found = {}
    for choice in product((False, True), grid):
        rejected = _theirs(check, network, hours, *choice)[hours]
        if rejected[~is_faulty].mean() <= FALSE_ALARMS:
            found[choice] = rejected[is_faulty].sum()
    of_innovations, settings = max(found, key=found.get)
    return partial(_theirs, check, of_innovations=of_innovations, settings=settings)


def _broken(seed: int, stations: int = STATIONS, days: int = DAYS, since: int = BROKEN_FROM):
    return with_a_tenth_broken(hill_network(seed, stations, days), seed, since)


def _scores(judge) -> str:
    """Return in words what a function of a network finds on the scored seeds."""
    networks, planted = zip(*map(_broken, SEEDS), strict=True)
    rejected = np.array([judge(network) for network in networks])[:, BROKEN_FROM:]
    planted = np.array(planted)[:, BROKEN_FROM:]
    is_sound = (planted == "") & np.isfinite([network.reports[BROKEN_FROM:] for network in networks])
    by_fault = ", ".join(f"{fault} {rejected[planted == fault].mean():.0%}" for fault in FAULTS)
    return (
        f"finds {rejected[planted != ''].sum()} of {(planted != '').sum()} faulty reports ({by_fault}), "
        f"and rejects {rejected[is_sound].sum()} of {is_sound.sum()} sound ones"
    )


def _seconds(work) -> float:
    start = process_time()
    work()
    return process_time() - start


def run() -> Iterator[Row]:
    """Count what each finds. Then time six hours of 10,000 stations, for Forerun with 14 days before them."""
    sys.path.append(os.environ.get("TITANLIB_FOLDER", str(ROOT / ".venv-titanlib")))
    print(f"Forerun {_scores(partial(_ours, first=BROKEN_FROM))}.")
    large, _ = _broken(1, stations=10_000, days=14, since=7 * 24)
    first = len(large.reports) - WINDOW
    seconds = _seconds(partial(_ours, large, first))
    for name, (check, grid) in CHECKS.items():
        theirs = _tuned(check, grid)
        note = f"With {theirs.keywords}, it {_scores(partial(theirs, hours=range(BROKEN_FROM, 24 * DAYS)))}."
        other = _seconds(partial(theirs, large, range(first, first + WINDOW)))
        yield Row(f"quality_control_{name}", seconds, f"titanlib 0.4's {name}", other, note)
