"""Look up the variables of a table by their headers."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from forerun.errors import InputError, suggest
from forerun.formats.names import name_key
from forerun.formats.tables.table import ObservationTable
from forerun.options import Option
from forerun.progress import note
from forerun.units.physical import split_period, split_units


class HeaderIndex:
    """Finds a table's variables by name, and gives their rows.

    Attributes:
        headers: Those of all its variables, with the unreadable ones last.
    """

    def __init__(self, table: ObservationTable) -> None:
        self._rows = table.rows
        self._reading = table.reading
        self._header_of_row, readable = pd.factorize(table.rows["variable"])
        self.headers: list[str] = list(dict.fromkeys([*readable, *table.reading.unreadable]))

    def named(self, *name_sets: set[str], exactly: str = "") -> list[str]:
        """Return the headers that have one of some names. The list is empty if none has.

        Args:
            name_sets: Sets of names as ``name_key`` gives them, the best first. Only the headers of
                the first set that has any are returned. If no set has, the headers are tried again without
                their periods, so that ``rain_1h`` is ``rain``.
            exactly: A header that is spelled just so is known by that name, even if a weather service's
                layout gives it another meaning.
        """
        whole = {header: self._keys(header, exactly) for header in self.headers}
        without_period = {
            header: {_key_without_period(header)}
            for header in self.headers
            if header not in self._reading.meanings
        }
        for keys_by_header in (whole, without_period):
            for names in name_sets:
                found = [header for header, keys in keys_by_header.items() if keys & names]
                if found:
                    return found
        return []

    def _keys(self, header: str, exactly: str) -> set[str]:
        """Return a header's names: its meaning in a provider's layout, or itself with and without units."""
        stem, _ = split_units(header)
        if header in self._reading.meanings and stem != exactly:
            return {self._reading.meanings[header]}
        return {name_key(header), name_key(stem)}

    def rows(self, name: str, headers: list[str]) -> pd.DataFrame:
        """Return the rows of some headers, which all observe the variable ``name``, and note their faults."""
        source = self._reading.source
        unreadable = [header for header in headers if header in self._reading.unreadable]
        if unreadable:
            raise InputError(f"{source}: {self._reading.unreadable[unreadable[0]]}")
        numbers = [self.headers.index(header) for header in headers]
        rows = self._rows[np.isin(self._header_of_row, numbers)]
        if len(headers) > 1:
            self._require_no_rivals(name, headers, rows)
        for header in headers:
            for fault in self._reading.faults.get(header, ()):
                note(f"{source}: {fault}.")
        return rows

    def _require_no_rivals(self, name: str, headers: list[str], rows: pd.DataFrame) -> None:
        """Refuse several headers for one variable, unless they differ in their file or in their period."""
        period_of = rows.groupby("variable")["period"].first().to_dict() if "period" in rows else {}
        for in_one_file in self._reading.together or [headers]:
            rivals = [header for header in headers if header in in_one_file]
            periods = [period_of.get(header, np.nan) for header in rivals]
            periods_differ = not np.isnan(periods).any() and len(set(periods)) == len(periods)
            if len(rivals) > 1 and not periods_differ:
                raise InputError(
                    f"{self._reading.source}: {' and '.join(rivals)} could each be {name}: choose with ",
                    Option("columns", {name: "HEADER"}),
                )


def with_awaited_options(
    found: Mapping[str, pd.DataFrame], table: ObservationTable, variables: Collection[str]
) -> dict[str, pd.DataFrame]:
    """Return each variable's rows with the units and the period that the user gave under that name.

    Args:
        found: The rows, by the forecast's name for their variable.
        table: Where they are from. It has no column of such a name.
        variables: All the forecast's.
    """
    keys = set(map(name_key, variables))
    given: dict[str, Collection[str]] = {
        "units": table.reading.awaited_units,
        "periods": table.reading.awaited_periods,
    }
    for option, by_name in given.items():
        unknown = [name for name in by_name if name_key(name) not in keys]
        if unknown:
            choices = suggest(unknown[0], {*table.rows["variable"].unique(), *variables})
            raise InputError(
                f"{table.source}: ",
                Option(option),
                f" names '{unknown[0]}', which is no column, and no variable of the forecasts. {choices}",
            )
    units = {name_key(name): text for name, text in table.reading.awaited_units.items()}
    periods = {name_key(name): hours for name, hours in table.reading.awaited_periods.items()}
    changed = {}
    for name, rows in found.items():
        if name_key(name) in units:
            rows = rows.assign(units=units[name_key(name)])
        if name_key(name) in periods:
            rows = rows.assign(period=periods[name_key(name)])
        changed[name] = rows
    return changed


def _key_without_period(header: str) -> str:
    """Return ``rain`` for ``Rain_24h (mm)``."""
    stem, _ = split_units(header)
    name, _ = split_period(stem)
    return name_key(name)
