"""Forecasts and reports that do not fit each other, for no reason that another check knows."""

import numpy as np

from forerun.options import Option
from forerun.real.doctor.evidence import (
    STANDARD_ERRORS,
    correlation,
    log_size_ratio,
    standard_error,
    value_of,
)
from forerun.real.doctor.findings import Suspicion
from forerun.real.doctor.pairs import FEWEST_TO_JUDGE, PairedSeries, single_stations
from forerun.real.doctor.sample import VariableSample
from forerun.real.doctor.units import FAR_RATIO, MANY_SITES, has_other_size, is_temperature
from forerun.real.forecast.blocks import lead_hours

# A mean error of so many ordinary errors is far off: 8 K, or 8 hPa.
_FAR_BIAS = 4
# A forecast of the first days, by hours of lead, has a correlation above this.
_FIRST_DAYS = 96
_LEAST_CORRELATION = 0.3
# In a larger network some station is always far off, and ``forerun stations`` judges them.
_MOST_SINGLE_STATIONS = 10


def misfits(sample: VariableSample) -> list[Suspicion]:
    """Return a suspicion if the forecast is far off throughout, or does not follow the reports at all."""
    pairs = sample.pairs
    if pairs.count < FEWEST_TO_JUDGE or (pairs.is_short and pairs.site_count < MANY_SITES):
        return []
    suspicions = _far_off(sample, pairs, "") or _unrelated(sample, pairs)
    if suspicions or pairs.site_count > _MOST_SINGLE_STATIONS:
        return suspicions
    names = sample.reports.stations
    for part in single_stations(pairs, names, among=np.arange(len(names))):
        suspicions += _far_off(sample, pairs.where(part.mask), f"{part.words}, ")
    return suspicions


def _far_off(sample: VariableSample, pairs: PairedSeries, where: str) -> list[Suspicion]:
    error = sample.quantity.error
    bias = float(np.nanmedian(pairs.observed - pairs.forecast))
    if error and abs(bias) > _FAR_BIAS * error:
        evidence = f"They are typically {abs(bias):.3g} {sample.units} {'above' if bias > 0 else 'below'} it"
    elif not is_temperature(sample) and has_other_size(sample, pairs, FAR_RATIO):
        evidence = f"They are {np.exp(value_of(log_size_ratio, pairs)):.2g} times as large"
    else:
        return []
    remedy = "Check that both are the same quantity, at the same height"
    if sample.over_periods:
        remedy = f"Check what period a report covers, which {Option('periods')} sets"
    suspicion = Suspicion(
        kind="misfit",
        variables=(sample.name,),
        claim=f"{where}the reports are far from the forecast, and no known unit explains it",
        evidence=f"{evidence}, in {pairs.count} pairs",
        remedy=f"{remedy}. If the model is simply that far off, MOS corrects it",
    )
    return [suspicion]


def _unrelated(sample: VariableSample, pairs: PairedSeries) -> list[Suspicion]:
    """Judge by the changes from day to day if there are enough, since any year has the same seasons."""
    if lead_hours(sample.array)[0] > _FIRST_DAYS:
        return []
    changes = pairs.daily_changes()
    by_changes = not changes.is_short and 2 * changes.count > pairs.count
    anomalies = (changes if by_changes else pairs).anomalies()
    if not (np.nansum(anomalies.forecast**2) and np.nansum(anomalies.observed**2)):
        return []
    found = value_of(correlation, anomalies)
    margin = STANDARD_ERRORS * standard_error(correlation, anomalies)
    if found + margin > _LEAST_CORRELATION:
        return []
    what = "changes from day to day" if by_changes else "departures from each site's mean"
    evidence = f"Their {what} have a correlation of {found:.2f}, in {anomalies.count} pairs"
    if found + margin < -_LEAST_CORRELATION:
        claim = "the reports have the opposite sign, or count from the other end"
        remedy = "Check what the column holds"
    else:
        claim = "the reports do not follow the forecast"
        remedy = f"Check the stations, the column and the dates, whose form {Option('time_format')} sets"
    return [Suspicion("misfit", (sample.name,), claim, evidence, remedy)]
