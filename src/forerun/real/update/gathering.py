"""Make a forecast's variables ready for an update, and gather the evidence of each."""

from collections.abc import Mapping
from dataclasses import replace

import xarray as xr

from forerun.arrays import Array
from forerun.errors import InputError, suggest
from forerun.formats.tables.table import ObservationTable
from forerun.options import Option
from forerun.preemptive.blended.past_errors import lead_step
from forerun.progress import warn
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.periods import hours_past_lead
from forerun.real.matching.rows import match
from forerun.real.mos.bounds import bounds_of
from forerun.real.mos.calibrator import Calibrator
from forerun.real.mos.other_places import lasting_variances
from forerun.real.mos.own_part import with_own_parts
from forerun.real.mos.trained_ground import as_trained_places
from forerun.real.stored import check_trained
from forerun.real.update.evidence import within_leads
from forerun.real.update.options import UpdateOptions
from forerun.real.update.stored import unpack_trained_update
from forerun.real.update.variable import UpdatedVariable
from forerun.units import HOUR, parse_duration

_BEFORE_THE_START = "before the first start"


def last_lead_of(forecasts: xr.Dataset, after: str | None) -> float:
    """Return the lead in hours up to which observations are used."""
    hours = lead_hours(forecasts)
    if after is None:
        return float(hours[-1])
    asked = parse_duration(after) / HOUR
    if asked < hours[0]:
        raise InputError(
            Option("after", after),
            f" is before the first lead, {hours[0]:g}h, so no observation can be used: give a later one",
        )
    return float(min(asked, hours[-1]))


def _check_names(forecasts: xr.Dataset, trained: xr.Dataset | None, options: UpdateOptions) -> None:
    """Refuse options or a training that are for other variables than the forecast's."""
    names = [str(name) for name in forecasts.data_vars]
    unknown = sorted(set(options.observation_error) - set(names))
    if unknown:
        raise InputError(f"an observation error is given for '{unknown[0]}'. {suggest(unknown[0], names)}")
    if trained is not None:
        check_trained(trained, forecasts)


def prepare_variables(
    forecasts: xr.Dataset, trained: xr.Dataset | None, options: UpdateOptions, table: ObservationTable
) -> dict[str, UpdatedVariable]:
    """Return each variable by its name, with the MOS and the update that were trained for it."""
    _check_names(forecasts, trained, options)
    places = as_trained_places(forecasts, trained)
    variables = {}
    for name, array in forecasts.data_vars.items():
        calibrator = Calibrator.of(array, places, trained, forecasts)
        trained_update = unpack_trained_update(trained, array)
        if trained_update is not None:
            _check_leads(array, trained_update.update.past.hours)
        bounds = bounds_of(array, places, trained, table)
        if calibrator is not None:
            calibrator = calibrator.within(array, places, table)
        lasting = lasting_variances(array, places, trained)
        variables[str(name)] = UpdatedVariable(
            array, places, calibrator, trained_update, options, bounds, lasting
        )
    return variables


def _check_leads(array: xr.DataArray, trained_hours: Array) -> None:
    """Warn of leads that are much closer than the trained ones, between which no error was learned."""
    step = lead_step(lead_hours(array))
    trained_step = lead_step(trained_hours)
    if array.sizes["lead"] > 1 and 2 * step <= trained_step and len(trained_hours) > 1:
        warn(
            f"{array.name} has leads {step:g}h apart, and its update was trained on steps of "
            f"{trained_step:g}h. It may then do harm: update the forecast on the trained leads, with "
            f"{Option('every', f'{step:g}h')}, or train on these."
        )


def gather_evidence(
    variables: Mapping[str, UpdatedVariable],
    forecasts: xr.Dataset,
    rows: Mapping[str, ObservationTable],
    last_lead: float,
    after: str | None,
    trained: xr.Dataset | None,
    *,
    with_past: bool,
) -> None:
    """Match the table's rows to the variables, and give each the evidence that passes quality control."""
    first_start = forecasts["init"].to_numpy()[0]
    for name, variable in variables.items():
        if name not in rows:
            continue
        array = variable.array
        own_last_lead = last_lead
        if after is not None and hours_past_lead(array):  # A period must have ended by the cut-off.
            own_last_lead = min(last_lead, parse_duration(after) / HOUR - hours_past_lead(array))
        limits = {
            "outside the forecast's leads": within_leads(array, variable.hours[-1]),
            f"later than the cut-off at {after}": within_leads(array, own_last_lead),
        }
        if with_past:
            limits = {_BEFORE_THE_START: lambda times: times >= first_start, **limits}
        matched = match(array, variable.places, rows[name], limits)
        # Those verify the past starts, and so are not dropped.
        del matched.tally.dropped[_BEFORE_THE_START]
        sites = with_own_parts(matched.sites, variable.places, {name: array}, trained)
        variable.gather(replace(matched, sites=sites), own_last_lead)
