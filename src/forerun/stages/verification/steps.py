"""Each method's statistics against the truth, a block at a time."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import reduce

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.engine.jobs import Content, Job, Reads
from forerun.engine.registry import register
from forerun.engine.settings import Duration
from forerun.stages.nature.steps import ModelStep
from forerun.stages.verification.settings import Method, VerificationSettings
from forerun.store.archive import Archive
from forerun.store.blocks import Days, Series
from forerun.store.layout import estimates, to_leads, to_seconds, to_times
from forerun.units import DAY, day_of

_BATCH_VALUES = 2**23


@register
class Verify(ModelStep):
    """The cases after the burn-in, in groups ``METHOD/VARIABLE``. Times count from the newest observation."""

    scored: list[Method]
    longest_lead: int
    interval: Duration
    verification: VerificationSettings
    seed: int

    def reads(self, days: Days) -> Reads:
        roles = [
            "cycle",
            *(each.source for each in self.scored),
            *["climatology"] * self.verification.correlates,
        ]
        return {**dict.fromkeys(roles), "nature_run": (1, days.last + day_of(self.longest_lead))}

    def run(self, job: Job) -> Content:
        space, correlates = self.space, self.verification.correlates
        climate = self.sample(job, "climatology").mean(axis=0, dtype=np.float64) if correlates else None
        scorer, cycle = self.verification.scorer(self.model, climate), job.read("cycle")
        assert isinstance(cycle.source, Series)
        parts: dict[str, dict[int, list[xr.Dataset]]] = defaultdict(lambda: defaultdict(list))
        for days in cycle.source.blocks():
            found = {
                each.name: _read(job.read(each.source), each, days, self.verification.burn_in)
                for each in self.scored
            }
            for name, lead, starts, states in _cases(self.scored, found):
                truth = self.states(job, "nature_run", starts + lead)
                analyses = self._analyses(job, starts + lead, cycle.source.last) if correlates else None
                coordinates = {"init": to_times(starts), "lead": to_leads([lead])}
                for variable, statistics in scorer(states, truth, coordinates, analyses):
                    if name == "ensemble_mean":
                        statistics = _with_spread(statistics, cycle, variable == space.variable)
                    parts[f"{name}/{variable}"][lead].append(statistics)
        groups, order = {}, [each.name for each in self.scored]
        for group in sorted(parts, key=lambda group: order.index(group.partition("/")[0])):
            by_lead = [xr.concat(parts[group][lead], "init") for lead in sorted(parts[group])]
            groups[group] = xr.concat(by_lead, "lead", join="outer").fillna({"places": 0, "n": 0})
        return {"": xr.Dataset(attrs={"groups": list(groups)}), **groups}

    def _analyses(self, job: Job, times: Indices, last: int) -> Array:
        """Return the cycle's analyses, and NaN where it has none, as after its last day."""
        made = (times <= last * DAY) & (times % self.interval == 0)
        analyses = np.full((len(times), self.space.size), np.nan)
        analyses[made] = self.states(job, "cycle", times[made], "analysis")
        return analyses


def _with_spread(statistics: xr.Dataset, cycle: Archive, of_state: bool) -> xr.Dataset:
    """The analysis is stored as a mean and a spread at every cycle, so it has a variance but no CRPS."""
    statistics = statistics.drop_vars("crps")
    if of_state and "analysis_spread" in cycle.open():
        spread = cycle.at("analysis_spread", to_seconds(statistics["init"]))
        statistics["variance"] = (("init", "lead"), (spread.reshape(len(spread), 1, -1) ** 2).mean(axis=-1))
    return statistics


def _read(archive: Archive, method: Method, days: Days, burn_in: int) -> list[xr.DataArray]:
    """Return, lazily, the forecasts whose newest observation falls on some days, labelled by its time."""
    assert isinstance(archive.source, Series)
    earlier = 0 if method.stored_late else day_of(method.delay)
    parts = []
    for block in archive.source.covering(days.first - earlier, days.last).blocks():
        stored = archive.on(block.first)[method.variable or method.name]
        stored = stored.rename({stored.dims[0]: "init"}) if stored.dims[0] != "init" else stored
        newest = to_seconds(stored["init"]) + method.delay
        inside = np.flatnonzero((newest > max(burn_in, (days.first - 1) * DAY)) & (newest <= days.last * DAY))
        if len(inside):
            parts.append(stored.assign_coords(init=to_times(newest))[inside[0] : inside[-1] + 1])
    return parts


def _cases(
    methods: list[Method], found: Mapping[str, list[xr.DataArray]]
) -> Iterator[tuple[str, int, Indices, Array]]:
    """Yield method, lead, starts and ``(init, member, size)`` states, in batches.

    Forecasts are scored on the starts that all methods with the same lead share. The cycle's own analyses
    are compared with none of them, and keep every time that is stored.
    """
    starts = {
        name: np.concatenate([[], *(to_seconds(p["init"]) for p in parts)]) for name, parts in found.items()
    }
    forecasts = {each.name: each.leads for each in methods if each.source != "cycle"}
    shared = {
        lead: reduce(np.intersect1d, (starts[name] for name, leads in forecasts.items() if lead in leads))
        for lead in {lead for leads in forecasts.values() for lead in leads}
    }
    for method in methods:
        name = method.name
        for part in found[name]:
            size = max(1, _BATCH_VALUES * len(part) // part.size)
            for first in range(0, len(part), size):
                batch = part[first : first + size].compute()
                times = to_seconds(batch["init"])
                for lead in method.leads:
                    chosen = np.isin(times, shared[lead] if name in forecasts else times)
                    at_lead = (
                        batch.sel(lead=to_leads([lead + method.delay])[0]) if name in forecasts else batch
                    )
                    if chosen.any():
                        yield name, lead, times[chosen], estimates(at_lead[chosen], method.whole)
