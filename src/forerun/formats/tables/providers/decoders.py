"""What a layout cannot say as data: tests of a table's cells, and decoders, which it names."""

import re
from collections.abc import Callable

import pandas as pd

from forerun.errors import some_of
from forerun.formats.tables.providers.isd import has_isd_codes, isd_groups
from forerun.formats.tables.providers.layout import ProviderLayout
from forerun.formats.tables.providers.smhi import smhi_titles

# A pressure is about 30 in inches of mercury, and about 1000 in hPa.
_HIGHEST_PRESSURE_IN_INCHES = 100
_KNMI_STATION_TITLE = re.compile(r"#\s*(?P<station>\d+):?\s+(?P<lon>-?\d+\.\d+)\s+(?P<lat>-?\d+\.\d+)")
_MINUTE_OF_TIME = slice(14, 16)  # in 2021-07-01 05:54
# The Mesonet names airports of the contiguous United States by three characters, and others by ICAO's four.
# Those of Alaska, the Pacific, Puerto Rico and the Virgin Islands begin with P, NS, TJ and TI.
_ABROAD = r"(?!K|P|NS|TJ|TI)[A-Z]\w{3}"


def has_american_lcd(cells: pd.DataFrame) -> bool:
    """Say whether a table of LCD is in American units, as its pressures show.

    Without any, its stations show it: the metric files name them with letters, as in USW00094846.
    """
    texts = cells.filter(regex="^Hourly(Altimeter|SeaLevelPressure|StationPressure)").to_numpy().ravel()
    pressures = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").dropna()
    if len(pressures):
        return bool(pressures.median() < _HIGHEST_PRESSURE_IN_INCHES)
    return "STATION" not in cells or bool(cells["STATION"].str.isdigit().all())


def knmi_positions(layout: ProviderLayout) -> None:
    """Add the stations' positions, if KNMI's titles list them."""
    matches = [_KNMI_STATION_TITLE.match(" ".join(title)) for title in layout.titles]
    stations = [found for found in matches if found]
    if stations:
        for axis in ("lon", "lat"):
            degrees = {found["station"]: found[axis] for found in stations}
            layout.cells[axis] = layout.cells["STN"].map(degrees).fillna("")


def tmy3_title(layout: ProviderLayout) -> None:
    """Add what TMY3's first line gives without names: station, name, state, zone, latitude and longitude."""
    title = layout.titles[0] if layout.titles else []
    if len(title) > 5 and re.fullmatch(r"-?\d+(\.\d*)?", title[3]):
        station, _, _, hours, lat, lon, *_ = title
        layout.cells = layout.cells.assign(station=station, utc_offset_hours=hours, lat=lat, lon=lon)


def iowa_rain(layout: ProviderLayout) -> None:
    """Empty the Iowa Mesonet's rain where it is not that of a whole hour.

    A report has the rain since the last routine one, so only a routine report has a whole hour's. And by the
    Mesonet's FAQ, airports outside the United States have zeros for rain that they do not report.
    """
    cells = layout.cells
    times = cells[next(name for name in cells.columns if name.startswith("valid"))]
    for header in [name for name in ("p01i", "p01m") if name in cells]:
        amounts = pd.to_numeric(cells[header], errors="coerce")
        reports = pd.DataFrame({"station": cells["station"], "time": times, "amount": amounts}).dropna()
        wettest = reports.groupby("station")["amount"].max()
        silent = [str(name) for name in wettest.index[wettest == 0] if re.fullmatch(_ABROAD, name)]
        if silent:
            layout.notes.append(
                f"left out the rain of {some_of(silent)}: outside the United States it is not reported, and "
                "is always 0"
            )
        minutes = {
            name: _routine_minute(own) for name, own in reports.groupby("station") if name not in silent
        }
        is_routine = times.str[_MINUTE_OF_TIME] == cells["station"].map(minutes).astype(object)
        cells[header] = cells[header].where(is_routine, "")


def _routine_minute(reports: pd.DataFrame) -> str:
    """Return the minute of one station's routine reports, which the file does not mark.

    Many stations report two or three times an hour, and begin to count anew after one of those. So of the
    minutes that come often, it is the one after which the amount most often falls. Without any fall it is the
    last in the hour, of those that come more than half as often as the commonest.
    """
    reports = reports.sort_values("time")
    minutes = reports["time"].str[_MINUTE_OF_TIME]
    falls_next = reports["amount"].diff(-1) > 0
    share = minutes.value_counts() / minutes.value_counts().max()
    falls = falls_next.groupby(minutes).sum()
    often = share.index[share > 1 / 4]
    return str(max(often, key=lambda minute: (falls[minute], share[minute] > 1 / 2, minute)))


TESTS: dict[str, Callable[[pd.DataFrame], bool]] = {
    "american_lcd": has_american_lcd,
    "isd_codes": has_isd_codes,
}
"""What a layout's ``confirm`` may name."""

DECODERS: dict[str, Callable[[ProviderLayout], None]] = {
    "iowa_rain": iowa_rain,
    "isd_groups": isd_groups,
    "knmi_positions": knmi_positions,
    "smhi_titles": smhi_titles,
    "tmy3_title": tmy3_title,
}
"""What a layout's ``decoder`` may name. It runs once the layout's codes and flags have been applied."""
