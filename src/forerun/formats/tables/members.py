"""Which of a table's rows and columns are members. A mean, a spread or a percentile beside them is none."""

import re
from typing import Any, NamedTuple

import pandas as pd

from forerun.errors import InputError, some_of
from forerun.formats.tables.table import ObservationTable
from forerun.units.physical import split_units

MEMBER_HEADER = re.compile(
    r"(?P<variable>.*?)[ _.-]*(?<![a-z\d])(?:member|mem|mbr|ens|realization|m)[ _.-]?(?P<member>\d+)",
    re.IGNORECASE,
)
"""Matches a header such as ``t2m_member01`` or ``m3``."""

_CONTROL = 0
_CONTROL_HEADER = re.compile(r"(?P<variable>.*?)[ _.-]*(?<![a-z\d])(?:control|ctrl|cf)", re.IGNORECASE)
# These match a label in lower case. GEFS has geavg and gespr, and ECMWF em and es.
_CENTRE = re.compile(r"mean|average|median|(?<![a-z])(ge|ens)?(avg|ave|med)(?![a-z])|^(em|mn)$")
_OTHER_STATISTIC = re.compile(
    r"spread|deviation|variance|percentile|quantile|quartile|decile|probab|clim|observ|analys|truth|%"
    r"|(?<![a-z])(ge|ens)?(spr|sprd|std|stdv|stdev|perc|stddev|sd|sigma|var|min|max|minimum|maximum|iqr|range|mode|prob"
    r"|pct|pctl|obs|lower|upper|sum|count)(?![a-z])|^es$|^$|^\d+th$|^q[ _]?[\d.]+$|^0\.\d*[1-9]$"
)
_NUMBERED_WITH_P = re.compile(r"p[ _]?(\d+(?:\.\d+)?)")


class MemberRows(NamedTuple):
    """Tidy rows with a ``member``, and with a ``variable`` that names none; and notes on what is left out."""

    rows: pd.DataFrame
    notes: list[str]


class _MemberColumn(NamedTuple):
    """What a header says: its variable without units, and its member's number if it has one."""

    variable: str
    member: int | None

    @classmethod
    def of(cls, header: str) -> "_MemberColumn":
        name, _ = split_units(header)
        found = MEMBER_HEADER.fullmatch(name)
        if found is None:
            return cls(name, member=None)
        return cls(found["variable"] or "value", int(found["member"]))


def as_single_member(table: ObservationTable) -> MemberRows:
    """Return the rows of a table that speaks of no members."""
    variables = {header: split_units(header)[0] for header in table.rows["variable"].unique()}
    return MemberRows(table.rows.assign(member=_CONTROL, variable=table.rows["variable"].map(variables)), [])


def with_members(table: ObservationTable, labels: "pd.Index[Any] | None") -> MemberRows:
    """Return a table's rows by member. ``labels`` are those of its column of members, if it has one."""
    for header, reason in table.reading.unreadable.items():
        if _MemberColumn.of(header).member is not None:
            raise InputError(reason)
    columns = {header: _MemberColumn.of(header) for header in table.rows["variable"].unique()}
    if labels is None:
        return _by_column(table.rows, columns)
    rows, notes = _by_label(table.rows, labels)
    variables = {header: column.variable for header, column in columns.items()}
    return MemberRows(rows.assign(variable=rows["variable"].map(variables)), notes)


def _by_column(rows: pd.DataFrame, columns: dict[str, _MemberColumn]) -> MemberRows:
    """Return the rows of members' columns. Beside its variable's, one without a number is the control."""
    with_numbers = {column.variable for column in columns.values() if column.member is not None}
    kept = {header: column for header, column in columns.items() if column.variable in with_numbers}
    for header, column in columns.items():
        control = _CONTROL_HEADER.fullmatch(column.variable)
        variable = (control["variable"] or "value") if control else None
        if variable in with_numbers and not any(
            each.variable == variable and not each.member for each in kept.values()
        ):
            kept[header] = _MemberColumn(variable, _CONTROL)
    rows = rows[rows["variable"].isin(list(kept))]
    rows = rows.assign(
        member=rows["variable"].map({header: column.member or _CONTROL for header, column in kept.items()}),
        variable=rows["variable"].map({header: column.variable for header, column in kept.items()}),
    )
    dropped = [f"'{header}'" for header in columns if header not in kept]
    return MemberRows(rows, [f"left out {some_of(dropped)}, which name no member"] if dropped else [])


def _by_label(rows: pd.DataFrame, labels: "pd.Index[Any]") -> MemberRows:
    """Return the rows whose label is a member's. A mean or a median alone is a single forecast."""
    statistics = _statistics([str(label) for label in labels])
    if len(statistics) == len(labels):
        centres = [label for label in statistics if _CENTRE.search(label.lower())]
        if len(labels) > 1 or not centres:
            raise InputError(
                f"its members are {some_of(statistics)}, which are statistics of an ensemble: give the "
                "members, or only their mean or median"
            )
        statistics = []
    is_member = ~labels.isin(statistics)
    places = rows["member"].to_numpy(int)
    members = labels[is_member]
    if members.str.fullmatch(r"\d+").all():
        members = members.astype(int)
    places_among_members = is_member.cumsum() - 1
    rows = rows[is_member[places]].assign(
        member=members.take(places_among_members[places[is_member[places]]])
    )
    named = some_of([f"'{label}'" for label in statistics])
    return MemberRows(rows, [f"left out the rows of {named}, which are no members"] if statistics else [])


def _statistics(labels: list[str]) -> list[str]:
    """Return those of some labels that name a statistic of the members, or an observation.

    ``p90`` is a percentile, unless ``p89`` or ``p91`` shows that it is a perturbed member, as GEFS's are.
    """
    matches = {label: _NUMBERED_WITH_P.fullmatch(label.lower()) for label in labels}
    numbers = {label: float(found[1]) for label, found in matches.items() if found}
    found = []
    for label in labels:
        number = numbers.get(label, 1)
        has_neighbour = number - 1 in numbers.values() or number + 1 in numbers.values()
        is_percentile = (number % 2.5 == 0 or number >= 98) and number > 0 and not has_neighbour
        if is_percentile or _CENTRE.search(label.lower()) or _OTHER_STATISTIC.search(label.lower()):
            found.append(label)
    return found
