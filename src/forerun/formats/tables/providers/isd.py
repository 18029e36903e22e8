"""NOAA's Integrated Surface Database (ISD) as CSV, whose cells are groups of numbers and codes."""

import re
from typing import NamedTuple

import pandas as pd

from forerun.formats.tables.providers.layout import Column, ProviderLayout

_ISD_GROUPS = "WND|TMP|DEW|SLP|AA1"
_ISD_CODE = re.compile(
    r"([+-]\d{4}|\d{5}),\w"  # a temperature or a pressure: +0100,1
    r"|\d{3},\w,\w,\d{4},\w"  # a wind: 270,1,N,0050,1
    r"|\d\d,\d{4},\w,\w"  # rain: 06,0070,9,1
)
_ISD_MOST_FIELDS = 5  # of the groups that are read: the wind's
_ISD_SAMPLED_ROWS = 200  # in which a coded cell is looked for
_ISD_DOUBTFUL_FLAGS = ["2", "3", "6", "7"]  # suspect or erroneous
_ISD_SUMMARIES = ["SOD", "SOM"]  # of a day and of a month
_ISD_UNKNOWN_PERIODS = {"00", "99"}
# By NOAA's format document, rain with these condition codes is not the amount of the stated period: 1 could
# not be measured, 3 and 4 begin and end a longer accumulation, 5 to 8 a deleted or missing period, E is
# estimated, and I and J are incomplete.
_NOT_THE_PERIODS_RAIN = list("1345678EIJ")
_CONDITION_FIELD = 2
_SPECIAL_REPORT = "FM-16"  # the REPORT_TYPE of a special METAR


class _IsdField(NamedTuple):
    """Where a value stands in a cell of ISD, which is a group of fields between commas.

    Attributes:
        group: The cell's header.
        value: The place of the value among the fields, from 0.
        flag: The place of its quality code.
        missing: The value that marks a gap.
    """

    group: str
    value: int
    flag: int
    missing: str


_ISD_FIELDS = {
    "TMP": _IsdField("TMP", value=0, flag=1, missing="+9999"),
    "DEW": _IsdField("DEW", value=0, flag=1, missing="+9999"),
    "SLP": _IsdField("SLP", value=0, flag=1, missing="99999"),
    "VIS": _IsdField("VIS", value=0, flag=1, missing="999999"),
    "OC1": _IsdField("OC1", value=0, flag=1, missing="9999"),
    "WND direction": _IsdField("WND", value=0, flag=1, missing="999"),
    "WND speed": _IsdField("WND", value=3, flag=4, missing="9999"),
}


def has_isd_codes(cells: pd.DataFrame) -> bool:
    """Say whether columns such as ``TMP`` hold ISD's coded groups, and not plain numbers."""
    groups = [header for header in cells.columns if re.fullmatch(_ISD_GROUPS, header)]
    sample = cells[groups].head(_ISD_SAMPLED_ROWS).to_numpy()
    return any(map(_ISD_CODE.fullmatch, sample.flat))


def isd_groups(layout: ProviderLayout) -> None:
    """Decode Global Hourly, whose cells are groups of numbers and quality codes. Other groups are dropped."""
    cells = layout.cells
    decoded = {
        name: _isd_values(layout, field) for name, field in _ISD_FIELDS.items() if field.group in cells
    }
    rain = _isd_rain(layout)
    rain_headers = {hours: f"AA {hours}h" for hours in rain}
    for hours, amounts in rain.items():
        decoded[rain_headers[hours]] = amounts

    # A SYNOP and a METAR of one time are rounded differently, so only the first value of a time is kept.
    station_and_time = [cells[name] for name in ("STATION", "DATE") if name in cells]
    for name, values in decoded.items():
        is_repeat = pd.concat([*station_and_time, values == ""], axis=1).duplicated()
        decoded[name] = values.mask(is_repeat, "")

    # A column with commas is a coded group. Those that were not decoded above are dropped.
    plain = [
        name for name in cells.columns if name not in decoded and not cells[name].str.contains(",").any()
    ]
    layout.cells = cells[plain].assign(**decoded)
    for hours, header in rain_headers.items():
        layout.columns[header] = Column("tp", "0.1 mm", period=hours)


def _isd_values(layout: ProviderLayout, field: _IsdField) -> pd.Series:
    """Return one field of each row, empty where it is missing, doubtful, or of a summary."""
    fields = layout.cells[field.group].str.split(",", expand=True)
    fields = fields.reindex(columns=range(_ISD_MOST_FIELDS)).astype(object).fillna("")
    values = fields[field.value]
    is_missing = values.isin([field.missing, ""])
    is_doubtful = fields[field.flag].isin(_ISD_DOUBTFUL_FLAGS)
    is_summary = layout.column_or_blanks("REPORT_TYPE").isin(_ISD_SUMMARIES)
    return pd.Series(values.mask(is_missing | is_doubtful | is_summary, ""))


def _isd_rain(layout: ProviderLayout) -> dict[int, pd.Series]:
    """Return the rain by the hours of its period. Any of the groups AA1 to AA4 may hold any period's."""
    # A special report has only the rain of the hour so far.
    is_special = layout.column_or_blanks("REPORT_TYPE") == _SPECIAL_REPORT
    groups = [header for header in layout.cells.columns if re.fullmatch(r"AA\d", header)]
    rain: dict[int, pd.Series] = {}
    left_out = 0
    for group in groups:
        amounts = _isd_values(layout, _IsdField(group, value=1, flag=3, missing="9999")).mask(is_special, "")
        conditions = layout.cells[group].str.split(",").str[_CONDITION_FIELD]
        is_other = conditions.isin(_NOT_THE_PERIODS_RAIN) & (amounts != "")
        left_out += int(is_other.sum())
        amounts = amounts.mask(is_other, "")
        periods = layout.cells[group].str[:2]
        stated = set(periods[amounts != ""]) - _ISD_UNKNOWN_PERIODS
        for period in sorted(filter(str.isdecimal, stated)):
            of_earlier_groups = rain.get(int(period), "")
            rain[int(period)] = amounts.where(periods == period, of_earlier_groups)
    if left_out:
        layout.notes.append(f"left out {left_out} amounts of rain for their condition codes")
    return rain
