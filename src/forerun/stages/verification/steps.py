"""Each method's statistics against the truth, a block at a time."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import reduce

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.engine.jobs import Content, Job, Reads
from forerun.engine.registry import register
from forerun.models.space import Space
from forerun.models.user_model import UserModel
from forerun.progress import warn
from forerun.stages.nature.steps import Measuring, ObservingStep
from forerun.stages.verification.settings import Method, VerificationSettings
from forerun.store.archive import Archive
from forerun.store.blocks import Days, Series
from forerun.store.layout import estimates, fields, stored_names, to_leads, to_seconds, to_times
from forerun.units import DAY, day_of
from forerun.verification.cases import CASE
from forerun.verification.divergence import ADVICE, BY_VARIABLE, DIAGNOSED, collapse, divergence, unmoved
from forerun.verification.innovations import with_withheld, withheld_misfits
from forerun.verification.places import ElementSums
from forerun.verification.quantities import Scorer

_BATCH_VALUES = 2**23
# The cycle's own estimates, with their misfits at withheld stations.
_OF_CYCLE = {"ensemble_mean": "sum_withheld_analysis", "background": "sum_withheld_background"}


@register
class Verify(Measuring, ObservingStep):
    """The cases after the burn-in, in groups ``METHOD/VARIABLE``. Times count from the newest observation."""

    scored: list[Method]
    longest_lead: int
    verification: VerificationSettings
    has_truth: bool
    withholds: bool
    assimilates: bool
    true_values: dict[str, float | list[float]]

    def reads(self, days: Days) -> Reads:
        roles = [
            "cycle",
            *(each.source for each in self.scored),
            *["climatology"] * self.verification.correlates,
        ]
        truth = {"nature_run": (1, days.last + day_of(self.longest_lead))} if self.has_truth else {}
        return {**dict.fromkeys([*roles, *["simulate_observations"] * self.withholds]), **truth}

    def run(self, job: Job) -> Content:
        space = self.space
        correlates = self.verification.correlates
        climate = self.sample(job, "climatology") if "climatology" in job.inputs else None
        scorer = self.verification.scorer(self.model, climate)
        cycle = job.read("cycle")
        assert isinstance(cycle.source, Series)
        end = int(cycle.open("restart").attrs["cycle"]) * self.interval
        parts: dict[str, dict[int, list[xr.Dataset]]] = defaultdict(lambda: defaultdict(list))
        places = ElementSums() if isinstance(self.forecast_model.build(), UserModel) else None
        for days in cycle.source.blocks():
            found = {
                each.name: _read(job.read(each.source), each, space, days, self.verification.burn_in)
                for each in self.scored
            }
            for name, lead, starts, states in _cases(self.scored, space, found):
                coordinates = {"init": to_times(starts), "lead": to_leads([lead])}
                scored = {}
                if self.has_truth:
                    truth = self.states(job, "nature_run", starts + lead)
                    for parameter, value in self.true_values.items():
                        truth[:, space.slices[parameter]] = value
                    analyses = self._analyses(job, starts + lead, end) if correlates else None
                    scored = dict(scorer(states, truth, coordinates, analyses))
                    if name == "ensemble_mean":
                        variance = _add_spread(scored, scorer, cycle, starts)
                        if places:
                            places.add(states[:, 0] - truth, variance)
                if name == "ensemble_mean" or (self.withholds and name in _OF_CYCLE):
                    scored = {n: each.drop_vars("crps", errors="ignore") for n, each in scored.items()}
                misfits = self._misfits(job, name, starts + lead, states, end)
                for variable, (count, total) in misfits.items():
                    scored[variable] = with_withheld(scored.get(variable), count, total, coordinates)
                for variable, statistics in scored.items():
                    parts[f"{name}/{variable}"][lead].append(statistics)
        groups = {}
        order = [each.name for each in self.scored]
        for group in sorted(parts, key=lambda group: order.index(group.partition("/")[0])):
            by_lead = [_joined(parts[group][lead], "init") for lead in sorted(parts[group])]
            groups[group] = _joined(by_lead, "lead").fillna({"places": 0, "n": 0})
        attributes = {"groups": list(groups), "warnings": self._warnings(job) if self.assimilates else []}
        return {"": xr.Dataset(_maps(places, space), attrs=attributes), **groups}

    def _analyses(self, job: Job, times: Indices, end: int) -> Array:
        """Return the cycle's analyses, and NaN where it has none, as after its ``end``."""
        made = (times <= end) & (times % self.interval == 0)
        analyses = np.full((len(times), self.space.size), np.nan)
        analyses[made] = self.states(job, "cycle", times[made], "analysis")
        return analyses

    def _misfits(self, job: Job, method: str, times: Indices, states: Array, end: int) -> dict[str, Array]:
        """Return by variable each case's count of withheld reports, and its sum of squared misfits."""
        if not self.withholds or method == "analysis_ensemble":
            return {}
        cycle = job.read("cycle")
        names = [str(name) for name in cycle.open()["observed"].to_numpy()]
        if method in _OF_CYCLE:  # which met each report at its own time
            sums = np.array([cycle.at(name, times) for name in ("count_withheld", _OF_CYCLE[method])])
        else:
            sums = np.zeros((2, len(times), len(names)))
            made = (times <= end) & (times % self.interval == 0)
            observe = self.observer(job, times[made].tolist())
            for case in np.flatnonzero(made):
                sums[:, case] = withheld_misfits(observe(times[case] // self.interval), states[case], names)
        return {name: sums[..., n] for n, name in enumerate(names) if sums[0, :, n].any()}

    def _warnings(self, job: Job) -> list[str]:
        """Say in the log what is wrong with the cycle, and return all but a divergence."""
        cycle = job.read("cycle")
        run = job.name.partition("/")[2]
        blocks = [
            {
                n: block[n].to_numpy()
                for n in ("time", "effective_size", *DIAGNOSED, *BY_VARIABLE)
                if n in block
            }
            for block in cycle.blocks()
        ]
        times = to_seconds(xr.DataArray(np.concatenate([each["time"] for each in blocks])))
        scored = times > self.verification.burn_in
        if not scored.any():  # as in a live study that is still young
            return []
        whole = {name: np.concatenate([each[name] for each in blocks]) for name in blocks[0]}
        cycles = {name: values[scored] for name, values in whole.items()}
        if (lost := divergence(cycles)) is not None:
            warn(f"{run}: the filter diverged near day {day_of(times[scored][lost])}. {ADVICE}")
        found = [
            None if cycles["observations"].any() else "No observation was assimilated after the burn-in.",
            collapse(whole, lost is not None),
        ]
        if isinstance(self.forecast_model.build(), UserModel) and "analysis_spread" in "".join(
            map(str, cycle.open())
        ):
            first = (self.states(job, "cycle", times[0], name) for name in ("analysis", "analysis_spread"))
            found.append(unmoved(self.space, *first))
        for text in filter(None, found):
            warn(f"{run}: {text}")
        return list(filter(None, found))


def batch_states(size: int, of_one_start: float) -> float:
    """Return the most states of some size that are scored at once."""
    return max(_BATCH_VALUES / size, of_one_start)


def _joined(parts: list[xr.Dataset], dimension: str) -> xr.Dataset:
    return xr.concat(parts, dimension, "all", join="outer")


def _add_spread(
    scored: dict[str, xr.Dataset], scorer: Scorer, cycle: Archive, times: Indices
) -> Array | None:
    """The analysis is stored as a mean and a spread at every cycle, so it has a variance but no CRPS."""
    space = scorer.model.space
    if not set(stored_names(space, "analysis_spread").values()) <= set(cycle.open()):
        return None
    variance = cycle.states("analysis_spread", times, space) ** 2
    for name, quantity in scorer.variables.items():
        if name in scored:
            scored[name]["variance"] = CASE, np.average(quantity(variance), -1, quantity.weights)[:, None]
    return variance


def _maps(places: ElementSums | None, space: Space) -> dict[str, xr.DataArray]:
    arrays: dict[str, xr.DataArray] = {}
    for name, values in (places.roots() if places else {}).items():
        arrays |= fields(space, f"analysis_{name}", values, {}, f"{name} of the analysis over time")
    return arrays


def _read(archive: Archive, method: Method, space: Space, days: Days, burn_in: int) -> list[xr.Dataset]:
    """Return, lazily, the forecasts whose newest observation falls on some days, labelled by its time."""
    assert isinstance(archive.source, Series)
    earlier = 0 if method.stored_late else day_of(method.delay)
    parts = []
    names = list(stored_names(space, method.variable or method.name).values())
    later = day_of(max(-method.delay, 0))
    for block in archive.source.covering(days.first - max(earlier, 0), days.last + later).blocks():
        stored = archive.on(block.first)[names]
        stored = stored if "init" in stored.dims else stored.rename({stored[names[0]].dims[0]: "init"})
        newest = to_seconds(stored["init"]) + method.delay
        inside = np.flatnonzero((newest > max(burn_in, (days.first - 1) * DAY)) & (newest <= days.last * DAY))
        if len(inside):
            parts.append(
                stored.assign_coords(init=to_times(newest)).isel(init=slice(inside[0], inside[-1] + 1))
            )
    return parts


def _cases(
    methods: list[Method], space: Space, found: Mapping[str, list[xr.Dataset]]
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
            size = max(1, _BATCH_VALUES * part.sizes["init"] // sum(each.size for each in part.values()))
            for first in range(0, part.sizes["init"], size):
                batch = part.isel(init=slice(first, first + size)).compute()
                times = to_seconds(batch["init"])
                for lead in method.leads:
                    chosen = np.isin(times, shared[lead] if name in forecasts else times)
                    at_lead = (
                        batch.sel(lead=to_leads([lead + method.delay])[0]) if name in forecasts else batch
                    )
                    if chosen.any():
                        yield (
                            name,
                            lead,
                            times[chosen],
                            estimates(
                                at_lead.isel(init=chosen), method.variable or name, space, method.whole
                            ),
                        )
