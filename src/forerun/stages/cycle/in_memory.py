"""A cycle from plain Python, without files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from forerun.analysis.cycling import Observer, Scheme, System
from forerun.arrays import Array
from forerun.covariance.static import FactoredCovariance
from forerun.errors import InputError, require
from forerun.formats.files.paths import Paths, naming
from forerun.formats.forcing.interpolation import with_forcing
from forerun.formats.gridded.first_members import FirstMembers
from forerun.formats.gridded.truth import check_truth, read_truth
from forerun.formats.tables.times import parse_time
from forerun.models.base import Model
from forerun.models.checks import try_step
from forerun.models.climate import free_run, sample_climate
from forerun.models.climate import spin_up as spun_up
from forerun.models.estimating import estimating
from forerun.models.space import Space
from forerun.models.user_model import UserModel
from forerun.observing.networks import widened
from forerun.observing.observations import Network
from forerun.progress import warn
from forerun.real.table_network import TableNetwork
from forerun.stages.cycle.first_members import first_members, own_start
from forerun.store.cycles import CycleRecord
from forerun.store.layout import dated, fields, flat, stored_names, to_times
from forerun.streams import stream
from forerun.units import DAY, day_of, parse_duration
from forerun.verification.divergence import ADVICE, WINDOW, collapse, divergence, unmoved


def climatology(
    model: Model, *, samples: int = 200, spacing: str = "2d", spin_up: str = "100d", seed: int = 0
) -> np.ndarray:
    """Return ``(samples, size)`` states of a free run, as a study's ``climatology`` step stores them."""
    require(samples=samples, least=1, whole=True)
    generator = stream(seed, "climatology")
    states = sample_climate(model, parse_duration(spin_up), parse_duration(spacing), samples, generator, seed)
    return model.resolved(states).astype(np.float32)


def run_cycle(
    model: Model,
    scheme: Scheme,
    network: Network | TableNetwork,
    *,
    days: int,
    interval: str,
    members: int | None = None,
    seed: int = 0,
    forecast_model: Model | None = None,
    spin_up: str = "100d",
    initial_error: float = 0.3,
    background_check: float | None = None,
    keep_members: str | None = None,
    estimate: Mapping[str, Mapping[str, float]] | None = None,
    truth: str | Path | xr.Dataset | None = None,
    start: Any = None,
    climate: Array | None = None,
    initial: FirstMembers | None = None,
    forcing: Paths | xr.Dataset | None = None,
) -> xr.Dataset:
    """Make a truth or read one, observe it and cycle, giving the same bits as a study with the same settings.

    The arguments mean what the study's keys of the same names do; ``truth`` is its ``nature.file``, and
    ``climate`` takes the place of its ``climatology``. ``initial`` may also be an xarray object or a
    ``(member, size)`` array, and ``forcing`` a dataset. There is one member, unless ``members`` or
    ``initial`` says otherwise. A ``table_network`` needs no truth.

    The result holds what a ``cycle`` store does, and over ``time`` any ``truth`` with the analysis's
    ``rmse``, an ensemble's ``spread``, and ``withheld_rmse``. With several variables each of those ends in a
    variable's name, as ``rmse_u``.
    """
    step = parse_duration(interval)
    start = start and str(parse_time(start))
    require(days=days, members=members, least=1, whole=True)
    require(initial_error=initial_error, above=0, most=1)
    require(seed=seed, whole=True)
    if not step or days * DAY < step:
        raise InputError(f"{days} days hold no cycle of {interval}")
    model, own = _forced(model, forecast_model or model, forcing, start, days * DAY // step * step)
    if difference := own.present_space.difference(model.resolved_space):
        raise InputError(f"the forecast model's state must have the truth's shape, and has {difference}")
    try_step(forecaster := estimating(own, estimate))
    system = System(forecaster, scheme, step, seed, background_check)
    space = forecaster.space
    given = None if initial is None else first_members(initial, forecaster, start)
    members = members or (1 if given is None else len(given))
    for static in (each for each in vars(scheme).values() if isinstance(each, FactoredCovariance)):
        if (size := static.root(np.zeros((1, static.control_size))).size) != space.size:
            raise InputError(
                f"a covariance is for {size} elements, and the state with its parameters has {space.size}"
            )
    times = range(0, days * DAY + 1, step)
    real = isinstance(network, TableNetwork)
    if isinstance(network, TableNetwork):
        network.require_reports(*to_times([0, times[-1]], start))
        if network.through is not None:
            scheme.check(network.through, members)
    else:
        scheme.check(network, members)
        if getattr(network.operator, "size", own.present_space.size) != own.present_space.size:
            raise InputError(
                f"the network is for another state than the model's, of {own.present_space.size} elements"
            )
    truths = np.full((len(times), space.size), np.nan)
    if truth is not None:
        check_truth(truth, own.present_space, to_times(times[1:], start))
        truths[:, : own.present_space.size] = read_truth(
            truth, own.present_space, to_times(times, start)
        ).astype(np.float32)
    elif not real:
        first = spun_up(model, parse_duration(spin_up), stream(seed, "nature"), 0, seed)
        run = np.array([first, *free_run(model, first, step, len(times) - 1, 0, seed)])
        truths[:, : own.present_space.size] = model.resolved(run).astype(np.float32)
        for name in set(estimate or ()) & set(model.constants() if type(model) is type(own) else ()):
            truths[:, space.slices[name]] = model.constants()[name]
    is_climate = climate is not None or given is None
    if climate is None and given is not None:
        climate = given
    elif climate is None:
        climate = climatology(forecaster, samples=max(200, members + 1), spin_up=spin_up, seed=seed)
    elif np.ndim(climate) != 2 or climate.shape[1] != own.present_space.size:
        raise InputError(
            f"the climate must have the shape (sample, {own.present_space.size}), not {np.shape(climate)}"
        )
    climate = np.pad(climate[:, : own.present_space.size], [(0, 0), (0, space.size - own.present_space.size)])
    if given is None:
        restart = system.start(0, truths[0], climate, members, initial_error)
    else:
        with naming("initial"):
            restart = own_start(system, given, members)
    record = CycleRecord(system, len(restart.states), parse_duration(keep_members) if keep_members else None)
    if isinstance(network, TableNetwork):
        day_0 = to_times([0], start)[0]
        observer = network.observer(day_0, step, climate, is_climate=is_climate, size=space.size)
    else:
        observer = _simulating(widened(network, own.present_space.size, space.size), truths, step, seed)
    for cycle in system.run(restart, observer, len(times) - 1):
        record.add(cycle)
    result = _scored(record.dataset(), space, truths[1:])
    return dated(
        result.assign_attrs(warnings=_warnings(result, own, space, step) if scheme.assimilates else []), start
    )


def _forced(
    model: Model, forecaster: Model, forcing: Paths | xr.Dataset | None, start: str | None, end: int
) -> tuple[Model, Model]:
    """Return the two models with the forcing, if they take one. It must last until the cycle's ``end``."""
    if forcing is not None:
        if not start:
            raise InputError("a forcing has dates, so give that of day 0 as start")
        takers: list[Model] = [
            each for each in (model, forecaster) if isinstance(each, UserModel) and each.takes_forcing
        ]
        forced = {each: with_forcing(each, forcing, start) for each in dict.fromkeys(takers or [model])}
        model = forced.get(model, model)
        forecaster = forced.get(forecaster, forecaster)
    for each in (model, forecaster):
        if isinstance(each, UserModel) and each.forcing is not None:
            if start and np.datetime64(start) != np.datetime64(each.forcing.start):
                raise InputError(
                    f"day 0 is {each.forcing.start} for the model's forcing, and start is {start}"
                )
            each.require_forcing(0, end)
    return model, forecaster


def _simulating(network: Network, truths: Array, interval: int, seed: int) -> Observer:
    """Return what observes the ``(cycle, size)`` truth."""
    return lambda n: network.at(n * interval).observe(truths[n], stream(seed, "observations", n))


def _scored(result: xr.Dataset, space: Space, truths: Array) -> xr.Dataset:
    squares: dict[str, Array] = {}
    if np.isfinite(truths).any():
        result = result.assign(fields(space, "truth", truths, {"time": result["time"].to_numpy()}, "truth"))
        squares["rmse"] = (flat(result, "analysis", space) - flat(result, "truth", space)) ** 2
    if set(stored_names(space, "analysis_spread").values()) <= set(result):
        squares["spread"] = flat(result, "analysis_spread", space) ** 2
    for name, each in space.variables.items():
        for score, values in squares.items():
            mean = np.average(values[:, space.slices[name]], 1, each.areas)
            result[stored_names(space, score)[name]] = "time", np.sqrt(mean), {"units": each.units}
    return _with_withheld_scores(result, space)


def _with_withheld_scores(result: xr.Dataset, space: Space) -> xr.Dataset:
    """Return a cycle with the analysis's misfit at withheld stations, for each variable that has any."""
    names = [str(name) for name in np.asarray(result.get("observed", ()))]
    for name in names:
        sums = result.sel(observed=name, drop=True)
        count = sums["count_withheld"]
        if count.any():
            misfit = np.sqrt(sums["sum_withheld_analysis"] / count.where(count > 0))
            units = space.variables[name].units if name in space.variables else ""
            is_one_of_several = len(names) > 1 or (name in space.variables and bool(space.parts))
            score = f"withheld_rmse_{name}" if is_one_of_several else "withheld_rmse"
            result[score] = "time", np.asarray(misfit), {"units": units}
    return result


def _warnings(result: xr.Dataset, model: Model, space: Space, interval: int) -> list[str]:
    """Tell and return what is wrong with a cycle. Its first tenth is left to the spin-up."""
    spun = min(result.sizes["time"] // 2, max(result.sizes["time"] // 10, WINDOW // 2))
    found = [
        None if result["observations"].any() else "No observation was assimilated.",
    ]
    if (lost := divergence(result.isel(time=slice(spun, None)))) is not None:
        found.append(f"The filter diverged near day {day_of((spun + lost + 1) * interval)}. {ADVICE}")
    found.insert(0, collapse(result, lost is not None))
    if isinstance(model, UserModel) and set(stored_names(space, "analysis_spread").values()) <= set(result):
        found.append(
            unmoved(
                space, *(flat(result.isel(time=0), name, space) for name in ("analysis", "analysis_spread"))
            )
        )
    for text in filter(None, found):
        warn(text)
    return list(filter(None, found))
