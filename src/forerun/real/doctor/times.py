"""Reports whose times are off: by an hour, a zone, a day, or a period that is stamped at its other end."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import ceil

import numpy as np

from forerun.options import Option
from forerun.real.doctor.evidence import (
    correlation,
    gain,
    is_clearly_better,
    on_common_cases,
    unexplained,
    value_of,
)
from forerun.real.doctor.findings import Rereading, Suspicion
from forerun.real.doctor.pairs import FEWEST_TO_JUDGE, PairedSeries, Subset, single_stations, spans
from forerun.real.doctor.sample import VariableSample
from forerun.real.matching.quality import without_contradictions
from forerun.real.matching.rejections import Tally
from forerun.units import DAY, HOUR, MINUTE, format_duration

# Shifts are in seconds. Time zones run from −12 to +14 h. A daily value may begin at any hour of its date.
_HOURS = (*range(1, 15), 18, 24, 30, 48)
# The least gain, by the longest shift to which it applies. A sound model's daily cycle may be an hour or two
# early, and an hour's mean lags by half an hour. But no model is half a day off throughout.
_LEAST_GAINS = {HOUR: 0.5, 6 * HOUR: 0.35, 2 * DAY: 0.15}
_LEAST_GAIN_OF_A_PART = 0.5
# In a short sample one front that came late may gain much, above all at a few sites.
_LEAST_GAIN_IF_SHORT = 0.5
_LEAST_GAIN_IF_SHORT_AND_FEW = 0.8
# Reports miss the forecasts' times if a shift pairs this many times as many, at so many times or more.
_MANY_MORE = 4
_FEWEST_TIMES = 3
# A shifted reading that explains less than a tenth of the variance is no better reading.
_MOST_UNEXPLAINED = 0.9
# Corrections, and the hour that a change of clocks repeats, make far fewer clashes than this share.
_MOST_CLASHES = 0.25
# Each shift costs a pass over the pairs, so only about so many are kept. Stations are judged singly if few.
_MOST_PAIRS = 5000
_MOST_SINGLE_STATIONS = 10

Shifted = Mapping[int, PairedSeries]
"""A variable's pairs, by the seconds that are added to the reports' times. Under 0 they are as read."""


def shifts_in_time(samples: Sequence[VariableSample], given: int) -> list[Rereading]:
    """Return the shifts that fit clearly better. The variables of one table mostly share theirs.

    ``given`` is the seconds by which the user has shifted the table already.
    """
    thinned = {each.name: _at_fewer_sites(each) for each in samples}
    shifted = {name: _shifted(each) for name, each in thinned.items()}
    found = {name: _best_shift(each) for name, each in shifted.items()}
    rereadings = []
    told: set[str] = set()
    for name, shift in found.items():
        if name in told:
            continue
        in_a_part = _shift_of_a_part(thinned[name], shifted[name], shift)
        if in_a_part is not None:
            rereadings.append(in_a_part)
        elif shift:
            sharing = [other for other in shifted if other not in told and _gains(shifted[other], shift)]
            rereadings.append(
                _rereading({other: shifted[other] for other in sharing}, name, len(shifted), given)
            )
            told.update(sharing)
    return rereadings


def _at_fewer_sites(sample: VariableSample) -> VariableSample:
    time_count, site_count = sample.pairs.observed.shape
    stride = ceil(site_count / max(_MOST_PAIRS // time_count, _MOST_SINGLE_STATIONS))
    return sample.at(np.arange(site_count) % stride == 0)


def _shifted(sample: VariableSample) -> Shifted:
    """Return the pairs under each shift that gives enough of them.

    Only forecasts for the table's own period count. Else yesterday's reports would look like today's.
    """
    times = sample.reports.times
    valid = sample.pairs.times
    in_period = ((valid >= times[0]) & (valid <= times[-1]))[:, None]
    found = {}
    for shift in _candidates(sample):
        pairs = sample.shifted_pairs(np.timedelta64(shift, "s")).where(in_period)
        if shift == 0 or pairs.count >= FEWEST_TO_JUDGE:
            found[shift] = pairs.evened() if sample.quantity.kind == "rain" else pairs
    return found


def _candidates(sample: VariableSample) -> list[int]:
    """Return the shifts to try, the shortest first. Zones such as India's put reports on the half hour."""
    lengths = {HOUR * hours for hours in _HOURS}
    minutes = sample.reports.times.astype("datetime64[m]").astype(np.int64) % 60
    if np.mean(minutes == 30) > 0.75:
        lengths |= {HOUR * hours + 30 * MINUTE for hours in range(1, 11)}
    return [0, *(sign * length for length in sorted(lengths) for sign in (-1, 1))]


def _compared(shifted: Shifted, shift: int) -> tuple[PairedSeries, PairedSeries]:
    """Return the anomalies as they are read and under a shift."""
    as_read, other = on_common_cases(shifted[0], shifted[shift])
    return as_read.anomalies(), other.anomalies()


def _misses_the_times(shifted: Shifted, shift: int) -> bool:
    """Say whether the reports fall on the forecasts' times only after a shift."""
    other = shifted[shift]
    paired_times = other.present.any(axis=1).sum()
    return bool(other.count > _MANY_MORE * shifted[0].count and paired_times >= _FEWEST_TIMES)


def _fullest(shifted: Shifted) -> list[int]:
    """Return the shifts that pair at least half as many reports as any does. A few may fit by chance."""
    most = max(pairs.count for pairs in shifted.values())
    return [shift for shift, pairs in shifted.items() if 2 * pairs.count >= most and pairs.count]


def _misfit(pairs: PairedSeries) -> float:
    return value_of(unexplained, pairs.anomalies())


def _best_shift(shifted: Shifted, least_gain: float = 0.0) -> int:
    """Return the shift that fits best, if it fits clearly better than none, and otherwise 0."""
    best = min(_fullest(shifted), key=lambda shift: _misfit(shifted[shift]), default=0)
    if best == 0 or _misfit(shifted[best]) > _MOST_UNEXPLAINED:
        return 0
    if _misses_the_times(shifted, best):
        return best
    as_read, other = _compared(shifted, best)
    by_length = next(least for longest, least in _LEAST_GAINS.items() if abs(best) <= longest)
    least_gain = max(least_gain, by_length)
    if as_read.is_short:
        has_few_sites = as_read.site_count <= _MOST_SINGLE_STATIONS
        least_gain = _LEAST_GAIN_IF_SHORT_AND_FEW if has_few_sites else _LEAST_GAIN_IF_SHORT
    return best if is_clearly_better(unexplained, as_read, other, least_gain=least_gain) else 0


def _gains(shifted: Shifted, shift: int) -> bool:
    """Say whether a shift does a variable any good."""
    if shift not in shifted:
        return False
    return _misses_the_times(shifted, shift) or gain(unexplained, *_compared(shifted, shift)) > 0


def _shift_of_a_part(sample: VariableSample, shifted: Shifted, shift_of_all: int) -> Rereading | None:
    """Return a shift of one span of time or one station, if another is better off without it."""
    # The parts cover whatever has a pair under some shift.
    paired = np.any([pairs.present for pairs in shifted.values()], axis=0)
    marks = np.where(paired, 0.0, np.nan)
    extent = PairedSeries(shifted[0].times, marks, marks)
    names = sample.reports.stations
    few = np.arange(len(names) if len(names) <= _MOST_SINGLE_STATIONS else 0)
    for parts in (spans(extent), single_stations(extent, names, few)):
        by_part = [(part, _within(shifted, part)) for part in parts]
        if shift_of_all and all(_gains(each, shift_of_all) or not each[0].count for _, each in by_part):
            continue
        for part, each in by_part:
            shift = _best_shift(each, _LEAST_GAIN_OF_A_PART)
            if shift:
                suspicion = Suspicion(
                    kind="time",
                    variables=(sample.name,),
                    claim=f"{part.words}, {_claim(shift)}",
                    evidence=_evidence(sample.name, each, shift),
                    remedy="Correct those times in the table, or give each its zone, as in 12:00+02:00",
                )
                return Rereading(suspicion, _misfit(each[shift]))
    return None


def _within(shifted: Shifted, part: Subset) -> Shifted:
    return {shift: pairs.where(part.mask) for shift, pairs in shifted.items()}


def _rereading(sharing: Mapping[str, Shifted], clearest: str, variable_count: int, given: int) -> Rereading:
    """Return the shift that serves some variables best together."""
    common = [
        shift for shift in _fullest(sharing[clearest]) if all(shift in each for each in sharing.values())
    ]
    misfits = {
        shift: np.exp(np.mean([np.log(_misfit(each[shift])) for each in sharing.values()]))
        for shift in common
        if shift
    }
    shift = min(misfits, key=lambda each: misfits[each])
    total = given + shift
    remedy = f"Give {Option('shift', _duration(total))}" if total else f"Leave {Option('shift')} out"
    if 0 < abs(total) <= 14 * HOUR:
        remedy += f". If they are local times, give {Option('timezone', 'ZONE')} instead"
    if abs(shift) <= 2 * HOUR and not _misses_the_times(sharing[clearest], shift):
        remedy += ". A model's daily cycle can be this far off too, so check the provider's clock first"
    if len(sharing) < variable_count:
        remedy += ". The table's other variables do not gain by it, so give these a table of their own"
    suspicion = Suspicion(
        kind="time",
        variables=tuple(sharing),
        claim=_claim(shift),
        evidence=_evidence(clearest, sharing[clearest], shift),
        remedy=remedy,
    )
    return Rereading(suspicion, _misfit(sharing[clearest][shift]))


def _duration(shift: int) -> str:
    return f"-{format_duration(-shift)}" if shift < 0 else format_duration(shift)


def _claim(shift: int) -> str:
    direction = "late" if shift < 0 else "early"
    return f"the reports' times are about {abs(shift) / HOUR:g} h too {direction}"


def _evidence(name: str, shifted: Shifted, shift: int) -> str:
    other = shifted[shift]
    if _misses_the_times(shifted, shift):
        return (
            f"{shifted[0].count} reports of {name} fall on the forecasts' times as they are read, and "
            f"{other.count} once moved, with a correlation of {value_of(correlation, other.anomalies()):.2f}"
        )
    before, after = (value_of(correlation, each) for each in _compared(shifted, shift))
    return (
        f"Moving them raises the correlation of {name} with its forecast from {before:.2f} to {after:.2f}, "
        f"in {other.count} pairs"
    )


def clashing_times(sample: VariableSample) -> list[Suspicion]:
    """Return a suspicion if many reports share their station and time with one of another value."""
    reports = replace(sample.reports, tally=Tally())
    share = 1 - len(without_contradictions(reports).values) / len(reports.values)
    if len(reports.values) < FEWEST_TO_JUDGE or share < _MOST_CLASHES:
        return []
    suspicion = Suspicion(
        kind="time",
        variables=(sample.name,),
        claim="the times or the stations do not tell the reports apart",
        evidence=f"{share:.0%} of them share both with a report of another value, and would be dropped",
        remedy="Check for a clock of 12 hours, and for a column of the hour, the station or the height that "
        f"{Option('columns')} should name",
    )
    return [suspicion]
