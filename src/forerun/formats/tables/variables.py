"""The variables of a table: their cells, and their names, units and periods.

The user's options go before a provider's layout, and that before what a header says.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from forerun.arrays import Array, Mask
from forerun.errors import InputError, suggest
from forerun.formats.names import name_key
from forerun.formats.tables.options import TableOptions
from forerun.formats.tables.providers.layout import Column
from forerun.options import Option
from forerun.units import HOUR
from forerun.units.physical import split_period, split_units


@dataclass(frozen=True)
class TableVariable:
    """One variable of a table, before its cells are read.

    Attributes:
        header: What the table calls it: a wide table's header, or a text in a long table's ``variable``.
        name: What the user calls it, or else the header.
        keys: The ``name_key`` of each name by which an option may mean it.
        meaning: Its usual name by a provider's layout. It is empty if the layout says that this is none of
            the usual variables, and None if no layout describes it or the user named it.
        rows: Which of the table's rows have it.
        cells: Its values in those rows, as numbers or texts.
        units: Of all its values, or of each. Empty if they are not stated.
        period: The hours that all its values cover, or each; or NaN.
        markers: The user's markers of gaps in this variable alone, given as ``t2m=0``.
        delay_seconds: How long after a row's time that period ends.
    """

    header: str
    name: str
    keys: set[str]
    meaning: str | None
    rows: Mask
    cells: pd.Series
    units: str | np.ndarray
    period: float | Array
    markers: list[str]
    delay_seconds: int


class _VariableCells(NamedTuple):
    """Which of a table's rows have a variable, and its cells in them."""

    rows: Mask
    cells: pd.Series


def find_variables(
    columns: Mapping[str, pd.Series],
    roles: Mapping[str, str],
    *,
    known_roles: Collection[str],
    stated_variables: np.ndarray | None,
    stated_units: np.ndarray | None,
    stated_periods: Array | None,
    descriptions: Mapping[str, Column],
    options: TableOptions,
    among_many: bool,
) -> list[TableVariable]:
    """Return a table's variables, in its order.

    Args:
        columns: By header, all but those of the time and the station.
        roles: The headers by role, and by the name of each variable that the user named.
        known_roles: The keys of ``roles`` that are true roles, such as ``time``, and not names of variables.
        stated_variables: Each row's text in the column ``variable`` of a long table, or None for a wide one.
        stated_units: Each row's text in the column ``units``, if there is one.
        stated_periods: The hours that each row covers, if the table states them.
        descriptions: By header, what a provider's layout tells.
        options: The user's.
        among_many: Whether the options may name variables that this table lacks.
    """
    if stated_variables is None:
        not_variables = [header for role, header in roles.items() if role in known_roles]
        found = _wide_cells(columns, not_variables)
        common_units = ""
    else:
        found = _long_cells(columns[roles["value"]], stated_variables)
        _, common_units = split_units(roles["value"])
    users_names = _users_names(options, roles, known_roles)
    if not among_many:
        _refuse_absent(users_names, found)
    users_keys = set(map(name_key, users_names.values()))

    variables = []
    for header, (rows, cells) in found.items():
        without_units, header_units = split_units(header)
        if header not in users_names and name_key(without_units) in users_keys:
            continue  # The user chose another column for this variable.
        name = users_names.get(header, header)
        described = descriptions.get(header, Column())
        without_period, header_period = split_period(without_units)
        keys = set(map(name_key, (header, without_units, without_period, described.meaning or "")))
        keys = (keys - users_keys) | {name_key(name)}  # The user may have given its header to another column.

        own_units = described.units or header_units or common_units
        units: str | np.ndarray = own_units
        # A wide table's column 'units' cannot speak for every variable, so a header's units go first.
        if stated_units is not None and (stated_variables is not None or not own_units):
            units = np.where(stated_units[rows] == "", own_units, stated_units[rows])
        units_key = _first_among(options.units, keys)
        if units_key is not None:
            units = options.units[units_key]

        period: float | Array = header_period if np.isnan(described.period) else float(described.period)
        if stated_periods is not None and np.isnan(period):
            period = stated_periods[rows]
        period_key = _first_among(options.periods, keys)
        if period_key is not None:
            period = options.period_hours(period_key)

        is_described = header in descriptions and header not in users_names
        variables.append(
            TableVariable(
                header=header,
                name=name,
                keys=keys,
                meaning=described.meaning if is_described else None,
                rows=rows,
                cells=cells,
                units=units,
                period=period,
                markers=[text for of, text in options.own_markers() if name_key(of) in keys],
                # The user's shift takes the place of the provider's delay.
                delay_seconds=0 if options.shift else round(HOUR * described.delay),
            )
        )
    return variables


def _wide_cells(columns: Mapping[str, pd.Series], not_variables: list[str]) -> dict[str, _VariableCells]:
    every_row = np.ones(max(map(len, columns.values()), default=0), bool)
    return {
        header: _VariableCells(every_row, cells)
        for header, cells in columns.items()
        if header not in not_variables
    }


def _long_cells(values: pd.Series, names: np.ndarray) -> dict[str, _VariableCells]:
    found = {}
    for name in pd.unique(names):
        rows = names == name
        found[name] = _VariableCells(rows, values[rows])
    return found


def _users_names(
    options: TableOptions, roles: Mapping[str, str], known_roles: Collection[str]
) -> dict[str, str]:
    """Return the names that the user gave to variables, by their headers as the table spells them."""
    names = {}
    for name, as_given in options.columns.items():
        if name not in known_roles:
            header = roles.get(name, as_given)
            names[header] = name
    return names


def _refuse_absent(users_names: Mapping[str, str], headers: Collection[str]) -> None:
    for header, name in users_names.items():
        if header not in headers:
            raise InputError(
                Option("columns", {name: header}), f" names no variable. {suggest(header, headers)}"
            )


def _first_among(names: Iterable[str], keys: set[str]) -> str | None:
    """Return the first of an option's names that means a variable with these keys."""
    for name in names:
        if name_key(name) in keys:
            return name
    return None
