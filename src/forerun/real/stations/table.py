"""The table of a network's stations, with each one's health and worth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array
from forerun.covariance.moments import moments
from forerun.errors import InputError
from forerun.formats.forecasts import as_forecasts
from forerun.formats.observations import Observations, as_table
from forerun.formats.tables.elevations import with_elevations
from forerun.formats.tables.table import ObservationTable
from forerun.progress import note, quietly, warn
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.history import is_updated
from forerun.real.forecast.orography import Orography
from forerun.real.forecast.places import Places
from forerun.real.matching.archive import Paired, pair
from forerun.real.matching.columns import variable_rows
from forerun.real.matching.exclusions import Exclusions, station_labels, with_exclusions
from forerun.real.matching.pairs import NOT_AT_A_LEAD, near_a_lead, paired_rows
from forerun.real.matching.rows import match, report
from forerun.real.mos.at_table import placed
from forerun.real.mos.network import reporting_stations, trained_stations, with_one_place_a_station
from forerun.real.mos.prepared import prepared
from forerun.real.stations.health import health_table
from forerun.real.stations.worth import SCORED_HOURS, worth_table
from forerun.real.update.evidence import within_leads
from forerun.real.update.gathering import gather_evidence, last_lead_of, prepare_variables
from forerun.real.update.options import UpdateOptions
from forerun.real.update.variable import UpdatedVariable
from forerun.real.verify.site_names import station_names

COLUMNS = [
    *("station", "variable", "status", "worth", "worth_error", "worth_here", "worth_elsewhere"),
    *("rmse", "rmse_without", "bias", "units", "reports", "rejected"),
    *("first_rejected", "last_rejected", "last_report", "lat", "lon", "elevation"),
]
# In hours. It is the usual age of the newest run.
_USUAL_CUT_OFF = 6.0


def stations(
    forecasts: xr.Dataset | xr.DataArray,
    observations: Observations,
    *,
    trained: xr.Dataset | None = None,
    after: str | None = None,
    orography: Orography | None = None,
    exclude: Exclusions = None,
) -> pd.DataFrame:
    """Return a row for each station and variable, with its ``status`` and its ``worth``. The best come first.

    The status is ``good``, ``silent`` or the name of a fault. The worth is the percent by which the updated
    forecast's RMSE, over all stations and the next hours, grows without the station's reports.

    Args:
        forecasts: Some weeks of starts, raw or calibrated, on a grid or at stations.
        observations: Their reports.
        trained: From ``train``. Without it the worth is that in the untrained update.
        after: The lead up to which each start is updated. By default 6 h, or the nearest that can be scored.
        orography: The model's ground, if the forecasts do not hold it.
        exclude: Stations never to use: names, or a table of them.
    """
    forecasts = as_forecasts(forecasts)
    updated = [name for name, array in forecasts.data_vars.items() if is_updated(array)]
    if updated:
        raise InputError(
            f"{updated[0]} is updated already, and has the reports in it: give the raw forecasts"
        )
    table = with_elevations(with_exclusions(as_table(observations), exclude))
    at = None
    if Places.of(forecasts).is_grid:
        table = with_one_place_a_station(table, trained_stations(trained))
        at = reporting_stations(table.rows)
        with quietly():
            Places.of(forecasts).locate(at)  # which refuses a table without positions
    inputs = placed(forecasts, trained, table, at=at, orography=orography, past=None, past_days=0)
    forecasts = prepared(inputs.forecasts, trained)
    assert inputs.table is not None
    rows = variable_rows(forecasts, inputs.table)

    # Every report is checked once with all that followed it, and the update then sees those of its cut-off.
    checked = _gathered(forecasts, trained, inputs.table, rows, lead_hours(forecasts)[-1])
    report(
        {name: each.matched.tally for name, each in checked.items() if each.matched}, forecasts, inputs.table
    )
    cut_off = _cut_off(forecasts, after)
    with quietly():
        updating = _gathered(forecasts, trained, inputs.table, rows, cut_off)
    note(
        f"A station's worth is that of its reports up to {cut_off:g}h, for the {SCORED_HOURS:g}h that follow."
    )
    parts = [_of_variable(forecasts, checked[name], updating[name], rows[name], cut_off) for name in rows]
    joined = pd.concat(parts).reindex(columns=COLUMNS)
    return joined.sort_values(
        ["variable", "worth", "station"], ascending=[True, False, True], ignore_index=True
    )


def _cut_off(forecasts: xr.Dataset, after: str | None) -> float:
    """Return the cut-off in hours. By default it is no earlier than the first lead, and leaves the last."""
    if after is not None:
        return last_lead_of(forecasts, after)
    hours = lead_hours(forecasts)
    return float(np.clip(_USUAL_CUT_OFF, hours[0], hours[:-1].max(initial=hours[0])))


def _gathered(
    forecasts: xr.Dataset,
    trained: xr.Dataset | None,
    table: ObservationTable,
    rows: dict[str, ObservationTable],
    last_lead: float,
) -> dict[str, UpdatedVariable]:
    variables = prepare_variables(forecasts, trained, UpdateOptions(), table)
    gather_evidence(variables, forecasts, rows, last_lead, f"{last_lead:g}h", trained, with_past=False)
    return variables


def _of_variable(
    forecasts: xr.Dataset,
    checked: UpdatedVariable,
    updating: UpdatedVariable,
    table: ObservationTable,
    cut_off: float,
) -> pd.DataFrame:
    """Return one variable's rows of the table."""
    assert checked.matched is not None
    array = checked.array
    places = checked.places
    rows = table.rows[table.rows["value"].notna()]
    rows = rows[within_leads(array, checked.hours[-1])(rows["time"].to_numpy().astype("datetime64[ns]"))]
    with quietly():
        sites, site_of_row = places.locate(rows)
        at_leads = match(array, places, table, {NOT_AT_A_LEAD: near_a_lead(array)}, purpose="train")
    reports = pd.DataFrame({"time": rows["time"].to_numpy(), "label": station_labels(rows)})
    reports = reports.assign(station=np.append(sites.numbers, -1)[site_of_row])[site_of_row >= 0]
    if reports.empty:
        return pd.DataFrame(columns=COLUMNS)
    place_of_label = reports.drop_duplicates("label").set_index("label")["station"]
    pairs = pair(forecasts, checked.name, places, table, at_leads) if len(at_leads.values) else None

    rejections = pd.concat([checked.matched.tally.rejections(), at_leads.tally.rejections()])
    rejections = rejections.assign(station=rejections["station"].map(place_of_label)).dropna(subset="station")
    result = health_table(reports, rejections.astype({"station": int}))
    if pairs is not None:
        pairs = _without_rejected(pairs, rejections)
        members = _after_mos(updating, pairs)
        result = result.join(worth_table(updating, pairs, members, cut_off))
        result = result.join(_biases(pairs, members))
    if "worth" in result:
        # A station of which every report was rejected has moved nothing.
        result.loc[result["rejected"] == result["reports"], ["worth", "worth_here", "worth_elsewhere"]] = 0.0
    else:
        warn(f"{checked.name} has no worth, since no start has reports both up to {cut_off:g}h and after it.")

    numbers = result.index.to_numpy()
    elevations = np.full(len(places.stations), np.nan)
    elevations[sites.numbers] = np.nan if sites.elevations is None else sites.elevations
    names = np.array(station_names(array), object)[numbers]
    labels = reports.drop_duplicates("station").set_index("station")["label"][numbers].to_numpy()
    return result.assign(
        station=np.where(labels != "", labels, names),
        variable=checked.name,
        units=array.attrs.get("units", ""),
        lat=places.positions[numbers, 0],
        lon=places.positions[numbers, 1],
        elevation=elevations[numbers],
    )


def _without_rejected(pairs: Paired, rejections: pd.DataFrame) -> Paired:
    """Return an archive that is verified by none of some reports, whose ``station`` is a place's number."""
    matched = pairs.matched
    reports = pd.MultiIndex.from_arrays([matched.times, matched.sites.numbers[matched.site]])
    is_rejected = reports.isin(pd.MultiIndex.from_frame(rejections[["time", "station"]]))
    rows, times = paired_rows(pairs.array, matched)
    return replace(
        pairs, observed=np.where(np.append(is_rejected, False)[rows[times]], np.nan, pairs.observed)
    )


def _after_mos(variable: UpdatedVariable, pairs: Paired) -> Array:
    """Return an archive's ``(start, lead, member, site)`` members after the variable's MOS, if it has any."""
    if variable.calibrator is None:
        return pairs.members
    calibrator = replace(
        variable.calibrator,
        starts=pairs.array["init"].to_numpy(),
        predictors=variable.calibrator.predictors.taken_from(pairs.forecasts),
    )
    return calibrator.as_trained(
        pairs.members, pairs.matched.sites.numbers, slice(None), slice(None), pairs.matched
    )


def _biases(pairs: Paired, members: Array) -> pd.Series:
    """Return the mean of the forecast less the report, by the stations' numbers."""
    errors = np.ma.masked_invalid(moments(members)[0] - pairs.observed)
    return pd.Series(errors.mean(axis=(0, 1)).filled(np.nan), pairs.matched.sites.numbers, name="bias")
