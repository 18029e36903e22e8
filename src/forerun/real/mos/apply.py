"""Apply MOS to a forecast."""

from dataclasses import replace

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.formats.observations import Observations, as_table, no_observations
from forerun.formats.tables.table import ObservationTable
from forerun.progress import note, warn
from forerun.real.forecast.blocks import changed
from forerun.real.forecast.downscaling import SiteTable
from forerun.real.forecast.every import at_every, step_of
from forerun.real.forecast.history import mark_calibrated
from forerun.real.forecast.orography import Orography
from forerun.real.forecast.physical_limits import in_order
from forerun.real.forecast.places import Places
from forerun.real.forecast.running_means import as_running_means
from forerun.real.matching.columns import NoVariableError, variable_rows
from forerun.real.matching.exclusions import Exclusions, with_exclusions
from forerun.real.matching.observed import Matched
from forerun.real.matching.rows import report
from forerun.real.mos.at_table import Placed, placed
from forerun.real.mos.calibrator import Calibrator
from forerun.real.mos.online import learn_recent, match_recent
from forerun.real.mos.own_part import with_own_parts
from forerun.real.mos.past import MEMORY_DAYS, with_past
from forerun.real.mos.prepared import prepared, prepared_past
from forerun.real.mos.report_periods import with_trained_periods
from forerun.real.mos.sources import with_sources_found
from forerun.real.mos.trained_ground import as_trained_places
from forerun.real.mos.upgrades import ModelChanges, change_times, warn_of_outdated_mos
from forerun.real.stored import check_trained


def calibrate(
    forecasts: xr.Dataset | xr.DataArray,
    trained: xr.Dataset,
    observations: Observations | None = None,
    *,
    past: xr.Dataset | xr.DataArray | None = None,
    members: int | None = None,
    at: SiteTable | None = None,
    orography: Orography | None = None,
    exclude: Exclusions = None,
    every: str | None = None,
    model_changed: ModelChanges = None,
) -> xr.Dataset:
    """Return an ensemble with its distribution corrected by MOS. Every member keeps its rank.

    Args:
        forecasts: From ``read_forecasts``, or any ensemble that it would understand.
        trained: From ``train`` or ``read_trained``.
        observations: With them MOS keeps learning. Each start is also corrected by the errors of the starts
            of the 60 days before it, as far as they were observed when it began.
        past: Earlier raw forecasts to learn from, which are not returned.
        members: How many members a forecast that has only one gets. By default as in the training.
        at: A table of sites, with ``station``, ``lat``, ``lon`` and ``elevation``. The result is then at
            those. A site with the name of a trained station is that station.
        orography: The model's ground, if the forecasts do not hold it.
        exclude: Stations whose ``observations`` are never used: names, or a table of them.
        every: Return leads at this step, such as ``1h``.
        model_changed: The first start of each new version of the model. MOS that keeps learning all but
            forgets the errors of earlier versions, and follows the new one's at once.
    """
    if every is not None:
        step_of(every)  # which refuses a wrong one before any work
    table = None if observations is None else with_exclusions(_table_or_empty(observations), exclude)
    inputs = placed(forecasts, trained, table, at=at, orography=orography, past=past, past_days=MEMORY_DAYS)
    return inputs.chosen(_calibrated(inputs, trained, members, every, change_times(model_changed)))


def _calibrated(
    inputs: Placed, trained: xr.Dataset, members: int | None, every: str | None, changes: np.ndarray
) -> xr.Dataset:
    """Return the forecasts after MOS, at all their places."""
    forecasts = prepared(inputs.forecasts, trained, members)
    check_trained(trained, forecasts)
    places = Places.of(forecasts) if inputs.table is None else as_trained_places(forecasts, trained)
    calibrators = {}
    for name, array in forecasts.data_vars.items():
        calibrator = Calibrator.of(array, places, trained, forecasts)
        if calibrator is not None:
            calibrators[str(name)] = calibrator

    table = inputs.table
    if table is not None and calibrators:
        all_starts = forecasts
        if inputs.past is not None:
            all_starts = with_past(forecasts, prepared_past(inputs.past, forecasts, trained))
        calibrators = {
            name: each.within(forecasts[name], places, table) for name, each in calibrators.items()
        }
        calibrators = _with_recent_errors(calibrators, all_starts, places, table, trained, changes)
    for name, calibrator in calibrators.items():
        if table is None:
            warn_of_outdated_mos(name, calibrator.trained_until, calibrator.starts[-1], changes)

    totals = [name for name, calibrator in calibrators.items() if calibrator.is_total]
    result = changed(forecasts, calibrators, "Calibrating", all_leads=totals)
    for name in calibrators:
        mark_calibrated(result[name])
    result = as_running_means(in_order(result, forecasts, set(calibrators)), forecasts, calibrators)
    bounds = {name: (each.place_bounds.low, each.place_bounds.high) for name, each in calibrators.items()}
    return result if every is None else at_every(result, every, bounds)


def _table_or_empty(observations: Observations) -> ObservationTable:
    """Return observations as a table. An empty frame is no fault here, since MOS can do without."""
    if not isinstance(observations, ObservationTable) and len(observations) == 0:
        return no_observations()
    return as_table(observations)


def _with_recent_errors(
    calibrators: dict[str, Calibrator],
    all_starts: xr.Dataset,
    places: Places,
    table: ObservationTable,
    trained: xr.Dataset,
    changes: np.ndarray,
) -> dict[str, Calibrator]:
    """Return the calibrators, each with what it learns from recent errors, if anything.

    Args:
        calibrators: By the variable's name.
        all_starts: The raw forecasts to calibrate, together with any past ones.
        places: Their places.
        table: Their observations.
        trained: From ``train``.
        changes: The times at which the model changed.
    """
    try:
        rows_of_variable = with_trained_periods(variable_rows(all_starts, table), all_starts, trained)
    except NoVariableError as error:
        warn(f"{error}.")
        rows_of_variable = {}

    result = dict(calibrators)
    tallies = {}
    for name, calibrator in calibrators.items():
        if not calibrator.can_keep_learning:
            note(f"{name} can keep learning only once it is trained again.")
            continue
        recent = None
        if name in rows_of_variable:
            array = all_starts[name]
            matched = match_recent(array, places, rows_of_variable[name], newest_start=calibrator.starts[-1])
            tallies[name] = matched.tally
            sites = with_own_parts(matched.sites, places, {name: array}, trained, after_mos=False)
            matched = replace(matched, sites=sites)
            if calibrator.sizes is not None:
                array, matched = _as_shares(array, matched, calibrator.sizes)
            recent = learn_recent(
                array,
                places,
                matched,
                starts_to_correct=calibrator.starts,
                emos=with_sources_found(calibrator.emos, array),
                trained_sites=calibrator.sites,
                predictors=calibrator.predictors.taken_from(all_starts),
                trained_until=calibrator.trained_until,
                changes=changes,
            )
        if recent is None:
            note(f"{name}: no observation verifies an earlier start, so the trained MOS is used as it is.")
        else:
            result[name] = replace(calibrator, recent=recent)
    report(tallies, all_starts, table, advice=None)
    return result


def _as_shares(array: xr.DataArray, matched: Matched, sizes: Array) -> tuple[xr.DataArray, Matched]:
    """Return a variable and its observations, divided by their ``(place,)`` sizes."""
    shares = array.copy(deep=False, data=array.data / sizes.reshape(array.shape[3:]).astype(array.dtype))
    site_sizes = sizes[matched.sites.numbers]
    return shares, replace(matched, values=matched.values / site_sizes[matched.site])
