"""Ways to spoil a tidy table of observations, as misreadings do, for the tests and the manual's table."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from sample_scores import load

import forerun


class Spoiling(NamedTuple):
    """The `kind` of suspicion that is right, and a function that returns a spoiled table or None."""

    kind: str
    spoil: Callable


def shifted(hours, part=lambda table: slice(None)):
    def spoil(table):
        table = table.copy()
        table.loc[part(table), "time"] += pd.Timedelta(hours=hours)
        return table

    return Spoiling("time", spoil)


def changed(kind, variable, change):
    """Spoil the values of the variable whose header begins so. `change` gets its rows."""

    def spoil(table):
        rows = table["variable"].str.startswith(variable)
        if not rows.any():
            return None
        table = table.copy()
        table.loc[rows, "value"] = change(table[rows])
        return table

    return Spoiling(kind, spoil)


def scaled(variable, factor):
    return changed("units", variable, lambda rows: rows["value"] * factor)


def marked(variable, marker):
    """Put a marker in place of one value in twenty."""
    return changed("marker", variable, lambda rows: rows["value"].mask(chosen(len(rows)), marker))


def chosen(count):
    return np.random.default_rng(0).random(count) < 0.05


def celsius(rows):
    return rows["value"] - (273.15 if rows["value"].median() > 150 else 0)


def later_half(table):
    return table["time"] > table["time"].median()


def renamed(new_names):
    """Give each station's reports another's name and position. `new_names` gets the busiest first."""

    def spoil(table):
        homes = table.groupby("station")[["lat", "lon"]].first()
        if len(homes) < 2:
            return None
        names = table["station"].value_counts().sort_index().sort_values(ascending=False, kind="stable").index
        station = table["station"].replace(new_names(list(names)))
        return table.assign(station=station, **{axis: station.map(homes[axis]) for axis in homes})

    return Spoiling("stations", spoil)


def two_exchanged(names):
    first, second = np.random.default_rng(0).choice(names[:100], 2, replace=False)
    return {first: second, second: first}


def all_moved_on(names):
    order = list(np.random.default_rng(0).permutation(names))
    return dict(zip(order, [*order[1:], order[0]], strict=True))


def half_moved_on(names):
    return all_moved_on(names[::2])


def cumulated(rows):
    return rows.groupby([rows["station"], rows["time"].dt.to_period("M")])["value"].cumsum()


def day_for_month(table):
    """Keep the dates that can be read both ways, and read them the other."""
    time = table["time"][table["time"].dt.day <= 12]
    if time.dt.to_period("M").nunique() < 12:
        return None
    swapped = pd.to_datetime({"year": time.dt.year, "month": time.dt.day, "day": time.dt.month})
    return table.loc[time.index].assign(time=swapped + (time - time.dt.normalize()))


def by_position(change):
    """Take the stations' names away, and change their positions."""

    def spoil(table):
        if table["lat"].isna().all():
            return None
        lat, lon = change(table["lat"], table["lon"])
        return table.assign(station="", lat=lat, lon=lon)

    return Spoiling("position", spoil)


def dew_point_for_temperature(table):
    headers = [header for header in table["variable"].unique() if header.startswith(("t2m", "d2m"))]
    if len(headers) < 2:
        return None
    return table.assign(variable=table["variable"].replace(dict(zip(headers, headers[::-1], strict=True))))


def a_year_late(table):
    if table["time"].max() - table["time"].min() < pd.Timedelta(days=450):
        return None
    return table.assign(time=table["time"] + pd.Timedelta(days=365))


SPOILINGS = {
    "2 h late": shifted(2),
    "2 h early": shifted(-2),
    "local time, 8 h west": shifted(-8),
    "1 h late": shifted(1),
    "12 h late": shifted(12),
    "6 h late in the later half": shifted(6, later_half),
    "days and months exchanged": Spoiling("misfit", day_for_month),
    "a day late": shifted(24),
    "a day early": shifted(-24),
    "a year late": Spoiling("misfit", a_year_late),
    "km/h for m/s": scaled("ws10", 3.6),
    "knots for m/s": scaled("ws10", 1.944),
    "miles an hour for m/s": scaled("ws10", 2.237),
    "rain added up over each month": changed("totals", "tp", cumulated),
    "10 K too warm": changed("misfit", "t2m", lambda rows: rows["value"] + 10),
    "the opposite sign": changed("misfit", "rmm1", lambda rows: -rows["value"]),
    "tenths of a millimetre": scaled("tp", 10),
    "inches for millimetres": scaled("tp", 1 / 25.4),
    "fractions for percent": scaled("rh2m", 0.01),
    "°F for °C or K": changed("units", "t2m", lambda rows: 1.8 * celsius(rows) + 32),
    "tenths of a degree": changed("units", "t2m", lambda rows: 10 * celsius(rows)),
    "99.9 for missing rain": marked("tp", 99.9),
    "99 for missing wind": marked("ws10", 99),
    "0 for missing temperature": marked("t2m", 0),
    "two stations exchanged": renamed(two_exchanged),
    "half of the stations mixed up": renamed(half_moved_on),
    "all stations mixed up": renamed(all_moved_on),
    "degrees west": by_position(lambda lat, lon: (lat, -lon)),
    "latitude and longitude exchanged": by_position(lambda lat, lon: (lon, lat)),
    "dew point and temperature exchanged": Spoiling("column", dew_point_for_temperature),
}


UNSPOILED = ("airports", "frankfurt", "gefs", "lasvegas", "magdeburg", "meps", "mjo", "uwme")
"""The public sets whose model is sound. That of `rivers` is far off."""


def diagnoses(folder, spoilers):
    """Return the doctor's diagnosis of a public set under each spoiler that applies to it."""
    forecasts, table = load(folder)
    forecasts = forecasts.load()
    spoiled = {way: spoil(table) for way, spoil in spoilers.items()}
    return {way: forerun.doctor(forecasts, each) for way, each in spoiled.items() if each is not None}
