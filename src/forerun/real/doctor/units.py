"""Reports or forecasts in another unit than the one that was read."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array, Indices, Mask
from forerun.options import Option
from forerun.real.doctor.evidence import (
    STANDARD_ERRORS,
    gain,
    is_clearly_better,
    log_size_ratio,
    rmse,
    squared_error,
    standard_error,
    unexplained,
    value_of,
)
from forerun.real.doctor.findings import Suspicion
from forerun.real.doctor.pairs import (
    FEWEST_TO_JUDGE,
    PairedSeries,
    Subset,
    odd_stretch,
    single_stations,
    spans,
)
from forerun.real.doctor.sample import VariableSample
from forerun.units.physical import conversion, convertible, known_unit

# Units that providers use, the commonest of each kind first. Of those that fit, the first is advised.
_UNITS = (
    *("degC", "K", "degF", "0.1 degC", "0.1 K", "0.1 degF", "0.01 degC", "0.01 K"),
    *("m/s", "knot", "km/h", "mph", "0.1 m/s", "0.1 knot", "cm/s"),
    *("mm", "0.1 mm", "inch", "0.01 inch", "cm", "m", "km", "ft", "mile"),
    *("hPa", "Pa", "0.1 hPa", "kPa", "inHg", "mmHg"),
    *("%", "1", "okta", "0.1"),
    *("m3 s-1", "ft3 s-1", "L s-1"),
    *("W m-2", "J cm-2 h-1", "kJ m-2 h-1", "MJ m-2 h-1", "J m-2 h-1"),
    *("J m-2", "J cm-2", "kJ m-2", "MJ m-2", "W h m-2"),
    *("s", "min", "h", "0.1 h"),
)
_MULTIPLES = (0.1, 10.0, 0.01, 100.0, 0.001, 1000.0)

# A sound forecast's mean size is within this factor of the reports'. An exposed airport has 1.5 times the
# wind of its grid box, and a speed in knots is 1.94 times that in m/s.
_SOUND_RATIO = 1.5
_SUSPECT_RATIO = 1.7
FAR_RATIO = 3.0
"""The ratio that is suspect where a forecast may well be off by 2: in rain, in a short sample of few sites,
at a single station among several, and in a forecast that is stronger than its sheltered stations."""
MANY_SITES = 50
"""So many sites make up for a short sample, where sizes are compared."""
# Another scale of temperature must take away this share of the squared error: it must halve the RMSE.
_LEAST_GAIN = 0.75
_LEAST_GAIN_OF_A_PART = 0.95
# A part may be in another unit only if the forecast follows it. Else the model is just wrong there.
_MOST_UNEXPLAINED_IN_A_PART = 0.8
# A pair is odd if it is so many ordinary errors apart.
_ODD_ERRORS = 2
_MOST_SINGLE_STATIONS = 5


@dataclass(frozen=True)
class _OtherUnit:
    """The reading of one side in another unit, which multiplies its values by a factor and adds an offset."""

    name: str
    of_forecast: bool
    factor: float
    offset: float

    def applied(self, pairs: PairedSeries) -> PairedSeries:
        if self.of_forecast:
            return PairedSeries(pairs.times, pairs.observed, self.factor * pairs.forecast + self.offset)
        return PairedSeries(pairs.times, self.factor * pairs.observed + self.offset, pairs.forecast)


def other_units(sample: VariableSample) -> list[Suspicion]:
    """Return a suspicion if another unit fits clearly better: for all reports, or for a part of them."""
    stated = sample.rows["units"].to_numpy()[sample.reports.row]
    suspicions = []
    for units in dict.fromkeys(stated):
        in_these_units = sample if (stated == units).all() else sample.only(stated == units)
        suspicions += _UnitCheck(in_these_units, units).suspicions()
    return suspicions


def has_other_size(sample: VariableSample, pairs: PairedSeries, least_ratio: float) -> bool:
    """Say whether reports are larger or smaller than their forecast by a factor, and by no chance."""
    if pairs.count < FEWEST_TO_JUDGE:
        return False
    if sample.quantity.kind == "rain" and pairs.is_short:  # one day's showers may be ten times off
        return False
    if sample.quantity.kind == "rain" or (pairs.is_short and pairs.site_count < MANY_SITES):
        least_ratio = FAR_RATIO
    distance = abs(value_of(log_size_ratio, pairs))
    if distance < np.log(least_ratio):
        return False
    least = distance - STANDARD_ERRORS * standard_error(log_size_ratio, pairs)
    return bool(least > np.log(_SOUND_RATIO))


def is_temperature(sample: VariableSample) -> bool:
    """Say whether a variable's zero depends on its unit, so that a ratio of sizes means nothing."""
    return known_unit(sample.units) in ("kelvin", "degC", "degF")


class _UnitCheck:
    """Tries other units on reports that all state the same, or none."""

    def __init__(self, sample: VariableSample, stated_units: str) -> None:
        self._sample = sample
        self._pairs = sample.pairs
        self._read_as = stated_units or sample.units or "1"
        self._is_temperature = is_temperature(sample)

    def suspicions(self) -> list[Suspicion]:
        pairs = self._pairs
        of_all = self._fitting(pairs, is_part=False)
        stations = single_stations(pairs, self._sample.reports.stations, self._odd_sites())
        in_a_part = self._in_a_part([*odd_stretch(pairs, self._is_odd()), *spans(pairs)], of_all)
        if not (in_a_part or of_all):
            in_a_part = self._in_a_part(list(stations), of_all)
        if in_a_part:
            return in_a_part
        return [self._suspicion(pairs, of_all, "")] if of_all else []

    def _in_a_part(self, parts: list[Subset], of_all: list[_OtherUnit]) -> list[Suspicion]:
        """Return the first part in another unit, unless the unit ``of_all`` suits each part and its rest."""
        pairs = self._pairs
        sides = (pairs.where(mask) for part in parts for mask in (part.mask, ~part.mask))
        if of_all and all(self._is_nearer(side, of_all[0]) for side in sides if not side.is_short):
            return []
        for part in parts:
            within = pairs.where(part.mask)
            fitting = [unit for unit in self._fitting(within, is_part=True) if not unit.of_forecast]
            if fitting and self._is_exception(within, rest=pairs.where(~part.mask)):
                return [self._suspicion(within, fitting, part.words)]
        return []

    def _is_odd(self) -> Mask:
        """Mark the pairs that are far apart. Single amounts of rain always may be."""
        pairs = self._pairs
        error = self._sample.quantity.error
        if not error or self._sample.quantity.kind == "rain":
            return np.zeros(pairs.observed.shape, bool)
        return np.asarray(np.abs(pairs.observed - pairs.forecast) > _ODD_ERRORS * error)

    def _is_exception(self, part: PairedSeries, *, rest: PairedSeries) -> bool:
        """Say whether the forecast follows a part, and has about the size of the rest."""
        follows = value_of(unexplained, part.anomalies()) < _MOST_UNEXPLAINED_IN_A_PART
        return follows and (
            self._is_temperature or abs(value_of(log_size_ratio, rest)) < np.log(_SUSPECT_RATIO)
        )

    def _odd_sites(self) -> Indices:
        """Return the sites that are furthest from their forecast."""
        pairs = self._pairs
        errors = np.nansum(np.abs(pairs.observed - pairs.forecast), axis=0)
        return np.argsort(-errors / np.maximum(pairs.present.sum(axis=0), 1))[:_MOST_SINGLE_STATIONS]

    def _fitting(self, pairs: PairedSeries, *, is_part: bool) -> list[_OtherUnit]:
        """Return the units that fit some pairs clearly better."""
        if self._is_temperature:
            return self._fitting_scales(pairs, _LEAST_GAIN_OF_A_PART if is_part else _LEAST_GAIN)
        if not has_other_size(self._sample, pairs, FAR_RATIO if is_part else _SUSPECT_RATIO):
            return []
        ratio = np.exp(value_of(log_size_ratio, pairs))
        is_far = max(ratio, 1 / ratio) > FAR_RATIO
        fitting = []
        for unit in self._other_units():
            new_ratio = ratio / unit.factor if unit.of_forecast else ratio * unit.factor
            if 1 / _SOUND_RATIO < new_ratio < _SOUND_RATIO and (is_far or ratio > 1 or not unit.of_forecast):
                fitting.append(unit)
        return [unit for unit in fitting if rmse(unit.applied(pairs)) < rmse(pairs)]

    def _fitting_scales(self, pairs: PairedSeries, least_gain: float) -> list[_OtherUnit]:
        """Return the scale of temperature that fits best, if that is clearly better and near the forecast."""
        ordinary = self._sample.quantity.error
        # No other scale could gain enough, if it leaves an ordinary error.
        if pairs.count < FEWEST_TO_JUDGE or (1 - least_gain) * rmse(pairs) ** 2 < ordinary**2:
            return []
        for of_forecast in (False, True):
            units = [unit for unit in self._other_units() if unit.of_forecast == of_forecast]
            units = [unit for unit in units if not _flattens(unit, pairs)]
            if not units:
                continue
            best = min(units, key=lambda unit: rmse(unit.applied(pairs)))
            other = best.applied(pairs)
            is_near = rmse(other) < 3 * ordinary or not ordinary
            if is_near and is_clearly_better(squared_error, pairs, other, least_gain=least_gain):
                return [best]
        return []

    def _is_nearer(self, pairs: PairedSeries, unit: _OtherUnit) -> bool:
        other = unit.applied(pairs)
        if self._is_temperature:
            return gain(squared_error, pairs, other) > 0
        return abs(value_of(log_size_ratio, other)) < abs(value_of(log_size_ratio, pairs))

    def _other_units(self) -> Iterator[_OtherUnit]:
        """Yield the reports in other usual units, then the forecast, and then the reports' multiples."""
        own = self._sample.units or "1"
        for name in _alike(self._read_as):
            factor, offset = (
                self._in_own_scale(name) if self._is_temperature else conversion(name, self._read_as)
            )
            yield _OtherUnit(name, False, factor, offset)
        for name in _alike(own):
            yield _OtherUnit(name, True, *conversion(name, own))
        for factor in () if self._is_temperature else _MULTIPLES:
            name = f"{factor:g}" if self._read_as == "1" else f"{factor:g} {self._read_as}"
            if convertible(name, self._read_as):
                yield _OtherUnit(name, False, factor, 0.0)

    def _in_own_scale(self, name: str) -> tuple[float, float]:
        """Return what takes temperatures y = a x + b, as the table's x were read, to c x + d."""
        a, b = conversion(self._read_as, self._sample.units)
        b += self._sample.reports.shift
        c, d = conversion(name, self._sample.units)
        return c / a, d - b * c / a

    def _suspicion(self, pairs: PairedSeries, fitting: list[_OtherUnit], part: str) -> Suspicion:
        name = self._sample.name
        best = fitting[0]
        rivals = [unit for unit in fitting if unit.of_forecast == best.of_forecast]
        by_factor = {round(np.log(unit.factor), 6): unit.name for unit in reversed(rivals)}
        also = [each for each in by_factor.values() if each != best.name]
        side = "the forecast is" if best.of_forecast else "the reports are"
        claim = f"{side} in '{best.name}'" + (f", or perhaps in '{also[-1]}'" if also else "")
        if best.of_forecast:
            remedy = "Correct the forecast's attribute 'units', or the table's values"
        elif part:
            remedy = "Convert those values, or give each row's unit in a column 'units'"
        elif not self._sample.units:
            remedy = f"The forecast states no units, so multiply the reports by {best.factor:g}"
        else:
            remedy = f"Give {Option('units', {self._sample.column: best.name})}"
            if not self._is_temperature:
                remedy += ". If the provider rules that out, the forecast's unit is wrong instead"
        other = best.applied(pairs)
        evidence = (
            f"In {pairs.count} pairs the reports are about {_size(pairs.observed, self._is_temperature):.4g} "
            f"and the forecast {_size(pairs.forecast, self._is_temperature):.4g}. "
            f"In that unit the RMSE would be {rmse(other):.3g}, not {rmse(pairs):.3g}"
        )
        return Suspicion("units", (name,), f"{part}, {claim}" if part else claim, evidence, remedy)


def _flattens(unit: _OtherUnit, pairs: PairedSeries) -> bool:
    """Say whether a unit leaves one side all but constant. Kelvins as hundredths of °C fit any cool day."""
    other = unit.applied(pairs)
    changed, kept = (other.forecast, other.observed) if unit.of_forecast else (other.observed, other.forecast)
    return bool(FAR_RATIO * np.nanstd(changed) < np.nanstd(kept))


def _alike(units: str) -> list[str]:
    """Return the usual units that convert to some given ones."""
    return [name for name in _UNITS if convertible(name, units)]


def _size(values: Array, signed: bool) -> float:
    return float(np.nanmean(values if signed else np.abs(values)))
