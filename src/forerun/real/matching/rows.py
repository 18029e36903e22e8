"""Match a variable's rows to a forecast's places, units and periods, and count what is dropped."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Indices, Mask
from forerun.errors import InputError
from forerun.formats.tables.table import ObservationTable
from forerun.observing.quality.series import MEMORY
from forerun.options import Option
from forerun.progress import Usage, note, quietly
from forerun.real.forecast.periods import hours_past_lead, statistic
from forerun.real.forecast.places import Sites
from forerun.real.forecast.quantities import quantity_of
from forerun.real.forecast.vocabulary import Quantity
from forerun.real.matching.amounts import LONGEST_INSTANT, OTHER_PERIOD, Amounts, Purpose, needs_periods
from forerun.real.matching.exclusions import is_excluded, station_labels
from forerun.real.matching.observed import Matched
from forerun.real.matching.quality import checked_reports, without_negative_sums, without_repeats
from forerun.real.matching.rejections import EXCLUDED, Tally
from forerun.real.matching.report_times import as_seconds, report_interval, timed_rows
from forerun.real.matching.series_checks import sensor_of, with_faults
from forerun.real.matching.units import converted, fitted
from forerun.units import HOUR

# Why a row that may well be sound cannot be used. The reasons for faulty ones are in ``rejections``.
MISSING = "missing"
OFF_THE_GRID = "outside the grid or without a position"
NO_STATION = "at no station of the forecast"
LONGER_PERIOD = "beside a report over a shorter period"

Limits = Mapping[str, Callable[[np.ndarray], Mask]]
"""Tests of which times are wanted, each under the reason to give for the times that fail it."""


@dataclass(frozen=True)
class NoLaterThan:
    """The limit that nothing observed after some time passes, even if its period's lead is earlier."""

    end: np.datetime64

    def __call__(self, times: np.ndarray) -> Mask:
        return np.asarray(times <= self.end)

    def on_leads(self, array: xr.DataArray) -> "NoLaterThan":
        """Return the limit on a forecast's valid times by which its periods end in time."""
        return NoLaterThan(self.end - np.timedelta64(round(hours_past_lead(array) * HOUR), "s"))


class NothingUsedError(InputError):
    """A table of which no observation could be used."""


class Locator(Protocol):
    """Finds the sites of a table's rows, as ``Places`` does."""

    @property
    def is_grid(self) -> bool: ...

    @property
    def located(self) -> bool:
        """Whether the sites' points are latitudes and longitudes, all on one level."""

    def locate(self, table: pd.DataFrame) -> tuple[Sites, Indices]:
        """Return the distinct sites of a table's rows, and each row's site or −1."""


def match(
    array: xr.DataArray,
    places: Locator,
    table: ObservationTable,
    limits: Limits,
    quantity: Quantity | None = None,
    purpose: Purpose = "update",
) -> Matched:
    """Return a variable's usable observations, with a tally of the rows that were dropped.

    Args:
        array: The forecast, after ``with_periods``.
        places: Its places.
        table: The variable's rows, from ``variable_rows``.
        limits: Which times are wanted. Nothing later than the last wanted report can affect the result. Other
            reports serve only to find the ``faults``.
        quantity: By default what is known of the forecast's variable.
        purpose: Sets the periods over which amounts are compared.
    """
    try:
        return _matched(array, places, table, limits, quantity or quantity_of(array), purpose)
    except InputError as error:
        raise error.reworded(f"{table.source}: {error}") from None


def _matched(
    array: xr.DataArray,
    places: Locator,
    table: ObservationTable,
    limits: Limits,
    quantity: Quantity,
    purpose: Purpose,
) -> Matched:
    """Take rows through the steps of ``match``: times, places, units, periods and quality control."""
    # Rows are labelled by their positions meanwhile, since a table's labels need not be distinct.
    with_past = timed_rows(array, table).reset_index(drop=True)
    with_past = with_past.assign(excluded=is_excluded(array, with_past, table.reading.excluded))
    all_rows = with_past
    if table.reading.wanted_from is not None:
        all_rows = with_past[as_seconds(_times(table.rows)) >= table.reading.wanted_from]

    tally = Tally()
    amounts = None
    if needs_periods(array, all_rows):
        limits = {
            reason: test.on_leads(array) if isinstance(test, NoLaterThan) else test
            for reason, test in limits.items()
        }
        amounts = Amounts(array, purpose, wanted=partial(_passes_all, limits))

    rows = _at_wanted_times(all_rows, limits, amounts, tally)
    if amounts is None and statistic(array) != "sum":
        is_long = (rows["period"] > LONGEST_INSTANT).to_numpy()
        rows = _kept(rows, ~is_long, OTHER_PERIOD, tally)
    rows = _kept(rows, rows["value"].notna().to_numpy(), MISSING, tally)
    excluded = rows[rows["excluded"]]
    rows = _kept(rows, ~rows["excluded"].to_numpy(), EXCLUDED, tally)
    reports = located_reports(array, places, rows, quantity, tally, over_periods=amounts is not None)
    matched = replace(reports, sensor=sensor_of(array, quantity))
    has_units = (with_past["units"] != "").to_numpy()[reports.row] & bool(array.attrs.get("units"))
    if len(matched.values) and amounts is None:
        # The units are settled first, since a temperature in °C is impossible in kelvin.
        matched = checked_reports(fitted(array, matched, has_units, rows))
        if matched.sensor is not None and len(matched.values):
            matched = with_faults(matched, _series(array, places, with_past, matched), located=places.located)
    elif len(matched.values) and amounts is not None:
        # Reports over periods are checked before they are added up, and their units are judged on the sums.
        matched = amounts.convert(checked_reports(matched), report_interval(all_rows))
        least = quantity.bounds[0] if statistic(array) == "sum" else -np.inf
        matched = without_negative_sums(matched, least)
        matched = fitted(array, matched, has_units, rows) if len(matched.values) else matched

    if len(excluded):
        with quietly():
            values = converted(array, excluded) + matched.shift
        tally.list_rejected(_times(excluded), station_labels(excluded), values, EXCLUDED)
    if matched.periods is not None:
        return matched
    return replace(matched, row=table.rows.index.to_numpy()[matched.row])


def located_reports(
    array: xr.DataArray,
    places: Locator,
    rows: pd.DataFrame,
    quantity: Quantity,
    tally: Tally,
    *,
    over_periods: bool,
) -> Matched:
    """Return rows at their sites and without repeats, in the forecast's units if they state their own."""
    sites, site = places.locate(rows)
    rows = _kept(rows.assign(site=site), site >= 0, OFF_THE_GRID if places.is_grid else NO_STATION, tally)
    if not over_periods:
        rows = _kept(rows, _are_shortest(rows), LONGER_PERIOD, tally)
    rows = rows.assign(value=converted(array, rows))
    rows = rows.sort_values(["time", "site"], kind="stable")
    reports = Matched(
        times=_times(rows),
        values=rows["value"].to_numpy(),
        site=rows["site"].to_numpy(),
        sites=sites,
        stations=_site_labels(rows, len(sites.numbers)),
        quantity=quantity,
        scale=quantity.error,
        tally=tally,
        row=rows.index.to_numpy(),
        lengths=rows["period"].to_numpy() if over_periods else np.zeros(len(rows)),
    )
    return without_repeats(reports)


def _are_shortest(rows: pd.DataFrame) -> Mask:
    """Mark the rows whose period is the shortest at their time and site, and so nearest to an instant."""
    lengths = rows["period"].fillna(0)
    if lengths.nunique() < 2:
        return np.ones(len(rows), bool)
    return (lengths == lengths.groupby([rows["time"], rows["site"]]).transform("min")).to_numpy()


def _series(array: xr.DataArray, places: Locator, rows: pd.DataFrame, wanted: Matched) -> Matched:
    """Return the ``wanted`` reports with all the usable ones between them, and for the ``MEMORY`` before."""
    times = _times(rows)
    in_time = (times >= wanted.times[0] - MEMORY) & (times <= wanted.times[-1])
    rows = rows[in_time & rows["value"].notna() & ~rows["excluded"] & ~(rows["period"] > LONGEST_INSTANT)]
    if len(rows) == len(wanted.values):
        return wanted
    try:
        with quietly():
            series = located_reports(array, places, rows, wanted.quantity, Tally(), over_periods=False)
    except InputError:  # as when an older row names another station for a forecast's only place
        return wanted
    return checked_reports(replace(series, values=series.values + wanted.shift))


def _site_labels(rows: pd.DataFrame, site_count: int) -> np.ndarray:
    """Return what the table calls each site, in its first row there."""
    first_rows = rows.drop_duplicates("site")
    labels = np.full(site_count, "", object)
    labels[first_rows["site"].to_numpy()] = station_labels(first_rows)
    return labels


def _times(rows: pd.DataFrame) -> np.ndarray:
    return rows["time"].to_numpy().astype("datetime64[ns]")


def _kept(rows: pd.DataFrame, wanted: Mask, reason: str, tally: Tally) -> pd.DataFrame:
    """Return some rows, and count the others as dropped for a reason."""
    tally.count_dropped(wanted, reason)
    return rows[wanted]


def _passes_all(limits: Limits, times: np.ndarray) -> Mask:
    passes = np.ones(len(times), bool)
    for test in limits.values():
        passes &= test(times)
    return passes


def _at_wanted_times(
    rows: pd.DataFrame, limits: Limits, amounts: Amounts | None, tally: Tally
) -> pd.DataFrame:
    """Return the rows whose times pass the limits, or that may be part of a period whose end does."""
    tally.of_other_times.update(limits)
    for reason, test in limits.items():
        times = _times(rows)
        wanted = test(times)
        if amounts is not None:
            wanted = wanted | amounts.within(times)
        rows = _kept(rows, wanted, reason, tally)
    return rows


def report(
    tallies: Mapping[str, Tally], forecasts: xr.Dataset, table: ObservationTable, advice: str | None = ""
) -> None:
    """Say how many observations of each variable were used, and why the others were dropped.

    Args:
        tallies: By variable.
        forecasts: What the observations were matched to.
        table: Where they came from.
        advice: If none at all was used, a ``NothingUsedError`` is raised, whose message ends in this text.
            With None, that is no error.
    """
    if advice is not None and not any(tally.used for tally in tallies.values()):
        raise NothingUsedError(f"{table.source}: {_why_nothing_was_used(tallies, forecasts, table, advice)}")
    if table.reading.rows_without_time:
        note(f"{table.source}: left out {table.reading.rows_without_time} rows without a time.")
    for name, tally in tallies.items():
        dropped = {reason: count for reason, count in tally.dropped.items() if count > 0}
        note(f"{name}: {tally}", usage=Usage(name, tally.used, dropped, tally.rejections))


def _why_nothing_was_used(
    tallies: Mapping[str, Tally], forecasts: xr.Dataset, table: ObservationTable, advice: str
) -> str:
    """Return the tallies, the times of the forecasts beside those of the table, and what to try."""
    starts = forecasts["init"].to_numpy()
    leads = forecasts["lead"].to_numpy()
    first_valid = _to_the_minute(starts[0] + leads[0])
    last_valid = _to_the_minute(starts[-1] + leads[-1])
    times = table.rows["time"].to_numpy()
    extent = "is empty"
    if len(times):
        extent = f"runs from {_to_the_minute(times.min())} to {_to_the_minute(times.max())}"
    counts = ". ".join(f"{name}: {tally}" for name, tally in tallies.items())
    sentences = [
        f"no observation could be used. {counts}.",
        f"The forecasts are valid from {first_valid} to {last_valid} UTC, and the table {extent}.",
        "'forerun inspect FILE' shows the times, places and units that were read.",
    ]
    if advice:
        sentences.append(advice.strip())
    if any(tally.dropped[OTHER_PERIOD] for tally in tallies.values()):
        period = Option("periods", {"NAME": "1h"})
        sentences.append(f"{period} says what period a column covers, and {Option('shift')} moves its times.")
    return " ".join(sentences)


def _to_the_minute(time: np.datetime64) -> str:
    return str(time.astype("datetime64[m]"))
