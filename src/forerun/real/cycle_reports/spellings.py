"""One spelling for the names in a table that mean the same variable or instrument."""

from collections.abc import Iterable

import pandas as pd

from forerun.formats.names import name_key, station_key
from forerun.progress import note


def spelled_as(names: "pd.Series[str]", known: Iterable[str]) -> "pd.Series[str]":
    """Return names with each that is a known one, but for its case and punctuation, spelled as that one."""
    exact = list(known)
    by_key = {name_key(name): name for name in exact}
    spelling = {name: name if name in exact else by_key.get(name_key(name), name) for name in names.unique()}
    return names.map(spelling).astype(names.dtype)


def first_spellings(names: "pd.Series[str]", times: "pd.Series[pd.Timestamp]") -> "pd.Series[str]":
    """Return names that are compared as stations' are, each spelled as in its earliest report."""
    earliest = times.groupby(names).min().sort_values(kind="stable")
    first: dict[str, str] = {}
    spelling = {name: first.setdefault(station_key(name), name) for name in earliest.index}
    for name, usual in spelling.items():
        if name != usual:
            note(f"The instrument '{name}' is taken for '{usual}'.")
    return names.map(spelling)
