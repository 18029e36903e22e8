"""The preemptive update of a real ensemble, by the blended update."""

from collections.abc import Mapping
from pathlib import Path

import xarray as xr

from forerun.errors import InputError
from forerun.formats.files.paths import check_output
from forerun.formats.observations import Observations, as_table
from forerun.formats.tables.options import TableOptions
from forerun.formats.tables.table import ObservationTable
from forerun.formats.tables.writing import TABLES, write_table
from forerun.options import Option
from forerun.progress import note
from forerun.real.forecast.blocks import Change, changed
from forerun.real.forecast.downscaling import SiteTable
from forerun.real.forecast.every import step_of
from forerun.real.forecast.history import UpdateRecord, mark_calibrated, mark_updated
from forerun.real.forecast.orography import Orography
from forerun.real.forecast.periods import is_total, with_periods
from forerun.real.forecast.physical_limits import in_order
from forerun.real.forecast.running_means import as_running_means, as_step_means
from forerun.real.matching.columns import variable_rows
from forerun.real.matching.exclusions import Exclusions, with_exclusions
from forerun.real.matching.rejections import rejected_reports
from forerun.real.matching.rows import report
from forerun.real.mos.at_table import placed
from forerun.real.mos.prepared import prepared, prepared_past
from forerun.real.mos.report_periods import with_trained_periods
from forerun.real.mos.upgrades import ModelChanges, change_times, warn_of_outdated_mos
from forerun.real.stored import stored_parts
from forerun.real.update.at_stations import PAST_DAYS as PAST_DAYS
from forerun.real.update.at_stations import StationRegressions, useful_past
from forerun.real.update.gathering import gather_evidence, last_lead_of, prepare_variables
from forerun.real.update.new_leads import updated_at_every
from forerun.real.update.options import UpdateOptions
from forerun.real.update.site_members import SiteCorrection
from forerun.real.update.solve import VariableSolution, solve_variable
from forerun.real.update.variable import UpdatedVariable


def update(
    forecasts: xr.Dataset | xr.DataArray,
    observations: Observations,
    *,
    trained: xr.Dataset | None = None,
    after: str | None = None,
    options: UpdateOptions | None = None,
    allow_empty: bool = False,
    past: xr.Dataset | xr.DataArray | None = None,
    members: int | None = None,
    at: SiteTable | None = None,
    orography: Orography | None = None,
    exclude: Exclusions = None,
    rejected: str | Path | None = None,
    every: str | None = None,
    model_changed: ModelChanges = None,
) -> xr.Dataset:
    """Return an ensemble with every member moved by fresh observations, after MOS if it is trained.

    The blended update moves every place. At a trained station, a regression on its record then refines that.
    A large result is lazy, and is computed block by block as it is written.
    The ``forerun`` logger tells what was assumed, used and dropped.

    Args:
        forecasts: From ``read_forecasts``, or any ensemble that it would understand. It may have been
            calibrated or updated before: nothing is then applied twice.
        observations: From ``read_observations``, or a long or wide frame.
        trained: From ``train``. Without it the settings are cautious defaults.
        after: Use for each start only what was observed up to this lead, such as ``6h``. By default all.
        options: Settings of your own.
        allow_empty: If no observation can be used, return the forecast all the same, calibrated if trained.
        past: Earlier starts, raw or calibrated, whose errors are predictors. They are not returned.
        members: How many members a forecast that has only one gets. By default as in the training, or 21.
        at: A table of sites, with ``station``, ``lat``, ``lon`` and ``elevation``. The result is then at
            those. A site with the name of a trained station is that station.
        orography: The model's ground, if the forecasts do not hold it.
        exclude: Stations never to use: names, or a table of them.
        rejected: A ``.csv`` or ``.xlsx`` file to write, with each report that quality control left out.
        every: Return leads at this step, such as ``1h``.
        model_changed: The first start of each new version of the model. No start learns from the errors of
            an earlier version.
    """
    if isinstance(options, TableOptions):
        raise InputError("update takes UpdateOptions. Pass it read_observations(table, TableOptions(...))")
    if every is not None:
        step_of(every)  # which refuses a wrong one before any work
    if rejected is not None:
        check_output(Path(rejected), suffixes=TABLES)
    changes = change_times(model_changed)
    given = with_exclusions(as_table(observations), exclude)
    inputs = placed(forecasts, trained, given, at=at, orography=orography, past=past, past_days=PAST_DAYS)
    as_given = prepared(inputs.forecasts, trained, members)
    forecasts = as_step_means(as_given, _untrained(as_given, trained))
    table = inputs.table
    assert table is not None
    options = options or UpdateOptions()
    last_lead = last_lead_of(forecasts, after)

    variables = prepare_variables(forecasts, trained, options, table)
    rows = with_trained_periods(variable_rows(forecasts, table), forecasts, trained)
    gather_evidence(variables, forecasts, rows, last_lead, after, trained, with_past=past is not None)
    solutions = {name: solve_variable(each, variables, forecasts) for name, each in variables.items()}
    _report_observations(variables, forecasts, table, allow_empty, rejected)

    past = _past_to_use(inputs.past, forecasts, trained, variables)
    regressions = StationRegressions(variables, table, rows, trained, past, last_lead, changes)
    for name, variable in variables.items():
        if variable.calibrator is not None:
            mos = variable.calibrator
            warn_of_outdated_mos(name, mos.trained_until, mos.starts[-1], changes)
    corrections = {name: regressions.correction(name, set(solutions[name].by_start)) for name in variables}
    updated = _updated_forecasts(forecasts, variables, solutions, corrections, last_lead)
    updated = as_running_means(updated, as_given, moved=list(variables))
    if every is not None:
        updated = updated_at_every(updated, every, variables)
    return inputs.chosen(updated)


def _untrained(forecasts: xr.Dataset, trained: xr.Dataset | None) -> list[str]:
    """Return the variables for which nothing was trained."""
    known = set() if trained is None else {part.variable for part in stored_parts(trained)}
    return [str(name) for name in forecasts.data_vars if name not in known]


def _past_to_use(
    past: xr.Dataset | None,
    forecasts: xr.Dataset,
    trained: xr.Dataset | None,
    variables: Mapping[str, UpdatedVariable],
) -> xr.Dataset | None:
    """Return the past starts that a regression can learn from, prepared as the forecasts are, or None."""
    if past is None:
        return None
    if not any(variable.regression for variable in variables.values()):
        note("The past starts are not used, since no variable has a regression at sites.")
        return None
    return useful_past(with_periods(prepared_past(past, forecasts, trained), trained), forecasts)


def _report_observations(
    variables: Mapping[str, UpdatedVariable],
    forecasts: xr.Dataset,
    table: ObservationTable,
    allow_empty: bool,
    rejected: str | Path | None,
) -> None:
    """Tell what was used and dropped. To have used nothing is an error, unless that is allowed."""
    tallies = {name: each.matched.tally for name, each in variables.items() if each.matched}
    if rejected is not None:
        write_table(Path(rejected), rejected_reports(tallies))
    if allow_empty:
        report(tallies, forecasts, table, None)
    else:
        report(
            tallies,
            forecasts,
            table,
            advice=f" {Option('allow_empty', True)} gives the forecast all the same.",
        )


def _updated_forecasts(
    forecasts: xr.Dataset,
    variables: Mapping[str, UpdatedVariable],
    solutions: Mapping[str, VariableSolution],
    corrections: Mapping[str, SiteCorrection | None],
    last_lead: float,
) -> xr.Dataset:
    """Return the forecasts with their members calibrated and moved, and with that in their history."""
    changes: dict[str, Change] = {}
    records: dict[str, UpdateRecord] = {}
    for name, variable in variables.items():
        solution = solutions[name]
        correction = corrections[name]
        if solution.by_start or correction:
            changes[name] = variable.updater(solution.by_start, correction)
            predictors = correction.informants if correction else solution.predictors
            records[name] = UpdateRecord(last_lead, variable.sites_used, predictors)
        elif variable.calibrator:
            changes[name] = variable.calibrator

    # An update shares work among the leads, and a total adds them up, so their blocks hold every lead.
    with_all_leads = [name for name in changes if name in records or is_total(forecasts[name])]
    result = changed(forecasts, changes, "Updating", with_all_leads)
    for name, variable in variables.items():
        if variable.calibrator:
            mark_calibrated(result[name])
        if name in records:
            mark_updated(result[name], records[name])
    return in_order(result, forecasts, set(changes))
