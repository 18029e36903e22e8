"""Which run of a source serves each start of a combined forecast."""

from collections import Counter

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices, Mask
from forerun.progress import note, warn
from forerun.real.forecast.presence import held_starts


def serving_runs(starts: np.ndarray, runs: np.ndarray, *, first_delay: int, delay: int) -> Indices:
    """Return for each start the position of the newest run that had arrived with it, or −1 if none had.

    A run r may serve the start t if r + delay ≤ t + first_delay.

    Args:
        starts: Those of the first source, as ``datetime64`` or as whole seconds.
        runs: The starts of another source, likewise, in rising order.
        first_delay: The seconds from the start of a run of the first source to its arrival.
        delay: The same for the other source.
    """
    newest_allowed = _seconds(starts) + first_delay - delay
    return np.searchsorted(_seconds(runs), newest_allowed, side="right") - 1


def _seconds(times: np.ndarray) -> Indices:
    return np.asarray(times).astype("datetime64[s]").astype(np.int64)


def chosen_runs(first: xr.Dataset, source: xr.Dataset, *, first_delay: int, delay: int) -> Indices:
    """Return ``serving_runs`` among the runs that hold values, and −1 where that run ends too early."""
    starts = first["init"].to_numpy()
    runs = source["init"].to_numpy()
    begins = starts + first["lead"].to_numpy()[0]
    ends = runs + source["lead"].to_numpy()[-1]

    newest = serving_runs(starts[-1:], runs, first_delay=first_delay, delay=delay)[0]
    candidates = np.flatnonzero((ends >= begins[0]) & (np.arange(len(runs)) <= newest))
    if len(candidates):
        candidates = candidates[held_starts(source.isel(init=candidates))]
    among_candidates = serving_runs(starts, runs[candidates], first_delay=first_delay, delay=delay)
    chosen = np.append(candidates, -1)[among_candidates]
    return np.where((chosen >= 0) & (ends[chosen] >= begins), chosen, -1)


def ages_of(starts: np.ndarray, runs: np.ndarray, chosen: Indices) -> Array:
    """Return the hours from each start's chosen run to that start, or NaN where it has none."""
    hours = (starts - runs[chosen]) / np.timedelta64(1, "h")
    return np.where(chosen >= 0, hours, np.nan)


def tell_of_runs(name: str, starts: np.ndarray, runs: np.ndarray, ages: Array, least_age: float) -> None:
    """Say how old a source's runs are, and warn of the starts at which it is absent or late.

    Args:
        name: The source's.
        starts: Those of the combined forecast.
        runs: All the source's own starts.
        ages: ``(start,)`` hours, from ``ages_of``.
        least_age: No younger run could have arrived, by the delays.
    """
    absent = np.isnan(ages)
    if absent.any():
        warn(f"{name} is absent from {_some_of(starts, absent)}: no run that had arrived reaches the leads.")
    if absent.all():
        return
    counts = sorted(Counter(ages[~absent].tolist()).items())
    told = ", ".join(f"{age:g} h old at {count}" for age, count in counts)
    note(f"{name}: its run is {told} of the starts.")
    if len(runs) < 2:
        return
    # A run is late if one more of the source's usual intervals would have fitted before the arrival.
    interval = np.quantile(np.diff(runs) / np.timedelta64(1, "h"), 0.5, method="lower")
    late = ages - interval >= least_age
    if late.any():
        warn(f"{name} is late for {_some_of(starts, late)}, and an older run stands in.")


def _some_of(starts: np.ndarray, which: Mask) -> str:
    """Return such as ``2 of the 30 starts (the last is 2026-03-01T00:00)``."""
    last = starts[which][-1].astype("datetime64[m]")
    return f"{which.sum()} of the {len(starts)} starts (the last is {last})"
