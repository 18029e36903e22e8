"""A sample of one variable's reports beside its forecast, under the reading as it is and under others.

The reports have been through no quality control, which would drop the very values that show a misreading.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, prod

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array, Indices, Mask
from forerun.covariance.moments import moments
from forerun.errors import InputError
from forerun.formats.tables.table import ObservationTable
from forerun.real.doctor.pairs import PairedSeries, pairs_of
from forerun.real.forecast.at_sites import at_sites
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.chaining import over
from forerun.real.forecast.periods import own_periods, statistic
from forerun.real.forecast.places import Places, place_numbers
from forerun.real.forecast.quantities import quantity_of
from forerun.real.forecast.vocabulary import Quantity
from forerun.real.matching.amounts import LONGEST_INSTANT, Amounts, needs_periods
from forerun.real.matching.exclusions import is_excluded
from forerun.real.matching.observed import Matched
from forerun.real.matching.pairs import near_a_lead, paired_rows, valid_times
from forerun.real.matching.rejections import Tally
from forerun.real.matching.report_times import report_interval, timed_rows
from forerun.real.matching.rows import located_reports
from forerun.real.matching.units import fitted
from forerun.real.matching.unstated_periods import period_guesses
from forerun.units.physical import split_units

LONGEST_SHIFT = np.timedelta64(48, "h")
"""Reports up to this far from the forecasts' times are kept, since a shift may bring them there."""

# The sample's size. A larger one tells smaller misreadings, and is slower.
_MOST_TIMES = 1200
_MOST_STATIONS = 2000
_MOST_PAIRS = 100_000
_MOST_MEMBERS = 8
_MOST_VALUES_READ = 10**8
# Only a forecast's first five days are used. Later it may have no skill, and any shift may fit by chance.
_MOST_HOURS = 120.0
# The sampled starts are in so many unbroken runs. So they span the archive, and still have successive days.
_RUNS = 8


@dataclass(frozen=True, eq=False)
class VariableSample:
    """One variable's sample.

    Attributes:
        array: The forecast, at the sampled starts, leads and members.
        places: Its places.
        rows: The sampled rows of the table, labelled by their positions.
        reports: Those of them that are at a site, in the forecast's units as they are read.
        mean: ``(start, lead, site)``, the members' mean.
        over_periods: Whether the reports are added up over periods before they are compared.
    """

    array: xr.DataArray
    places: Places
    rows: pd.DataFrame
    reports: Matched
    mean: Array
    over_periods: bool

    @classmethod
    def of(cls, array: xr.DataArray, places: Places, rows: pd.DataFrame) -> "VariableSample":
        """Return a forecast beside some rows, both from ``sample_of``."""
        over_periods = needs_periods(array, rows)
        if not over_periods and statistic(array) != "sum":
            rows = rows[~(rows["period"] > LONGEST_INSTANT)]
        rows = rows.reset_index(drop=True)
        reports = located_reports(array, places, rows, quantity_of(array), Tally(), over_periods=over_periods)
        if not len(reports.values):
            return cls(array, places, rows, reports, np.empty((*array.shape[:2], 0)), over_periods)
        if over_periods:
            reports = _with_lengths(array, reports, report_interval(rows))
        elif (rows["units"] == "").all():
            reports = _as_fitted(array, reports)
        mean, _ = moments(at_sites(array, reports.sites))
        return cls(array, places, rows, reports, mean, over_periods)

    @property
    def name(self) -> str:
        return str(self.array.name)

    @property
    def units(self) -> str:
        return str(self.array.attrs.get("units", ""))

    @property
    def quantity(self) -> Quantity:
        return self.reports.quantity

    @property
    def stated_values(self) -> Array:
        """``(report,)``, each value as the table has it."""
        return np.asarray(self.rows["value"].to_numpy()[self.reports.row])

    @property
    def column(self) -> str:
        """The name by which an option means the reports. With several headers it is the forecast's."""
        headers = self.rows["variable"].unique()
        return split_units(headers[0])[0] if len(headers) == 1 else self.name

    @cached_property
    def pairs(self) -> PairedSeries:
        """The pairs as the files are read."""
        return self.shifted_pairs(np.timedelta64(0, "h"))

    def only(self, wanted: Mask) -> "VariableSample":
        """Return the sample with some of its reports."""
        return replace(self, reports=self.reports.take(wanted))

    def at(self, sites: Mask) -> "VariableSample":
        """Return the sample at some of its sites."""
        return replace(self, reports=self.reports.at_stations(sites), mean=self.mean[..., sites])

    def shifted(self, shift: np.timedelta64) -> "VariableSample":
        return replace(self, reports=replace(self.reports, times=self.reports.times + shift))

    def shifted_pairs(self, shift: np.timedelta64) -> PairedSeries:
        """Return the pairs that there would be if ``shift`` were added to the reports' times."""
        times, time_of_case = self._valid_times
        observed = np.full((len(times), self.mean.shape[-1]), np.nan)
        forecast = observed.copy()
        matched = self._at_leads(self.shifted(shift).reports)
        if not len(matched.values):
            return PairedSeries(times, observed, forecast)

        mean = self.mean
        if matched.periods is not None:
            compared = matched.spans(lead_hours(self.array))
            mean = over(mean, own_periods(self.array), compared, statistic(self.array) or "mean")
        rows, row_of_case = paired_rows(self.array, matched)
        values = np.append(matched.values, np.nan)[rows]  # the row −1 takes the NaN
        # Each lead overwrites the longer ones.
        for lead in reversed(range(mean.shape[1])):
            start = np.flatnonzero(np.isfinite(mean[:, lead]).any(axis=1))
            forecast[time_of_case[start, lead]] = mean[start, lead]
            observed[time_of_case[start, lead]] = values[row_of_case[start, lead]]
        return pairs_of(times, observed, forecast)

    @cached_property
    def _valid_times(self) -> tuple[np.ndarray, Indices]:
        """The distinct valid times, and the number of each ``(start, lead)``'s."""
        times, time_of_case = np.unique(valid_times(self.array), return_inverse=True)
        return times, time_of_case.reshape(self.array.shape[:2])

    def _at_leads(self, reports: Matched) -> Matched:
        """Return the observations that some reports give at the forecast's times."""
        is_at_a_lead = near_a_lead(self.array)(reports.times)
        if not (self.over_periods and is_at_a_lead.any()):
            return reports.take(is_at_a_lead)
        amounts = Amounts(self.array, "verify steps", wanted=lambda times: np.ones(len(times), bool))
        return amounts.convert(reports, np.nan)


def _with_lengths(array: xr.DataArray, reports: Matched, interval: float) -> Matched:
    """Give the reports that state no period the likeliest one, which a shift must not change."""
    unstated = np.isnan(reports.lengths)
    if not unstated.any():
        return reports
    likeliest, *_ = period_guesses(array, reports, interval)
    return replace(reports, lengths=np.where(unstated, likeliest.lengths, reports.lengths))


def _as_fitted(array: xr.DataArray, reports: Matched) -> Matched:
    """Convert values without units as every command does. Those that it would refuse stay as they are."""
    try:
        return fitted(array, reports, has_units=np.zeros(len(reports.values), bool))
    except InputError:
        return reports


def sample_of(array: xr.DataArray, table: ObservationTable) -> tuple[xr.DataArray, pd.DataFrame]:
    """Return a part of a variable's forecast that is quick to read, and the rows that may observe it."""
    rows = timed_rows(array, table)
    rows = rows[rows["value"].notna() & ~is_excluded(array, rows, table.reading.excluded)]
    if rows.empty:
        return array.isel(init=[0]), rows
    station = place_numbers(rows)
    stride = ceil((station.max() + 1) / _MOST_STATIONS)
    rows = rows[station % stride == 0]
    times = rows["time"].to_numpy().astype("datetime64[ns]")

    periods = rows["period"].to_numpy()
    longest_period = periods[np.isfinite(periods)].max(initial=0)
    reach = LONGEST_SHIFT + np.timedelta64(ceil(longest_period), "h")
    starts = _observed_starts(array, np.unique(times), reach)
    lead_count = _leads_needed(array, starts, longest_period)
    member_count = min(array.sizes["member"], _MOST_MEMBERS)
    station_count = station.max() // stride + 1
    most_fields = min(
        _MOST_TIMES,
        _MOST_PAIRS // station_count,
        _MOST_VALUES_READ // (member_count * prod(array.shape[3:])),
    )
    starts = _in_runs(starts, most=max(most_fields // lead_count, 1))
    part = array.isel(init=starts, lead=slice(lead_count), member=slice(member_count))
    return part, rows[_is_within(times, reach, of=np.unique(valid_times(part)))]


def _is_within(times: np.ndarray, reach: np.timedelta64, *, of: np.ndarray) -> Mask:
    """Mark the times that have one of some sorted others within reach."""
    return np.asarray(np.searchsorted(of, times + reach, side="right") > np.searchsorted(of, times - reach))


def _observed_starts(array: xr.DataArray, report_times: np.ndarray, reach: np.timedelta64) -> Indices:
    """Return the starts that have a valid time near some report's, or the last start if none has."""
    is_observed = _is_within(valid_times(array), reach, of=report_times).any(axis=1)
    return np.flatnonzero(is_observed) if is_observed.any() else np.array([array.sizes["init"] - 1])


def _leads_needed(array: xr.DataArray, starts: Indices, longest_period: float) -> int:
    """Return how many leads of each start it takes to reach the next one's. A few starts give more."""
    hours = lead_hours(array)
    gap = _MOST_HOURS
    if len(starts) >= _RUNS:
        gap = min(gap, np.median(np.diff(array["init"].to_numpy()[starts])) / np.timedelta64(1, "h"))
    # An amount at lead 0 has no period, and so a lead more is needed.
    has_periods = bool(statistic(array)) or longest_period > LONGEST_INSTANT
    return min(int(np.searchsorted(hours, hours[0] + gap + longest_period)) + has_periods, len(hours))


def _in_runs(starts: Indices, *, most: int) -> Indices:
    """Return at most so many starts, in evenly spaced runs of successive ones."""
    if len(starts) <= most:
        return starts
    run_count = min(_RUNS, ceil(most / _RUNS))
    length = most // run_count
    firsts = np.linspace(0, len(starts) - length, run_count).astype(int)
    return np.asarray(starts[np.unique(firsts[:, None] + np.arange(length))])
