"""Run the checks on a forecast and its observations."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from forerun.errors import InputError, some_of
from forerun.formats.forecasts import as_forecasts
from forerun.formats.observations import Observations, as_table
from forerun.formats.tables.table import ObservationTable
from forerun.progress import quietly, warn
from forerun.real.doctor.agreement import misfits
from forerun.real.doctor.columns import other_variables
from forerun.real.doctor.findings import Diagnosis, Rereading, Suspicion
from forerun.real.doctor.markers import without_markers
from forerun.real.doctor.pairs import FEWEST_DAYS, FEWEST_TO_JUDGE
from forerun.real.doctor.positions import other_positions
from forerun.real.doctor.sample import VariableSample, sample_of
from forerun.real.doctor.stations import mixed_up_stations
from forerun.real.doctor.times import clashing_times, shifts_in_time
from forerun.real.doctor.totals import running_totals
from forerun.real.doctor.units import other_units
from forerun.real.doctor.winds import turned_winds
from forerun.real.forecast.orography import Orography, with_ground
from forerun.real.forecast.periods import with_periods
from forerun.real.forecast.places import Places
from forerun.real.matching.columns import variable_rows
from forerun.real.matching.exclusions import Exclusions, station_labels, with_exclusions
from forerun.real.matching.pairs import valid_times


def doctor(
    forecasts: xr.Dataset | xr.DataArray,
    observations: Observations,
    *,
    orography: Orography | None = None,
    exclude: Exclusions = None,
) -> Diagnosis:
    """Return the ways in which forecasts and observations may have been misread. Nothing is changed.

    Args:
        forecasts: An archive. The longer it is, the more can be told.
        observations: From ``read_observations``, or a long or wide frame.
        orography: The model's ground, if the forecasts do not hold it.
        exclude: Stations to leave out: names, or a table of them.
    """
    archive = with_ground(with_periods(as_forecasts(forecasts)), orography)
    table = with_exclusions(as_table(observations), exclude)
    rows_of_variable = variable_rows(archive, table)
    with quietly():
        samples = _samples(archive, rows_of_variable)
        suspicions = _suspicions(samples, archive, table.reading.shift)
    pairs = {each.name: each.pairs.count for each in samples}
    if not suspicions and not any(pairs.values()):
        suspicions = [_no_pairs(archive, table, samples)]
    return Diagnosis(suspicions, pairs, [*_without_forecast(samples), *_unjudged(samples)])


def warn_of_misreadings(forecasts: xr.Dataset, table: ObservationTable) -> None:
    """Warn of what ``doctor`` suspects, for a caller that is about to match the two.

    The caller meets any input that cannot be matched, and tells of it. So no error is raised here.
    """
    try:
        with quietly():
            samples = _samples(forecasts, variable_rows(forecasts, table))
            suspicions = _suspicions(samples, forecasts, table.reading.shift)
    except InputError:
        return
    for suspicion in suspicions:
        warn(f"{table.source} may be misread. {suspicion}")


def _samples(forecasts: xr.Dataset, rows_of_variable: Mapping[str, ObservationTable]) -> list[VariableSample]:
    """Return each observed variable's sample. They share the places, so that a grid is indexed only once."""
    places = Places.of(forecasts)
    samples = []
    for name, table in rows_of_variable.items():
        array, rows = sample_of(forecasts[name], table)
        samples.append(VariableSample.of(array, places, rows))
    return samples


def _suspicions(samples: Sequence[VariableSample], forecasts: xr.Dataset, shift: int) -> list[Suspicion]:
    """Return what the checks find, in a table whose times the user has moved by ``shift`` seconds."""
    first_found = []
    located = []
    rereadings = []
    for sample in samples:
        if not len(sample.reports.values):
            rereadings += other_positions(sample)
            continue
        # These faults would upset every other check.
        upsetting = clashing_times(sample) or running_totals(sample)
        if upsetting:
            first_found += upsetting
            continue
        sample, markers = without_markers(sample)
        first_found += markers
        located.append(sample)
        rereadings += other_positions(sample)
        rereadings += other_variables(sample, forecasts)
        rereadings += mixed_up_stations(sample)
    rereadings += shifts_in_time(located, shift)
    rereadings += turned_winds(located)

    suspicions = _best_for_each_variable(rereadings)
    kind_of = {name: suspicion.kind for suspicion in suspicions for name in suspicion.variables}
    for sample in located:
        # A shift or a turn leaves the values' size as it is, so the units can be judged all the same.
        if kind_of.get(sample.name) in ("time", "wind"):
            suspicions += other_units(sample)
        elif sample.name not in kind_of:
            suspicions += other_units(sample) or misfits(sample)
    return _merged([*first_found, *suspicions])


def _best_for_each_variable(rereadings: Sequence[Rereading]) -> list[Suspicion]:
    chosen = []
    explained: set[str] = set()
    for rereading in sorted(rereadings, key=lambda each: each.unexplained):
        if explained.isdisjoint(rereading.suspicion.variables):
            chosen.append(rereading.suspicion)
            explained.update(rereading.suspicion.variables)
    return chosen


def _merged(suspicions: Sequence[Suspicion]) -> list[Suspicion]:
    """Join the suspicions that have one claim and one remedy. The first's evidence stands."""
    merged: dict[tuple[str, str], Suspicion] = {}
    for suspicion in suspicions:
        key = (suspicion.claim, suspicion.remedy)
        if key in merged:
            merged[key] = replace(merged[key], variables=(*merged[key].variables, *suspicion.variables))
        else:
            merged[key] = suspicion
    return list(merged.values())


def _no_pairs(forecasts: xr.Dataset, table: ObservationTable, samples: Sequence[VariableSample]) -> Suspicion:
    array, *_ = forecasts.data_vars.values()
    return Suspicion(
        kind="misfit",
        variables=tuple(each.name for each in samples) or tuple(map(str, forecasts.data_vars)),
        claim="no report is at a time and a place of the forecasts",
        evidence=f"The forecasts are valid {_period(valid_times(array))}, "
        f"and the table's reports are {_period(table.rows['time'].to_numpy())}",
        remedy="'forerun inspect FILE' shows the times and places that were read",
    )


def _period(times: np.ndarray) -> str:
    if not times.size:
        return "none"
    return f"from {times.min().astype('datetime64[m]')} to {times.max().astype('datetime64[m]')}"


def _without_forecast(samples: Sequence[VariableSample]) -> Iterator[str]:
    """Yield a sentence that names the stations which are at no place of the forecasts, if there are any."""
    lost: set[str] = set()
    located: set[str] = set()
    for sample in samples:
        labels = station_labels(sample.rows)
        lost.update(labels)
        located.update(labels[sample.reports.row])
    if located and lost - located:
        names = some_of(sorted(lost - located))
        yield f"These stations have no forecast, so check their names and positions: {names}."


def _unjudged(samples: Sequence[VariableSample]) -> Iterator[str]:
    """Yield a sentence for each variable that has too few pairs for some of the checks."""
    for sample in samples:
        pairs = sample.pairs
        if pairs.count < FEWEST_TO_JUDGE:
            yield f"{sample.name}: too few pairs to judge: {pairs.count} of the {FEWEST_TO_JUDGE} needed."
        elif pairs.is_short:
            yield (
                f"{sample.name}: the pairs are of fewer than {FEWEST_DAYS} days, so only a gross "
                "misreading would show."
            )
