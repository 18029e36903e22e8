"""Cells that are codes and not values: words such as T for a trace, and runs of nines for a gap."""

import re

import numpy as np
import pandas as pd

from forerun.arrays import Array

RAIN = re.compile(
    r"(?!.*(flag|attrib|type|prob|rate|precipitable|qc))"
    r".*(precip|prcp|(?<![a-z])rain|snowfall|niederschlag|(?<![a-z])(tp|rr|ppt|a?pcp)(?![a-z]))",
    re.IGNORECASE,
)
"""Matches the header of an amount of rain or snow."""

_SNOW = re.compile(r"snow(?!.*(flag|attrib))", re.IGNORECASE)
_DIRECTION = re.compile(r"(?!.*flag).*(direction|wi?n?d.?dir|wdir|drct)|(wd|dd)(?![a-z])", re.IGNORECASE)
_SPEED = re.compile(r"wind|speed|^(wspd|ws|ff)(?![a-z])", re.IGNORECASE)
_TRACES = dict.fromkeys(("t", "tr", "trace", "<0.1", "<0,1", "<0.05", "<0.01"), 0.0)
_COMPASS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
_DIRECTIONS = {
    **{point: 22.5 * number or 360.0 for number, point in enumerate(_COMPASS.split())},
    **dict.fromkeys(("vrb", "var", "vrbl", "variable", "calm"), np.nan),
}
_SAMPLED_CELLS = 2000
# Numbers that often mark a gap, and yet can be real.
_POSSIBLE_MARKERS = np.array(
    [
        *(-9.9, -9.99, -99.0, -99.9, -99.99, -888.0, -8888.0),
        *(999.0, 999.9, 999.99, 9999.0, 9999.9, 9999.99, 99999.0, 999999.0, 32767.0, 65535.0),
    ],
    np.float32,
)
_HUGE = 1e10  # From here on, any number may be one.
_MOST_MARKERS = 3
# Reports of these stop at 9999 or so, which then means "at least".
_CAPPED = re.compile("vis|ceil|cig", re.IGNORECASE)


def words_of(name: str, cells: pd.Series) -> dict[str, float]:
    """Return the numbers for which words stand in a variable's column, by its name and its first cells."""
    if _DIRECTION.match(name):
        return _DIRECTIONS
    if RAIN.match(name) or _SNOW.match(name):
        return _TRACES
    if _SPEED.search(name):
        return {"calm": 0.0}
    # Under a header such as 'value', an amount is known by its zeros.
    sample = pd.to_numeric(cells.head(_SAMPLED_CELLS).drop_duplicates(), errors="coerce")
    return _TRACES if sample.min() == 0 and "flag" not in name.lower() else {}


def lone_markers(name: str, values: Array) -> list[float]:
    """Return the runs of nines and the like among a variable's values that stand far from all the others.

    One must lie further from the others than their whole range is wide, and differ from the nearest by more
    than a factor of two. So 999.9 is a marker among temperatures in kelvin, and not among pressures in hPa.
    """
    with np.errstate(over="ignore"):
        is_possible = np.isin(values.astype(np.float32), _POSSIBLE_MARKERS) | (np.abs(values) >= _HUGE)
    if not is_possible.any() or _CAPPED.search(name):
        return []
    others = values[~is_possible & np.isfinite(values)]
    if not len(others):
        return []
    markers = []
    possible = np.unique(values[is_possible])
    if (np.abs(possible) >= _HUGE).sum() > _MOST_MARKERS:  # The quantity itself is large.
        return []
    for value in possible:
        nearest = np.clip(value, others.min(), others.max())
        is_far = abs(value - nearest) > np.ptp(others) and not 0.5 <= nearest / value <= 2
        # A frost of −9.9 °C may stand alone, so those near zero count only where nothing else is negative.
        if is_far and (abs(value) > 10 or others.min() == 0):
            markers.append(float(value))
    return markers
