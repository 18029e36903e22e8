"""The layouts in which weather services ship stations' reports: what their columns mean.

The layouts are data, in ``layouts.yaml`` and in a user's file of the same form. ``definitions`` reads those,
and this module applies them to a table. To ship another, add it to ``layouts.yaml``, a made-up report to
``tests/layouts.py``, and a row to the table in ``docs/tables.md``.
"""

import re
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from forerun.arrays import Mask
from forerun.errors import InputError, some_of
from forerun.formats.files.paths import naming
from forerun.formats.names import name_key
from forerun.formats.tables.options import TableOptions
from forerun.formats.tables.providers.decoders import DECODERS, TESTS
from forerun.formats.tables.providers.definitions import FlagDefinition, Provider, parse_layouts
from forerun.formats.tables.providers.layout import Column, ProviderLayout
from forerun.formats.tables.roles import assign_roles
from forerun.formats.tables.titles import Titles
from forerun.options import Option
from forerun.units.physical import split_units

SHIPPED = Path(__file__).with_name("layouts.yaml")
_ANY_COLUMN = "{}"  # in the header of a flag

_parsed = lru_cache(maxsize=8)(parse_layouts)


def read_layouts(path: str | Path | None) -> list[Provider]:
    """Return the layouts in a file, which is read anew each time since it may have changed."""
    if path is None:
        return []
    with naming(path):
        return _parsed(Path(path).expanduser().read_bytes())


def missing_header(first_line: str, users_file: str | Path | None) -> str | None:
    """Return the header to supply, if a file's first line shows a layout that is shipped without one."""
    for provider in (*read_layouts(users_file), *read_layouts(SHIPPED)):
        if provider.first_line and provider.first_line.fullmatch(first_line):
            if provider.refusal:
                raise InputError(f"it is {provider.name}: {provider.refusal}")
            return provider.header
    return None


def recognize(cells: pd.DataFrame, titles: Titles, options: TableOptions) -> ProviderLayout:
    """Return a table of texts with what the first layout that fits it tells. The user's are tried first."""
    layout = ProviderLayout(cells, titles=titles)
    users = map(_in_any_case, read_layouts(options.layouts))
    provider = next((each for each in users if _fits(each, cells)), None)
    is_users = provider is not None
    if provider is None and options.layouts is not None:
        layout.notes.append(f"it has none of the layouts in {options.layouts}")
    provider = provider or next((each for each in read_layouts(SHIPPED) if _fits(each, cells)), None)
    if provider is not None:
        _apply(provider, layout, options, is_users=is_users)
    return layout


def _in_any_case(provider: Provider) -> Provider:
    """Return a user's layout whose headers match in any case. A shipped one would then fit plain tables."""

    def folded(pattern: re.Pattern[str]) -> re.Pattern[str]:
        return re.compile(pattern.pattern, re.IGNORECASE)

    return replace(
        provider,
        signs=list(map(folded, provider.signs)),
        without=provider.without and folded(provider.without),
        drop=provider.drop and folded(provider.drop),
    )


def _fits(provider: Provider, cells: pd.DataFrame) -> bool:
    headers = list(cells.columns)
    names = {*headers, *(header.partition(" [")[0] for header in headers)}  # without any row of units
    if not provider.signs or not all(any(map(sign.fullmatch, names)) for sign in provider.signs):
        return False
    if provider.without and any(map(provider.without.fullmatch, names)):
        return False
    for name, pattern in provider.cells.items():
        header = name if name in cells else _by_key(headers).get(_key(name))
        if header and not all(pattern.fullmatch(text) for text in cells[header].unique() if text):
            return False
    return not provider.confirm or TESTS[provider.confirm](cells)


def _apply(provider: Provider, layout: ProviderLayout, options: TableOptions, *, is_users: bool) -> None:
    layout.provider = provider.name
    layout.timezone = provider.timezone or None
    layout.standard_time = provider.standard_time
    layout.notes += filter(None, [provider.note])
    if provider.drop:
        dropped = [header for header in layout.cells.columns if provider.drop.fullmatch(header)]
        layout.cells = layout.cells.drop(columns=dropped)
    headers = _by_key(list(layout.cells.columns))
    layout.roles = {
        role: headers[_key(name)] for role, name in provider.roles.items() if _key(name) in headers
    }

    values = _ValueCells(layout, options)
    for name, (_, codes) in provider.columns.items():
        for code, text in codes.items():
            values.replace_code(name, code, text)
    for header, flag in provider.flags.items():
        absent = _apply_flag(header, flag, layout, values, provider)
        if absent and is_users:
            layout.notes.append(
                f"the table has no column {some_of(absent)}, which the layout's flag '{header}' needs"
            )
    _describe(provider, layout, values)
    if provider.decoder:
        try:
            DECODERS[provider.decoder](layout)
        except (LookupError, StopIteration):  # as when a user's layout names another provider's
            raise InputError(
                f"the decoder '{provider.decoder}' does not fit this table: take it out of '{provider.name}'"
            ) from None
        _describe(provider, layout, _ValueCells(layout, options))  # It may have added columns.
    delayed = [f"'{header}'" for header, column in layout.columns.items() if column.delay]
    if delayed and options.shift:
        layout.notes.append(
            f"{Option('shift')} takes the place of the layout's 'ends_after' for {some_of(delayed)}"
        )


class _ValueCells:
    """Finds a variable's cells by its name: a whole column, or in a long table some rows of ``value``.

    Names are compared without case, punctuation, or units in brackets.

    Attributes:
        names: As the table spells them, by their keys.
    """

    def __init__(self, layout: ProviderLayout, options: TableOptions) -> None:
        self._cells = layout.cells
        given = {role: name for role, name in options.columns.items() if role in ("variable", "value")}
        self._roles = assign_roles(list(layout.cells.columns), given=layout.roles | given)
        of_rows = list(layout.cells[self._roles["variable"]].unique()) if "variable" in self._roles else []
        self.names = _by_key([*layout.cells.columns, *of_rows])

    def replace(self, name: str, rows: Mask, text: str) -> None:
        """Put a text in some rows of a variable, if the table has it."""
        header, own_rows = self._find(name)
        if header is not None:
            self._cells[header] = self._cells[header].mask(rows & own_rows, text)

    def replace_code(self, name: str, code: str, text: str) -> None:
        """Put a text in place of a code. Numbers are compared as such, so that 99 is also 99.00."""
        header, _ = self._find(name)
        if header is not None:
            cells = self._cells[header]
            spellings = [each for each in cells.unique() if _as_number(each) == _as_number(code)]
            self.replace(name, cells.isin(spellings).to_numpy(), text)

    def _find(self, name: str) -> tuple[str | None, Mask]:
        spelled = self.names.get(_key(name))
        if spelled is None or spelled in self._cells:
            return spelled, np.ones(len(self._cells), bool)
        return self._roles["value"], (self._cells[self._roles["variable"]] == spelled).to_numpy()


def _describe(provider: Provider, layout: ProviderLayout, values: _ValueCells) -> None:
    """Record what the columns hold. Of several with one meaning the first keeps it, unless periods differ."""
    for name, (column, _) in provider.columns.items():
        header = values.names.get(_key(name))
        if header is not None and header not in layout.columns:
            is_taken = any(_are_rivals(column, other) for other in layout.columns.values())
            layout.columns[header] = column._replace(meaning="") if is_taken else column


def _are_rivals(column: Column, other: Column) -> bool:
    periods_differ = column.period < other.period or column.period > other.period  # never if one is NaN
    return bool(column.meaning) and column.meaning == other.meaning and not periods_differ


def _apply_flag(
    template: str, flag: FlagDefinition, layout: ProviderLayout, values: _ValueCells, provider: Provider
) -> list[str]:
    """Empty the values that a flag rejects, and return the columns that it needs and the table lacks.

    By default it is of all the columns that are described.
    """
    if _ANY_COLUMN in template:
        names = map(_without_bracketed_units, layout.cells.columns)
        flagged = {template.replace(_ANY_COLUMN, name): [name] for name in names}
    else:
        of = [header for name in flag.of for header in _columns_called(name, values, provider)]
        flagged = {template: of if flag.of else list(provider.columns)}
    present = {name: of for name, of in flagged.items() if values.names.get(_key(name)) in layout.cells}
    for name, of in present.items():
        header = values.names[_key(name)]
        codes = layout.cells[header]
        is_bad = codes.isin([code for code in codes.unique() if _rejects(flag, code)]).to_numpy()
        for each in of:
            values.replace(each, is_bad, "")
        if of:
            layout.understood.add(header)
    if not present:
        return [f"'{template}'"]
    if not any(present.values()) and not flag.of:
        return ["under 'columns'"]
    return [f"'{name}'" for name in flag.of if not _columns_called(name, values, provider)]


def _columns_called(name: str, values: _ValueCells, provider: Provider) -> list[str]:
    """Return the table's column with a header, or else those of which the layout says that they are that."""
    if _key(name) in values.names:
        return [name]
    meant = [header for header, (column, _) in provider.columns.items() if column.meaning == name]
    return [header for header in meant if _key(header) in values.names]


def _rejects(flag: FlagDefinition, code: str) -> bool:
    """Say whether a code is bad. A spreadsheet may have written 3 as 3.0 or 3,0."""
    spellings = [code]
    whole = re.fullmatch(r"([+-]?\d+)(?:[.,]0*)?", code)
    if whole:
        spellings += [whole[1], f"{whole[1]}.0"]
    elif isinstance(_as_number(code), float):
        spellings.append(code.replace(",", "."))
    if flag.good is not None:
        return not any(map(flag.good.fullmatch, spellings))
    return flag.bad is not None and any(map(flag.bad.fullmatch, spellings))


def _as_number(text: str) -> float | str:
    return float(text.replace(",", ".")) if re.fullmatch(r"[+-]?\d+([.,]\d*)?", text) else text


def _by_key(names: list[str]) -> dict[str, str]:
    return {_key(name): name for name in names}


def _key(name: str) -> str:
    return name_key(_without_bracketed_units(name))


def _without_bracketed_units(header: str) -> str:
    """Return ``Temp`` for ``Temp (°C)``. But ``gust_mph`` stays, since ``gust`` is another column."""
    return split_units(header)[0] if header.endswith((")", "]")) else header
