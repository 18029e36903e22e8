"""Cycles and restart states as datasets."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from forerun.analysis.bias import Biases
from forerun.analysis.cycling import CycleOutcome, Restart, System
from forerun.arrays import Array
from forerun.observing.observations import ObservationSet
from forerun.store.layout import fields, member_numbers, to_times
from forerun.verification.innovations import SUMS, USES, departures, sums_by_variable

_FIELDS = {
    "background": "control or mean of the short forecast",
    "analysis": "control or mean of the analysis",
    "analysis_spread": "standard deviation of the analysis ensemble",
}
# What is kept of each observation, where those are known by variable.
_REPORTS: dict[str, tuple[type, dict[str, Any]]] = {
    "innovation": (np.float32, {"long_name": "observation less background"}),
    "residual": (np.float32, {"long_name": "observation less analysis"}),
    "use": (np.int8, {"flag_values": list(range(len(USES))), "flag_meanings": " ".join(USES)}),
}


class CycleRecord:
    """Collects cycles in single precision.

    Args:
        system: What cycles.
        count: The number of states, a control included.
        members_every: How often to keep every member, in seconds.
        keep_backgrounds: Keep the members before the analysis too.
    """

    def __init__(
        self, system: System, count: int, members_every: int | None = None, keep_backgrounds: bool = False
    ) -> None:
        self._system = system
        self._count = count
        self._members_every = members_every
        self._times: list[int] = []
        self._member_times: list[int] = []
        self._fields = {
            name: text for name, text in _FIELDS.items() if count > 1 or name != "analysis_spread"
        }
        self._fields |= system.scheme.described_products()
        self._members = ["analysis", "background"][: 1 + keep_backgrounds] if members_every else []
        self._states: dict[str, list[Array]] = defaultdict(list)
        self._diagnostics: list[list[float]] = []
        self._described = system.diagnostics()
        self._reports: list[dict[str, Array]] = []
        self._sums: list[dict[str, Array]] = []
        self._observed: list[str] = []
        self._biases: list[Biases] = []

    def add(self, cycle: CycleOutcome) -> None:
        time = cycle.restart.cycle * self._system.interval
        self._times.append(time)
        states = {
            "background": cycle.background.estimate,
            "analysis": cycle.analysis.estimate,
            **cycle.products,
        }
        if self._count > 1:
            states["analysis_spread"] = np.sqrt(cycle.analysis.variance)
        if self._members_every and time % self._members_every == 0:
            self._member_times.append(time)
            states.update({f"{name}_members": getattr(cycle, name).archived for name in self._members})
        for name, values in states.items():
            self._states[name].append(values.astype(np.float32))
        self._diagnostics.append([cycle.diagnostics[name] for name in self._described])
        variables = (network := cycle.observations.network).labels.get("variable")
        if "biased" in network.labels:
            self._biases.append(Biases.of(cycle.restart.memory))
        if variables is not None and (len(network) or "lag" in network.labels):
            # Each cycle of a table has observations of its own, but all of the model's variables.
            names = self._system.model.space.variables if "lag" in network.labels else np.unique(variables)
            self._observed = self._observed or [*map(str, network.variables or names)]
            found = departures(
                cycle.observations, cycle.background, cycle.analysis, cycle.passed, cycle.expected
            )
            self._sums.append(sums_by_variable(found, variables, self._observed))
            self._reports.append({name: found[name].astype(kind) for name, (kind, _) in _REPORTS.items()})

    def dataset(self) -> xr.Dataset:
        space = self._system.model.space
        has_control = self._system.scheme.has_control
        times = {"time": to_times(self._times)}
        arrays: dict[str, Any] = {}
        for name, text in self._fields.items():
            arrays |= fields(space, name, self._states[name], times, text)
        members = {
            "member_time": to_times(self._member_times),
            "member": member_numbers(self._count, has_control),
        }
        for name in self._members:
            arrays |= fields(
                space, f"{name}_members", self._states[f"{name}_members"], members, f"{name} members"
            )
        table = np.reshape(self._diagnostics, (len(self._times), len(self._described)))
        for index, (name, text) in enumerate(self._described.items()):
            arrays[name] = ("time", table[:, index], {"long_name": text, "units": "1"})
        if not self._sums:
            return xr.Dataset(arrays)
        for name, text in SUMS.items():
            arrays[name] = (
                ("time", "observed"),
                np.array([each[name] for each in self._sums]),
                {"long_name": text},
            )
        for name, (_, attributes) in _REPORTS.items():
            arrays[name] = ("used_at", np.concatenate([each[name] for each in self._reports]), attributes)
        used_at = times["time"].repeat([len(each["use"]) for each in self._reports])
        dataset = xr.Dataset(arrays, {"observed": self._observed, "used_at": used_at})
        return dataset.assign(_biases_by_cycle(self._biases)) if self._biases else dataset


def _biases_by_cycle(cycles: list[Biases]) -> dict[str, xr.DataArray]:
    """Return the estimates on ``(time, instrument)``, with NaN before an instrument's first report."""
    names = cycles[-1].names  # no instrument is ever forgotten
    estimates, spreads = np.full((2, len(cycles), len(names)), np.nan)
    for row, biases in enumerate(cycles):
        columns = np.searchsorted(names, biases.names)
        estimates[row, columns] = biases.estimate
        spreads[row, columns] = np.sqrt(biases.variance)
    described = {
        "bias": (estimates, "estimated bias of the instrument's reports"),
        "bias_spread": (spreads, "standard deviation of that estimate"),
    }
    coordinates = {"instrument": np.array(names, object)}
    return {
        name: xr.DataArray(values, coordinates, ("time", "instrument"), attrs={"long_name": text})
        for name, (values, text) in described.items()
    }


def less_stored_biases(observations: ObservationSet, block: xr.Dataset, time: int) -> ObservationSet:
    """Return a cycle's observations less the biases that a block of ``CycleRecord`` has for its time."""
    estimates = block["bias"].sel(time=to_times([time])[0])
    bias_of = dict(zip(estimates["instrument"].to_numpy(), np.nan_to_num(estimates.to_numpy()), strict=True))
    labels = dict(observations.network.labels)
    biases = np.array([bias_of.get(name, 0.0) for name in labels["instrument"]]) * labels.pop("biased")
    return ObservationSet(observations.values - biases, replace(observations.network, labels=labels))


def restart_to_dataset(restart: Restart) -> xr.Dataset:
    """Return a restart state in double precision."""
    arrays = {"states": restart.states, **{f"memory_{name}": value for name, value in restart.memory.items()}}
    variables = {
        name: ([f"{name}_{axis}" for axis in range(np.ndim(array))], array)
        for name, array in sorted(arrays.items())
    }
    return xr.Dataset(variables, attrs={"cycle": restart.cycle})


def restart_from_dataset(dataset: xr.Dataset) -> Restart:
    """Return the restart state that ``restart_to_dataset`` was given."""
    memory = {str(name).removeprefix("memory_"): array.to_numpy() for name, array in dataset.items()}
    return Restart(int(dataset.attrs["cycle"]), memory.pop("states"), memory)
