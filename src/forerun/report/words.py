"""Readable names, numbers and units, in place of the identifiers and the e-notation of the tables."""

import re
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

METHODS = {
    "ensemble_mean": "ensemble mean",
    "analysis_ensemble": "analysis ensemble",
    "no_update": "old forecast",
    "no_update_ensemble": "old ensemble",
    "raw_plus_last_error": "raw plus the last error",
}
METRICS = {
    "mse": ("mean squared error", "squared"),
    "rmse": ("RMSE", "own"),
    "mean_rmse": ("mean RMS error", "own"),
    "withheld_rmse": ("RMSE at withheld stations", "own"),
    "bias": ("bias", "own"),
    "spread": ("spread", "own"),
    "crps": ("CRPS", "own"),
    "crps_fair": ("fair CRPS", "own"),
    "coverage_90": ("90% coverage", ""),
    "mean_distance": ("mean distance", "own"),
    "sd_distance": ("s.d. of the distance", "own"),
    "p99_distance": ("99th percentile", "own"),
    "p01_distance": ("1st percentile", "own"),
    "variance_ratio": ("variance ratio", ""),
    "spread_skill": ("spread–skill correlation", ""),
    "l2": ("L2 error", "m2/s"),
    "energy": ("energy-norm error", "m/s"),
    "enstrophy": ("enstrophy-norm error", "s-1"),
    "region_error": ("error in the region", ""),
    "acc": ("anomaly correlation", ""),
    "acc_vs_analysis": ("anomaly correlation with analyses", ""),
    "brier": ("Brier score", ""),
    "brier_skill": ("Brier skill", ""),
    "base_rate": ("base rate", ""),
    "roc_area": ("ROC area", ""),
    "mse_gap_closed": ("share of the gap closed", ""),
    "energy_gap_closed": ("share of the gap in energy closed", ""),
}
"""Each score's name, and its units: the variable's ``own``, those ``squared``, or fixed ones."""

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def power_of_ten(exponent: int) -> str:
    """Return such as ``10⁻¹⁰``."""
    return f"10{str(exponent).translate(_RAISED)}"


def number(value: float, digits: int = 3) -> str:
    """Return a value to a few significant digits, or a dash for a missing one."""
    if not np.isfinite(value):
        return "–"
    text = f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e4 else f"{value:#.{digits}g}"
    figures, _, exponent = text.partition("e")
    return figures.removesuffix(".") + (f" × {power_of_ten(int(exponent))}" if exponent else "")


class Span(str):
    """A range in words, whose ends a table may scale."""

    ends: tuple[float, float]

    def __new__(cls, low: float, high: float) -> Self:
        made = super().__new__(cls, "–" if np.isnan(low) else f"{number(low)} to {number(high)}")
        made.ends = low, high
        return made


def scale_of(values: Sequence[float] | np.ndarray) -> int:
    """Return the power of ten to take out of some numbers: 0 if they read well, or differ too widely."""
    sizes = np.abs(np.asarray(values, float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not len(sizes) or 1e-3 <= (middle := np.median(sizes)) < 1e4 or sizes.max() > 1e4 * middle:
        return 0
    return int(np.floor(np.log10(middle)))


def labelled(name: str, units: str = "", exponent: int = 0) -> str:
    """Return a column's or an axis's label, such as ``mean squared error (10⁻¹⁰ s⁻²)``."""
    if not units and (stated := re.fullmatch(r"(.*) \(([^()]*(?:\(.*\).*)?)\)", name)):
        name, units = stated.groups()
    inside = f"{power_of_ten(exponent) if exponent else ''} {units}".strip()
    return f"{name} ({inside})" if inside else name


def units_of(metric: str, variable_units: str) -> str:
    """Return a score's units, with raised powers."""
    kind = METRICS.get(metric, ("", ""))[1]
    units = re.sub(r"\*\*|\^", "", variable_units if kind in ("own", "squared") else kind)
    units = "" if units == "1" else re.sub(r"\b1/([A-Za-z]+)$", r"\1-1", units)
    if kind == "squared":
        units = re.sub(r"([A-Za-z°]+)(-?\d*)", lambda found: f"{found[1]}{2 * int(found[2] or 1)}", units)
    return re.sub(r"(?<=[A-Za-z])-?\d+", lambda found: found[0].translate(_RAISED), units)


def swept_in_words(name: str, values: Mapping[str, object]) -> str:
    """Return the name that a sweep made of its keys and ``values``, such as ``letkf, inflation 1.03``."""
    for key, value in values.items():
        short = re.escape(key.rsplit(".", 1)[-1])
        name = re.sub(rf"(?i)(?:^|-)({short})(?=-?\d|{re.escape(str(value))})", r", \1 ", name)
    return name.removeprefix(", ").replace("_", " ")


class Names:
    """The words for a study's identifiers: its own ``report.names``, the usual ones, or spaces for ``_``."""

    def __init__(self, given: Mapping[str, str] | None = None, others: Sequence[str] = ()) -> None:
        plain = {name: name.replace("_", " ") for name in others}
        self.words = (
            plain | {name: words for name, (words, _) in METRICS.items()} | METHODS | dict(given or {})
        )

    def __call__(self, identifier: str) -> str:
        """Return a name, or a difference ``first - second``, in words."""
        return " less ".join(self.words.get(each, each) for each in identifier.split(" - "))

    def within(self, text: str) -> str:
        """Return a text with words for its identifiers.

        One without ``_`` may be a plain word, and stays unless it stands alone or ends a ``title: name``.
        """
        title, colon, name = text.rpartition(": ")
        if all(each in self.words for each in name.split(" - ")):
            return (title and self.within(title)) + colon + self(name)
        return re.sub(r"(?<![\w./-])\w+_\w+(?![\w/-]|\.\w)", lambda found: self(found[0]), text)
