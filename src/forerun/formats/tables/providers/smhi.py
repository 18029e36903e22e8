"""SMHI's files, in which small tables above the values give the parameters and the positions."""

import math
import re

import numpy as np
import pandas as pd

from forerun.formats.tables.providers.layout import ProviderLayout
from forerun.formats.tables.titles import Titles

_SUM = re.compile(r"summa (?P<count>\d+) (?P<unit>tim|min)")  # of some hours or minutes
# A title that gives a position has the cells: from, to, height, latitude, longitude.
_POSITION_CELLS = {"lat": 3, "lon": 4}
_DATE_CHARACTERS = len("2021-07-01")


def smhi_titles(layout: ProviderLayout) -> None:
    """Add the units, the periods and the positions that the titles give."""
    row_hours = _usual_row_hours(layout.cells)
    # A title that gives a parameter has the cells: name, statistic, units.
    parameters = {title[0]: title[1:3] for title in layout.titles if len(title) >= 3}
    for header, column in layout.columns.items():
        statistic, units = parameters.get(header, ["", ""])
        # A day's lowest temperature has the same header as the temperature. A gust is always a maximum.
        is_extreme = column.meaning != "gust" and statistic.startswith(("min", "max"))
        layout.columns[header] = column._replace(
            meaning="" if is_extreme else column.meaning,
            units=units.replace("watt per kvadratmeter", "W/m2"),
            period=_period(statistic, row_hours),
        )
    layout.cells = layout.cells.assign(**_positions(layout.cells, layout.titles))


def _usual_row_hours(cells: pd.DataFrame) -> float:
    """Return the usual hours between the columns ``Från`` (from) and ``Till`` (to), or NaN without them."""
    from_headers = [header for header in cells.columns if header.startswith("Från")]
    if not from_headers:
        return math.nan
    to_headers = [header for header in cells.columns if header.startswith("Till")] or from_headers
    begins = pd.to_datetime(cells[from_headers[0]], errors="coerce", format="ISO8601")
    ends = pd.to_datetime(cells[to_headers[0]], errors="coerce", format="ISO8601")
    hours = (ends - begins) / pd.Timedelta(hours=1)
    return float(np.round(hours.median(), 1))  # A period begins a second after the hour.


def _period(statistic: str, row_hours: float) -> float:
    """Return the hours of a statistic such as ``summa 1 timme``, or else those that the rows span."""
    found = _SUM.search(statistic)
    if found is None:
        return row_hours
    count = float(found["count"])
    return count / 60 if found["unit"] == "min" else count


def _positions(cells: pd.DataFrame, titles: Titles) -> dict[str, list[str]]:
    """Return each row's ``lat`` and ``lon``. The titles list where the station stood, from which date on."""
    stays = [title for title in titles if len(title) > 4 and re.match(r"\d{4}-", title[0])]
    if not stays:
        return {}
    first_dates = [stay[0][:_DATE_CHARACTERS] for stay in stays]
    row_dates = cells.iloc[:, 0].str[:_DATE_CHARACTERS]
    stays_begun = np.searchsorted(first_dates, row_dates, side="right")
    row_stays = [stays[max(count - 1, 0)] for count in stays_begun]
    return {axis: [stay[place] for stay in row_stays] for axis, place in _POSITION_CELLS.items()}
