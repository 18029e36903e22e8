"""Stations whose positions are mirrored, exchanged or in radians, and grids that are turned over."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from forerun.arrays import Array
from forerun.options import Option
from forerun.real.doctor.evidence import is_clearly_better, rmse, squared_error, unexplained, value_of
from forerun.real.doctor.findings import Rereading, Suspicion
from forerun.real.doctor.pairs import FEWEST_TO_JUDGE, PairedSeries, pairs_of
from forerun.real.doctor.sample import VariableSample

# Other positions must halve the squared error, and follow the weather no worse.
_LEAST_GAIN = 0.5
# Where the positions as read give too few pairs, others must explain at least a tenth of the variance.
_MOST_UNEXPLAINED = 0.9


class _OtherPositions(NamedTuple):
    """Another reading of a table's ``(row,)`` positions."""

    claim: str
    remedy: str
    lat: Array
    lon: Array


def other_positions(sample: VariableSample) -> list[Rereading]:
    """Return the readings of the positions that fit clearly better."""
    rows = sample.rows.dropna(subset=["lat", "lon"])
    most_are_matched = 2 * len(sample.reports.values) > len(sample.rows)
    if rows.empty or not sample.places.located or (most_are_matched and not sample.places.is_grid):
        return []
    readings = list(_readings(sample, rows["lat"].to_numpy(), rows["lon"].to_numpy()))
    # All are in one table, so that the forecast is read once. Without names, only positions match.
    moved = [
        rows.assign(station="", lat=reading.lat, lon=reading.lon, reading=number, origin=rows.index)
        for number, reading in enumerate(readings)
    ]
    table = pd.concat(moved)
    everywhere = VariableSample.of(sample.array, sample.places, table[table["lat"].abs() <= 90])
    reading_of_report = everywhere.rows["reading"].to_numpy()[everywhere.reports.row]

    rereadings = []
    for number, reading in enumerate(readings):
        elsewhere = everywhere.only(reading_of_report == number)
        evidence = _evidence(sample, elsewhere) if len(elsewhere.reports.values) else ""
        if evidence:
            suspicion = Suspicion("position", (sample.name,), reading.claim, evidence, reading.remedy)
            rereadings.append(Rereading(suspicion, value_of(unexplained, elsewhere.pairs.anomalies())))
    return rereadings


def _readings(sample: VariableSample, lat: Array, lon: Array) -> Iterator[_OtherPositions]:
    west = {"lon": "degrees_west"}
    south = {"lat": "degrees_south"}
    yield _OtherPositions("the longitudes are degrees west", f"Give {Option('units', west)}", lat, -lon)
    yield _OtherPositions("the latitudes are degrees south", f"Give {Option('units', south)}", -lat, lon)
    both = Option("units", south | west)
    yield _OtherPositions("the positions are degrees south and west", f"Give {both}", -lat, -lon)
    columns = Option("columns", {"lat": "HEADER", "lon": "HEADER"})
    yield _OtherPositions("latitudes and longitudes are exchanged", f"Name them with {columns}", lon, lat)
    if np.abs(lat).max() <= np.pi / 2 and np.abs(lon).max() <= 2 * np.pi:
        radians = Option("units", {"lat": "radians", "lon": "radians"})
        yield _OtherPositions(
            "the positions are radians", f"Give {radians}", np.degrees(lat), np.degrees(lon)
        )
    if not sample.places.is_grid:
        return
    yield _OtherPositions(
        "the longitudes are off by 180°", "Correct those of the grid, or of the table", lat, lon + 180
    )
    grid_lat = sample.places.positions[:, 0]
    middle = (grid_lat.min() + grid_lat.max()) / 2
    if abs(middle) > 1:  # else it is the same as degrees south
        yield _OtherPositions("the grid is upside down", "Reverse its latitudes", 2 * middle - lat, lon)


def _evidence(sample: VariableSample, elsewhere: VariableSample) -> str:
    """Return why the reports fit better elsewhere. It is empty if they do not."""
    as_read = sample.pairs
    other = elsewhere.pairs
    left = value_of(unexplained, other.anomalies())
    if as_read.count < FEWEST_TO_JUDGE:
        fits = other.count < FEWEST_TO_JUDGE or left < _MOST_UNEXPLAINED
        if fits and other.count > 4 * as_read.count:
            return f"{as_read.count} reports have a forecast as they are read, and {other.count} would so"
        return ""
    as_read, other = _side_by_side(sample, elsewhere)
    follows_better = left <= value_of(unexplained, as_read.anomalies())
    if follows_better and is_clearly_better(squared_error, as_read, other, least_gain=_LEAST_GAIN):
        return f"There the RMSE would be {rmse(other):.3g}, not {rmse(as_read):.3g}, in {other.count} pairs"
    return ""


def _side_by_side(sample: VariableSample, elsewhere: VariableSample) -> tuple[PairedSeries, PairedSeries]:
    """Return the pairs of the stations that have a forecast under both readings, in the same order."""
    site_of_row = np.full(len(sample.rows), -1)
    site_of_row[sample.reports.row] = sample.reports.site
    origin = elsewhere.rows["origin"].to_numpy()[elsewhere.reports.row]
    sites = np.unique(np.column_stack([site_of_row[origin], elsewhere.reports.site]), axis=0)
    here, there = sites[sites[:, 0] >= 0].T
    as_read = sample.pairs.at(here)
    other = pairs_of(as_read.times, as_read.observed, elsewhere.pairs.forecast[:, there])
    return as_read.where(other.present), other
