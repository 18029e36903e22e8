"""Learn how an observed quantity that the forecast lacks follows from the forecast's variables."""

from collections.abc import Sequence
from math import ceil, prod

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.errors import InputError, suggest
from forerun.formats.names import name_key
from forerun.formats.tables.table import ObservationTable
from forerun.mos.curves import Curve, CurveModel, fit_curves, knots_for
from forerun.mos.ensemble.cross_validation import folds_of
from forerun.mos.ensemble.estimate import FEWEST_DAYS
from forerun.options import Option
from forerun.preemptive.blended.trials import TooLittleDataError
from forerun.progress import note, warn
from forerun.real.forecast.at_sites import at_sites
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.history import is_raw
from forerun.real.forecast.periods import is_total, own_periods
from forerun.real.forecast.places import Places
from forerun.real.forecast.quantities import is_direction, quantity_of
from forerun.real.forecast.winds import winds_by_level
from forerun.real.matching.archive import FEWEST_PAIRS, MOST_VALUES
from forerun.real.matching.headers import HeaderIndex
from forerun.real.matching.observed import Matched
from forerun.real.matching.pairs import NOT_AT_A_LEAD, near_a_lead, paired_rows, valid_times
from forerun.real.matching.rows import Limits, match
from forerun.real.mos.learn_bounds import needs_daylight
from forerun.real.mos.targets import (
    HOUR_OF_DAY,
    WEEKDAY,
    WEEKEND,
    TrainedTarget,
    blank_target,
    pack_target,
    source_input,
    time_inputs,
)
from forerun.real.stored import units_of
from forerun.units.physical import split_units

# Each candidate is read over the whole archive.
_MOST_SOURCES = 24
# A candidate must have values in this share of as many cases as the most complete one has. The cases that
# lack any candidate are left out.
_LEAST_PRESENT = 0.75
# The curves are not fitted to a report that lies further outside the range of the central 98% of its
# station's than that range is wide, as a code for a missing value does.
_CENTRAL = (0.01, 0.99)
# Sites are alike if no one's range of reports is more than so many times as wide as another's.
_ALIKE = 1.5

_BY_HOUR = Curve(HOUR_OF_DAY, np.arange(25.0))
# People's habits show in a demand: by the hour, by the day, and in a weekend's own hours.
_TIME_CURVES = (_BY_HOUR, Curve(WEEKDAY, np.arange(7.0)), Curve(HOUR_OF_DAY, _BY_HOUR.knots, times=WEEKEND))


def target_names(target: str | Sequence[str] | None) -> list[str]:
    """Return the distinct names that an option gives, without any units that a header has."""
    given = [target] if isinstance(target, str) else list(target or ())
    return list(dict.fromkeys(split_units(str(name))[0] for name in given))


def learn_target(name: str, forecasts: xr.Dataset, table: ObservationTable, limits: Limits) -> xr.Dataset:
    """Return how to make a target, as a part of a training.

    Args:
        name: That of its column.
        forecasts: The archive, after ``with_periods``.
        table: All the observations.
        limits: Which of their times may be used.
    """
    if name in forecasts:
        raise InputError(
            Option("target", name), " is a variable of the forecasts, and is trained without that"
        )
    rows = _rows_of(name, table)
    stated_units = rows.rows["units"][rows.rows["units"] != ""]
    blank = blank_target(forecasts, name, str(stated_units.mode().iloc[0]) if len(stated_units) else "")[name]
    places = Places.of(forecasts)
    matched = match(blank, places, rows, {**limits, NOT_AT_A_LEAD: near_a_lead(blank)}, purpose="train")

    sources = _candidate_sources(forecasts)
    starts, observed = _observed(blank, matched, source_count=len(sources))
    forecasts = forecasts.isel(init=starts)
    inputs = {}
    for source, variables in sources.items():
        arrays = [forecasts[variable] for variable in variables]
        inputs[source] = source_input(arrays, [at_sites(array, matched.sites) for array in arrays])
    inputs = _complete_and_varying(inputs, observed)
    model = _fitted(name, inputs, observed, valid_times(blank)[starts])

    widths = np.diff(model.ranges[:-1])
    are_alike = bool(np.nanmax(widths) <= _ALIKE * np.nanmin(widths))
    used = {source: sources[source] for source in inputs if any(each.of == source for each in model.curves)}
    variables_used = [forecasts[variable] for variables in used.values() for variable in variables]
    first = model.curves[0].of if model.curves else ""
    follows_sun = first in used and quantity_of(forecasts[used[first][0]]).kind == "sun"
    stations = [places.stations[number] for number in matched.sites.numbers]
    target = TrainedTarget(
        model=model,
        sources=used,
        source_units={str(array.name): units_of(array) for array in variables_used},
        source_totals={str(array.name): is_total(array) for array in variables_used},
        stations=tuple(stations),
        serves_new_places=are_alike,
        is_solar=follows_sun and needs_daylight(inputs[first].max(axis=2), observed),
    )
    tell = note if used else warn
    tell(f"{name}: {target}.")
    return pack_target(blank, target)


def _rows_of(name: str, table: ObservationTable) -> ObservationTable:
    """Return the rows of a target's column."""
    index = HeaderIndex(table)
    headers = index.named({name_key(name)}, exactly=name)
    if not headers:
        columns = [split_units(header)[0] for header in index.headers]
        raise InputError(Option("target", name), f" is no column of {table.source}. {suggest(name, columns)}")
    if is_direction(xr.DataArray(name=name)):
        raise InputError(
            Option("target", name), " is an angle, which cannot be averaged: give its components"
        )
    return table.with_rows(index.rows(name, headers))


def _candidate_sources(forecasts: xr.Dataset) -> dict[str, tuple[str, ...]]:
    """Return the inputs to try, each with its variables: the speed of each wind, and then each variable."""
    for name, array in forecasts.data_vars.items():
        if not is_raw(array):
            raise InputError(f"{name} is calibrated or updated already: train on the raw forecasts")
    sources: dict[str, tuple[str, ...]] = {}
    for wind in winds_by_level(forecasts.data_vars.values()).values():
        eastward, northward = (str(component.name) for component in wind)
        sources[f"the speed of {eastward} and {northward}"] = (eastward, northward)
    for name, array in forecasts.data_vars.items():
        if not is_direction(array):
            sources[str(name)] = (str(name),)
    untried = list(sources)[_MOST_SOURCES:]
    if untried:
        note(
            f"A target is made from at most {_MOST_SOURCES} variables, so {', '.join(untried)} are not tried."
        )
    return {name: variables for name, variables in sources.items() if name not in untried}


def _observed(blank: xr.DataArray, matched: Matched, source_count: int) -> tuple[Indices, Array]:
    """Return the positions of the starts to learn from, and their ``(start, lead, site)`` observations."""
    if len(matched.values) < FEWEST_PAIRS:
        raise TooLittleDataError(
            f"fewer than {FEWEST_PAIRS} observations of {blank.name} match the forecasts ({matched.tally})",
            ": give a longer archive. 'forerun inspect FILE' shows the times and places that were read",
        )
    rows, times = paired_rows(blank, matched)
    by_time = np.ma.masked_invalid(np.append(matched.values, np.nan)[rows])  # the row −1 takes the NaN
    for of_site in by_time.T:
        if of_site.count():
            low, high = np.quantile(of_site.compressed(), _CENTRAL)
            width = (high - low) or np.inf
            of_site[(of_site < low - width) | (of_site > high + width)] = np.ma.masked

    starts = np.flatnonzero(by_time.count(axis=1)[times].any(axis=1))
    values_per_start = prod(blank.shape[1:3]) * matched.sites.operator.indices.size * max(source_count, 1)
    # With two or four starts a day, an even stride would never pick some of their hours.
    starts = starts[:: ceil(len(starts) * values_per_start / MOST_VALUES) | 1]
    observed = by_time.filled(np.nan)[times[starts]]
    if matched.periods is not None:
        # The curves make an amount from one lead to the next, and reports over longer periods tell no such.
        is_own = np.isclose(matched.spans(lead_hours(blank)), own_periods(blank)).all(axis=1)
        observed[:, ~is_own] = np.nan
    return starts, observed


def _complete_and_varying(inputs: dict[str, Array], observed: Array) -> dict[str, Array]:
    """Return the inputs that most observed cases have, and that are not constant."""
    is_observed = np.isfinite(observed)
    counts = {name: (np.isfinite(each).any(axis=2) & is_observed).sum() for name, each in inputs.items()}
    least = max(_LEAST_PRESENT * max(counts.values(), default=0), 1)
    complete = {name: each for name, each in inputs.items() if counts[name] >= least}
    return {name: each for name, each in complete.items() if np.nanmin(each) < np.nanmax(each)}


def _fitted(name: str, inputs: dict[str, Array], observed: Array, times: np.ndarray) -> CurveModel:
    """Return the curves that help on held-out days, given the forecast's inputs and the valid times."""
    usable = np.isfinite(observed)
    for values in inputs.values():
        usable &= np.isfinite(values).any(axis=2)
    # Folds follow the valid time, since one observation verifies several starts.
    dates = times.astype("datetime64[D]")
    observed_dates = np.unique(dates[usable.any(axis=2)])
    if len(observed_dates) < FEWEST_DAYS:
        raise TooLittleDataError(
            f"{name} is observed at the forecasts' times and periods on {len(observed_dates)} days, and a "
            f"target needs {FEWEST_DAYS}",
            ": give a longer archive",
        )
    day = np.minimum(np.searchsorted(observed_dates, dates), len(observed_dates) - 1)
    candidates = [Curve(source, knots_for(values)) for source, values in inputs.items()]
    return fit_curves(
        inputs | time_inputs(times),
        observed,
        folds_of(day, len(observed_dates)),
        [*candidates, *_TIME_CURVES],
        modulated=[_BY_HOUR],
    )
