"""A twin experiment from plain Python, without files."""

import numpy as np
import xarray as xr

from forerun.analysis.cycling import Scheme, System
from forerun.errors import InputError
from forerun.models.base import Model
from forerun.models.climate import free_run, sample_climate
from forerun.models.climate import spin_up as spun_up
from forerun.observing.observations import Network
from forerun.store.cycles import CycleRecord
from forerun.store.layout import labelled, to_times
from forerun.streams import stream
from forerun.units import DAY, parse_duration


def climatology(
    model: Model, *, samples: int = 200, spacing: str = "2d", spin_up: str = "100d", seed: int = 0
) -> np.ndarray:
    """Return ``(samples, size)`` states of a free run, as a study's ``climatology`` step stores them."""
    generator = stream(seed, "climatology")
    states = sample_climate(model, parse_duration(spin_up), parse_duration(spacing), samples, generator)
    return model.resolved(states).astype(np.float32)


def run_cycle(
    model: Model,
    scheme: Scheme,
    network: Network,
    *,
    days: int,
    interval: str,
    members: int = 1,
    seed: int = 0,
    forecast_model: Model | None = None,
    spin_up: str = "100d",
    initial_error: float = 0.3,
    background_check: float | None = None,
    keep_members: str | None = None,
) -> xr.Dataset:
    """Make a truth, observe it and cycle, giving the same bits as a study with the same settings.

    The arguments mean what the study's keys of the same names do. The result holds what a ``cycle`` store
    does, and over ``time`` the ``truth``, the analysis's ``rmse`` and, for an ensemble, its ``spread``.
    """
    step, forecaster = parse_duration(interval), forecast_model or model
    if not step or days * DAY < step:
        raise InputError(f"{days} days hold no cycle of {interval}")
    if forecaster.space.shape != model.resolved_space.shape:
        raise InputError(
            f"the forecast model's state must have the truth's shape, {model.resolved_space.shape}"
        )
    count = days * DAY // step
    first = spun_up(model, parse_duration(spin_up), stream(seed, "nature"))
    truths = (
        model.resolved(np.array([first, *free_run(model, first, step, count)]))
        .astype(np.float32)
        .astype(float)
    )
    system = System(forecaster, scheme, step, seed, background_check)
    climate = climatology(forecaster, samples=max(200, members + 1), spin_up=spin_up, seed=seed)
    restart = system.start(0, truths[0], climate, members, initial_error)
    record = CycleRecord(system, len(restart.states), parse_duration(keep_members) if keep_members else None)
    for cycle in system.run(
        restart, lambda n: network.observe(truths[n], stream(seed, "observations", n)), count
    ):
        record.add(cycle)
    result, space = record.dataset(), forecaster.space
    result["truth"] = labelled(space, truths[1:], {"time": to_times(step * np.arange(1, count + 1))}, "truth")
    errors = {"rmse": result["analysis"] - result["truth"], "spread": result.get("analysis_spread")}
    for name, error in errors.items():
        if error is not None:
            result[name] = ((error**2).mean(list(space.axes)) ** 0.5).drop_attrs()
            result[name].attrs["units"] = space.attributes["units"]
    return result
