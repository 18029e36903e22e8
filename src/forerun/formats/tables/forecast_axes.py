"""The columns that only a table of forecasts has: the member, the start and the lead."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from forerun.arrays import Array
from forerun.axis_names import INIT, LEAD, MEMBER
from forerun.errors import InputError
from forerun.formats.files.addresses import Source
from forerun.formats.names import name_key
from forerun.formats.tables.cells import Sheet, first_rows
from forerun.formats.tables.members import MEMBER_HEADER
from forerun.formats.tables.numbers import NumberFormat, decimal_marks
from forerun.formats.tables.options import TIME_ROLES, TableOptions, axis_headers
from forerun.formats.tables.roles import assign_roles, distinct_columns
from forerun.formats.tables.row_zones import zone_headers
from forerun.formats.tables.time_columns import RowTimes, holds_dates, row_times
from forerun.formats.tables.times import looks_like_time, parse_time
from forerun.formats.tables.title_zones import stated_zones
from forerun.formats.tables.titles import title_facts
from forerun.formats.zones import zone_in_header
from forerun.units import parse_duration
from forerun.units.physical import split_units

FORECAST_ROLES = {
    "member": axis_headers(
        MEMBER,
        first="member ensemblemember realization mbr ens",
        # In a table of observations these may mean a station of a network, and the observed outcome. Such a
        # table must not be taken for forecasts.
        without="memberid realisation",
    ),
    "init": axis_headers(
        INIT,
        first="init inittime start run reftime basetime issuetime forecastreferencetime",
        # The first two may be a table's valid time, and the last the seconds that a run took.
        without="referencetime analysistime runtime",
    ),
    "lead": axis_headers(
        LEAD,
        first="leadhours lead leadtime step forecasthour forecastperiod",
        # A table's leads are read as hours. But a horizon may count days or steps, and a timedelta
        # nanoseconds.
        without="horizon predictiontimedelta",
    ),
}
"""The usual headers of the columns that only a table of forecasts has."""

# In a table of observations these may tell a report's own period, and so alone they show no forecast.
_AMBIGUOUS = {"start", "step"}
_VALID_HEADERS = [
    "validtime",
    "validdatetime",
    "validdate",
    "valid",
    "validitytime",
    "targettime",
    "targetdate",
]
# Beside a column of valid times these are the start, though alone they may be the valid time.
_START_BESIDE_TIME = re.compile(
    r"(forecast|model|fcst)?(init|initial|initiali[sz](ation|ed)|issued?|run|reference|ref|analysis|base|cycle|start)"
    r"(date|time|datetime|at)?(utc)?"
)
_FORECAST_DATE = re.compile(r"(forecast|fcst)(date|time|datetime)")
# cfgrib calls the start time, the lead step and the member number.
_CFGRIB_LEAD = "step"
_CFGRIB_HEADERS = {"time", _CFGRIB_LEAD, "validtime"}
_PANDAS_DURATION = r"-?\d+ days?(,? \+?[\d:.]+)?|\d+:\d\d:\d\d|PT?\d[\dDTHMS.]*"
_SECOND = pd.Timedelta(seconds=1)


def has_members(path: Source) -> bool:
    """Say whether a table's header speaks of members."""
    return any(map(_names_members, first_rows(path)))


def has_start_or_lead(path: Source) -> bool:
    """Say whether a table's header speaks of a start or of a lead."""
    return any(map(_time_axes, first_rows(path)))


def holds_forecast_table(path: Source) -> bool:
    """Say whether a table's header speaks of members or, for a single forecast, of a start and a lead."""
    return any(_names_members(row) or len(_time_axes(row)) == 2 for row in first_rows(path))


def _keys(row: list[str]) -> set[str]:
    return {name_key(split_units(cell.strip('" '))[0]) for cell in row}


def _time_axes(row: list[str]) -> list[str]:
    """Return those of ``init`` and ``lead`` that a row has a header of."""
    keys = _keys(row)
    if keys >= _CFGRIB_HEADERS:
        return ["init", "lead"]
    if not keys.intersection(FORECAST_ROLES["init"] + FORECAST_ROLES["lead"]) - _AMBIGUOUS:
        return []
    return [axis for axis in ("init", "lead") if keys.intersection(FORECAST_ROLES[axis])]


def _names_members(row: list[str]) -> bool:
    """Say whether a row has a header such as ``member``, or those of members' columns."""
    keys = _keys(row)
    if keys.intersection(FORECAST_ROLES["member"]) or keys >= {"number", "time", _CFGRIB_LEAD}:
        return True
    names = [split_units(cell.strip('" '))[0] for cell in row]
    numbered = [name for name in names if MEMBER_HEADER.fullmatch(name)]
    # One header such as m2 may be anything, unless it has the whole word.
    return len(numbered) > 1 or any("member" in name.lower() for name in numbered)


class NumberedSheet(NamedTuple):
    """A table whose forecast axes are columns of numbers, which ``tidy_sheet`` can carry.

    Attributes:
        sheet: Its ``lead`` is in seconds, its ``init`` in seconds since 1970, and its ``member`` is a place
            among ``members``.
        axes: Those of the three that it has.
        members: The members' labels, or None if no column names them.
        lead_header: What the table called its leads, if it has any.
        times_are_valid: Whether the header of its times says that they are the valid ones.
    """

    sheet: Sheet
    axes: list[str]
    members: "pd.Index[Any] | None"
    lead_header: str
    times_are_valid: bool


def with_axes_as_numbers(sheet: Sheet, options: TableOptions) -> NumberedSheet:
    """Return a table with its member, start and lead as numbers, under those axes' own names."""
    cells = distinct_columns(sheet.cells).cells
    roles = assign_roles(list(cells.columns), FORECAST_ROLES)
    if "member" not in roles and name_key(roles.get("lead", "")) == _CFGRIB_LEAD:
        roles |= assign_roles(list(cells.columns), {"member": ["number"]})
    rest = cells.drop(columns=list(roles.values()))
    valid = assign_roles(list(rest.columns), {"valid": _VALID_HEADERS}).get("valid")
    zones = set(stated_zones(sheet.titles))
    zone = zones.pop() if len(zones) == 1 else None

    numbers: dict[str, np.ndarray] = {}
    notes = list(sheet.notes)
    members = None
    if "member" in roles:
        numbers["member"], members = pd.factorize(cells[roles["member"]])
    if "lead" in roles:
        numbers["lead"] = _lead_seconds(cells[roles["lead"]], options)
    starts = _starts(cells, roles, valid, options, zone)
    if starts is not None:
        numbers["init"] = _seconds(starts.times)
        notes += [*starts.notes, f"the start is {' and '.join(map(repr, starts.headers))}"]
        notes += [starts.zone.note] if starts.zone and "lead" not in roles else []
        rest = rest.drop(columns=starts.headers, errors="ignore")
    elif "lead" not in roles and (in_title := _start_in_titles(sheet)) is not None:
        numbers["init"] = np.full(len(cells), _seconds(np.array(in_title)))
        notes.append(f"the start is {in_title} UTC, as the titles say")

    if starts is not None and "lead" in roles:
        # Then the valid time is only a check. A tidy row must have some time, and is given its start.
        if valid is not None and holds_dates(rest[valid]):
            valid_times = row_times(rest[[valid]], {"time": valid}, options, stated_zone=zone).times
            stated = _seconds(valid_times) - numbers["init"]
            numbers["lead"], doubts = _checked_leads(numbers["lead"], stated, roles["lead"], valid)
            notes += doubts
        other_roles = assign_roles(list(rest.columns))
        times = [other_roles[role] for role in ("time", "date") if role in other_roles]
        rest = rest.drop(columns=[*times, *filter(None, [valid])], errors="ignore")
        rest["time"] = cells[starts.headers[0]] if len(starts.headers) == 1 else starts.times
    for axis, values in numbers.items():
        rest[axis] = values.round()
    numbered = sheet._replace(cells=rest, notes=notes)
    return NumberedSheet(numbered, list(numbers), members, roles.get("lead", ""), valid is not None)


def _starts(
    cells: pd.DataFrame, roles: dict[str, str], valid: str | None, options: TableOptions, zone: str | None
) -> RowTimes | None:
    """Return the rows' starts, from a column that is named so, or from other times beside the valid ones."""
    others = cells.drop(columns=[*roles.values(), *filter(None, [valid])])
    time_roles = assign_roles(list(others.columns))
    has_other_time = any(role in time_roles for role in TIME_ROLES)
    header = roles.get("init")
    if header is None and (valid or has_other_time):
        named = [each for each in others.columns if _START_BESIDE_TIME.fullmatch(name_key(each))]
        times = cells[valid or next(time_roles[role] for role in TIME_ROLES if role in time_roles)]
        # A forecast's date may be either. As the start, it has fewer values than the valid time.
        unclear = [each for each in others.columns if _FORECAST_DATE.fullmatch(name_key(each))]
        named += [each for each in unclear if others[each].nunique() < times.nunique()]
        header = next((each for each in named if holds_dates(others[each])), None)
    if header is not None:
        return row_times(cells[[header, *zone_headers(others)]], {"time": header}, options, stated_zone=zone)
    if valid is None or not has_other_time or not holds_dates(cells[valid]):
        return None
    starts = row_times(others, time_roles, options, stated_zone=zone)
    # The other times may be the valid ones once more, in another zone or without their hour.
    valid_times = row_times(cells[[valid]], {"time": valid}, options, stated_zone=zone)
    leads = valid_times.times - starts.times
    is_whole_day = starts.are_dates and "lead" not in roles and (leads < np.timedelta64(1, "D")).all()
    says_zone = any(zone_in_header(each) for each in (*starts.headers, valid))
    is_same_time = "lead" not in roles and len(np.unique(leads)) == 1 and (says_zone or not leads.any())
    return None if is_same_time or is_whole_day else starts


def _start_in_titles(sheet: Sheet) -> np.datetime64 | None:
    """Return the start that a title such as ``# Run: 2025-06-10 00:00`` gives."""
    for key, fact in title_facts(sheet.titles).items():
        if _START_BESIDE_TIME.fullmatch(key) and looks_like_time(fact.values[0]):
            return parse_time(fact.values[0])
    return None


def _seconds(times: np.ndarray) -> Array:
    return np.where(np.isnat(times), np.nan, times.astype(np.int64))


def _lead_seconds(cells: pd.Series, options: TableOptions) -> Array:
    """Return the leads in a column: durations as pandas writes them, or hours unless the header has units."""
    _, units = split_units(str(cells.name))
    codes, distinct = pd.factorize(cells)
    if pd.Series(distinct, dtype=object).str.fullmatch(_PANDAS_DURATION).all():
        return np.asarray(pd.to_timedelta(distinct, errors="coerce") / _SECOND)[codes]
    texts = pd.Series(
        np.array([text.removesuffix("h") for text in distinct], object)[codes], cells.index, object
    )
    leads = NumberFormat(decimal_marks(distinct), decimal=options.decimal).parse(
        texts.rename(str(cells.name))
    )
    return leads * parse_duration(f"1{units or 'h'}")


def _checked_leads(leads: Array, stated: Array, lead_header: str, valid: str) -> tuple[Array, list[str]]:
    """Return the leads, or the ``stated`` ones from the valid times if the leads are in other units."""
    if np.allclose(leads, stated, equal_nan=True):
        return leads, []
    factor = np.nansum(stated) / (np.nansum(leads) or 1)
    if factor > 0 and np.allclose(factor * leads, stated) and len(np.unique(leads)) > 1:
        return stated, [f"'{lead_header}' is not in hours, so the leads are taken from '{valid}'"]
    return leads, [f"'{valid}' is not the start plus '{lead_header}', and is not used"]


def with_start_and_lead(rows: pd.DataFrame, numbered: NumberedSheet) -> tuple[pd.DataFrame, list[str]]:
    """Return rows with ``init`` as a time and ``lead`` as a duration, and notes. ``time`` gives the rest."""
    if any(axis in rows and rows[axis].isna().any() for axis in ("init", "lead")):
        raise InputError("a row lacks its start or its lead: fill it in, or delete the row")
    if "lead" not in rows:
        if "init" in rows:
            init = pd.to_datetime(rows["init"], unit="s")
            return rows.assign(init=init, lead=rows["time"] - init), []
        first = rows["time"].min()
        taken = (
            f"no column or title is named for the start, so its first time, {first:%Y-%m-%dT%H:%M}, is taken"
        )
        return rows.assign(init=first, lead=rows["time"] - first), [taken]
    lead = pd.to_timedelta(rows["lead"], unit="s")
    if "init" in rows:
        return rows.assign(init=pd.to_datetime(rows["init"], unit="s"), lead=lead), []

    # A forecast has several leads. So the times are its starts if, as valid times, they would give far more.
    init = rows["time"] - lead
    header = numbered.lead_header
    may_be_starts = not numbered.times_are_valid and init.nunique() > rows["time"].nunique()
    if may_be_starts and name_key(header) == _CFGRIB_LEAD:
        return rows.assign(init=rows["time"], lead=lead), [f"beside '{header}', its times are the starts"]
    if may_be_starts and init.nunique() >= 2 * rows["time"].nunique():
        raise InputError(
            f"beside '{header}', its times may be the starts or the valid times: call their column 'init' or "
            "'valid_time'"
        )
    doubt = ["its times are taken as the valid ones: if they are the starts, call their column 'init'"]
    return rows.assign(init=init, lead=lead), doubt if may_be_starts else []
