"""What was observed of a derived variable: from a column of its own, or from its source's hourly reports."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array
from forerun.covariance.moments import ensemble_mean
from forerun.errors import InputError
from forerun.formats.names import name_key
from forerun.formats.tables.table import ObservationTable
from forerun.options import Option
from forerun.progress import note
from forerun.real.forecast.blocks import BLOCK_VALUES, slices
from forerun.real.forecast.derived import Derivation, DerivedVariable, derive_variable, sampled
from forerun.real.forecast.periods import seconds
from forerun.real.forecast.places import Places
from forerun.real.forecast.quantities import quantity_of
from forerun.real.forecast.retiming import over_periods
from forerun.real.forecast.windows import DailyWindow
from forerun.real.matching.amounts import LONGEST_INSTANT, OTHER_PERIOD
from forerun.real.matching.headers import HeaderIndex
from forerun.real.matching.observed import Matched, Outcomes
from forerun.real.matching.pairs import NOT_AT_A_LEAD, near_a_lead, paired_rows, valid_times
from forerun.real.matching.quality import screened
from forerun.real.matching.rejections import NOT_NEEDED
from forerun.real.matching.report_times import report_interval
from forerun.real.matching.rows import match
from forerun.real.matching.series_checks import without_plain_faults
from forerun.units import HOUR

# A forecast must not be excused its own large errors. So the gross-error check is this many times wider
# than that of training, and leaves only absurd observations out of a score.
LENIENCY = 4.0
# In hours. When the clocks change, a day's report covers so much more or less than usual.
_CLOCK_CHANGE = 1.0


@dataclass(frozen=True, eq=False)
class ObservedWindows:
    """A derived variable's observations.

    Attributes:
        values: ``(start, lead, site)``, on the derived variable's leads. NaN where none is whole.
        matched: The reports that they come from, with their sites and their tally.
    """

    values: Array
    matched: Matched


def own_column(
    derivation: Derivation, table: ObservationTable, source_rows: ObservationTable | None
) -> ObservationTable | None:
    """Return the rows of the column that has a derived variable's name, unless they observe its source."""
    index = HeaderIndex(table)
    headers = index.named({name_key(derivation.name)}, exactly=derivation.name)
    if not headers or (source_rows is not None and source_rows.rows["variable"].isin(headers).any()):
        return None
    return table.with_rows(index.rows(derivation.name, headers))


def observed_windows(
    derived: DerivedVariable, source: xr.DataArray, table: ObservationTable, *, is_own_column: bool
) -> ObservedWindows:
    """Return what a column says of each window of a forecast at stations.

    Args:
        derived: The forecast.
        source: The variable that it was derived from.
        table: The rows of its ``own_column``, or else those of the source.
        is_own_column: Which of the two they are.
    """
    derivation = derived.derivation
    if "period" not in table.rows:
        table = table.with_rows(table.rows.assign(period=np.nan))
    period = _usual_period(table.rows)
    adds_up = over_periods(source) == derivation.how
    if is_own_column or (adds_up and period == derivation.window.hours):
        return _as_reported(derived, source, table)
    step = round(period * HOUR) if adds_up and 1 < period < derivation.window.hours else HOUR
    return _from_steps(derived, source, table, step)


def _usual_period(rows: pd.DataFrame) -> float:
    """Return the hours that most reports cover: as stated, or else from one to the next."""
    known = rows[rows["value"].notna()]
    stated = known["period"][np.isfinite(known["period"])]
    return float(stated.mode().iloc[0]) if len(stated) else report_interval(known)


def _as_reported(derived: DerivedVariable, source: xr.DataArray, table: ObservationTable) -> ObservedWindows:
    """Take each report for that of the window that ends at its time."""
    name = derived.derivation.name
    window = derived.derivation.window
    rows = table.rows
    if isinstance(window, DailyWindow):
        if rows["period"].isna().all() and _usual_period(rows) < window.hours - _CLOCK_CHANGE:
            raise InputError(
                f"{table.source}: {name} is reported every {_usual_period(rows):g} h, and so cannot be the "
                f"{derived.derivation.how} over {window}: give the derived variable another name, or say ",
                Option("periods", {name: f"{window.hours:g}h"}),
            )
        # A weather service's layout has already put its reports at the ends of their periods.
        if table.reading.dates and not table.reading.meanings:
            rows = rows.assign(time=_ends_of_dates(rows["time"], window))
            note(f"{name}: each date is taken as that on which its window ends.")
    leeway = _CLOCK_CHANGE if isinstance(window, DailyWindow) else 0
    is_other = (rows["period"] - window.hours).abs() > leeway
    table = table.with_rows(rows[~is_other].assign(period=np.nan)).with_reading(dates=False)
    array = derived.array
    is_like_source = array.attrs.get("units") == source.attrs.get("units")
    quantity = quantity_of(source if is_like_source else array)
    matched = match(array, Places.of(array), table, {NOT_AT_A_LEAD: near_a_lead(array)}, quantity)
    matched.tally.dropped[OTHER_PERIOD] += int(is_other.sum())
    headers = " and ".join(map(repr, rows["variable"].unique()))
    note(f"{name} is scored against the column {headers}, whose times are taken as the windows' ends.")
    return ObservedWindows(_at_leads(array, matched), matched)


def _ends_of_dates(times: pd.Series, window: DailyWindow) -> np.ndarray:
    """Return the end of the window that closes on each date. Dates were read as midnights of some zone."""
    local = times.dt.tz_localize("UTC").dt.tz_convert(window.zone).dt.tz_localize(None)
    dates = local.dt.floor("D") if not local.dt.hour.any() else times.dt.round("D")
    codes, distinct = pd.factorize(dates)
    ends = np.array([window.end_on(each.date()) for each in distinct], "datetime64[ns]")
    return np.asarray(ends[codes])


def _from_steps(
    derived: DerivedVariable, source: xr.DataArray, table: ObservationTable, step: int
) -> ObservedWindows:
    """Lay the reports out as one member at a step of some seconds, and derive that as the forecast was."""
    fine = sampled(source, step)
    is_long = (table.rows["period"] > LONGEST_INSTANT) & (not over_periods(source))
    table = table.with_rows(table.rows[~is_long])
    # For training, amounts are compared over each step and over nothing else, which is what is wanted here.
    matched = match(fine, Places.of(fine), table, {NOT_AT_A_LEAD: near_a_lead(fine)}, purpose="train")
    matched.tally.dropped[OTHER_PERIOD] += int(is_long.sum())
    matched = without_plain_faults(matched)
    values = np.full((*derived.spans.shape[:2], len(matched.sites.numbers)), np.nan)
    if not len(matched.values):
        return ObservedWindows(values, matched)

    labels = {"init": fine["init"], "lead": fine["lead"], "station": matched.sites.numbers.astype(str)}
    dims = ("init", "lead", "member", "station")
    member = xr.DataArray(_at_leads(fine, matched)[:, :, None], labels, dims, fine.name, fine.attrs)
    observed = derive_variable(derived.derivation, member)
    if observed is not None:
        values = observed.array.reindex(lead=derived.array["lead"]).to_numpy()[:, :, 0].copy()
    if step > HOUR:  # A share of a long report is no observation.
        cuts_a_step = (seconds(np.nan_to_num(derived.spans)) % step).any(axis=-1)
        values[cuts_a_step] = np.nan
    note(
        f"{derived.derivation.name} is scored against the reports of {source.name}, in the windows that have "
        f"one for every {step / HOUR:g} h."
    )
    return ObservedWindows(values, replace(matched, periods=None))


def _at_leads(array: xr.DataArray, matched: Matched) -> Array:
    """Return the ``(start, lead, site)`` reports at a forecast's times, without the absurd ones."""
    values = np.full((*valid_times(array).shape, len(matched.sites.numbers)), np.nan)
    if not len(matched.values):
        return values
    row_at, time_of_case = paired_rows(array, matched)
    outcomes = Outcomes(matched, NOT_NEEDED)
    for starts in slices(len(values), BLOCK_VALUES // (values[0].size * array.sizes["member"])):
        mean = ensemble_mean(matched.forecast(array.isel(init=starts)))
        values[starts] = screened(matched, row_at[time_of_case[starts]], mean, outcomes, LENIENCY)
    outcomes.close()
    return values
