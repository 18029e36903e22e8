"""A cycle from plain Python, without files."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from forerun.analysis.cycling import Observer, Restart, Scheme, System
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
from forerun.models.estimating import estimating, true_parameters
from forerun.models.user_model import UserModel
from forerun.observing.networks import widened
from forerun.observing.observations import Network
from forerun.progress import Progress, showing_progress
from forerun.real.cycle_reports.network import TableNetwork
from forerun.stages.cycle.first_members import first_members, own_start
from forerun.stages.forecast.stage import ForecastSettings
from forerun.stages.in_memory.forecasts import ForecastRecord
from forerun.stages.in_memory.scores import told_warnings, with_scores
from forerun.stages.in_memory.words import cycle_settings, forecast_settings, network_of, system_of, with_keys
from forerun.store.cycles import CycleRecord
from forerun.store.layout import dated, to_times
from forerun.streams import stream
from forerun.units import DAY, parse_duration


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
    scheme: Scheme | str,
    network: Network | TableNetwork | Mapping[str, Any],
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
    forecast: Sequence[str] | Mapping[str, Any] | None = None,
    progress: bool = True,
    **cycle: Any,
) -> xr.Dataset:
    """Make a truth or read one, observe it and cycle, giving the same bits as a study with the same settings.

    The arguments mean what the study's keys of the same names do. ``scheme`` is an object, or a name such as
    ``"letkf"``; and any other key of a study's ``cycle`` may follow, as ``localization_radius="15points"``.
    ``network`` is an object, or the keys of ``observing``. ``forecast`` is that section, or just its leads.

    ``truth`` is a study's ``nature.file``, and ``climate`` takes the place of its ``climatology``.
    ``initial`` may also be an xarray object or a ``(member, size)`` array, and ``forcing`` a dataset. There
    is one member, unless ``members`` or ``initial`` says otherwise. A ``table_network`` needs no truth.
    A long run prints its ``progress``.

    The result holds what a ``cycle`` store does, and over ``time`` any ``truth`` with the analysis's
    ``rmse``, an ensemble's ``spread``, and ``withheld_rmse``; and any ``forecast``, with ``forecast_rmse``.
    With several variables each of those ends in a variable's name, as ``rmse_u``.
    """
    if not isinstance(model, Model):
        raise InputError(f"run_cycle takes a model, not {model!r}: load_model reads one from a file")
    step = parse_duration(interval)
    start = start and str(parse_time(start))
    require(days=days, members=members, least=1, whole=True)
    require(initial_error=initial_error, above=0, most=1)
    require(seed=seed, whole=True)
    if not step or days * DAY < step:
        raise InputError(f"{days} days hold no cycle of {interval}")
    times = range(0, days * DAY + 1, step)
    forecasting = None if forecast is None else forecast_settings(forecast, step)
    end = times[-1] + (forecasting.leads[-1] if forecasting else 0)
    model, own = _forced(model, forecast_model or model, forcing, start, end)
    present = own.present_space
    if difference := present.difference(model.resolved_space):
        raise InputError(f"the forecast model's state must have the truth's shape, and has {difference}")
    forecaster = estimating(own, estimate)
    try_step(forecaster)
    space = forecaster.space
    given = None if initial is None else first_members(initial, forecaster, start)
    members = members or (1 if given is None else len(given))
    network = network_of(network, own) if isinstance(network, Mapping) else network

    settings = None
    if isinstance(scheme, str):
        common = {"initial_error": initial_error, "background_check": background_check}
        settings = cycle_settings(scheme, cycle | common | ({"members": members} if members > 1 else {}))
    needs_climate = given is None or (settings is not None and bool(settings.needs()))
    if climate is None and needs_climate:
        climate = climatology(forecaster, samples=max(200, members + 1), spin_up=spin_up, seed=seed)
    elif climate is not None and (np.ndim(climate) != 2 or climate.shape[1] != present.size):
        raise InputError(f"the climate must have the shape (sample, {present.size}), not {np.shape(climate)}")
    # Without a climate, the first members stand for one.
    sample = np.asarray(given if climate is None else climate)[:, : present.size]
    sample = np.pad(sample, [(0, 0), (0, space.size - present.size)])

    if isinstance(scheme, str):
        assert settings is not None
        system = system_of(settings, forecaster, step, sample, seed)
    else:
        system = System(forecaster, with_keys(scheme, cycle, forecaster, step), step, seed, background_check)
    _check(system, network, members, present.size)

    truths = np.full((len(times), space.size), np.nan)
    if truth is not None:
        check_truth(truth, present, to_times(times[1:], start))
        truths[:, : present.size] = read_truth(truth, present, to_times(times, start)).astype(np.float32)
    elif not isinstance(network, TableNetwork):
        truths[:, : present.size] = _nature_run(model, parse_duration(spin_up), times, seed)
        if type(model) is type(own):
            for name, value in true_parameters(model, forecaster).items():
                truths[:, space.slices[name]] = value
    if isinstance(network, TableNetwork):
        day_0, last = to_times([0, times[-1]], start)
        network.require_reports(day_0, last)
        observer = network.observer(day_0, step, sample, is_climate=climate is not None, size=space.size)
    else:
        observer = _simulating(widened(network, present.size, space.size), truths, step, seed)

    if given is None:
        restart = system.start(0, truths[0], sample, members, initial_error)
    else:
        with naming("initial"):
            restart = own_start(system, given, members)
    with showing_progress() if progress else nullcontext():
        result = _cycled(system, restart, observer, truths, keep_members, forecasting)
    warnings = []
    if system.scheme.assimilates:
        own_climate = None if climate is None else sample
        warnings = told_warnings(
            result,
            space,
            step,
            own_climate,
            is_users_model=isinstance(own, UserModel),
            is_simulated=not isinstance(network, TableNetwork),
        )
    return dated(result.assign_attrs(warnings=warnings), start)


def _check(system: System, network: Network | TableNetwork, members: int, own_size: int) -> None:
    """Refuse a scheme, a network and a model that do not suit each other."""
    scheme = system.scheme
    sizes = {system.model.space.size}
    if scheme.fits_parameters:  # it adds their variances itself
        sizes.add(own_size)
    if system.model.space.present is not system.model.space:  # what a model remembers has no error
        sizes.add(own_size)
    for static in (each for each in vars(scheme).values() if isinstance(each, FactoredCovariance)):
        size = static.root(np.zeros((1, static.control_size))).size
        if size not in sizes:
            raise InputError(
                f"a covariance is for {size} elements, and the state with its parameters has {max(sizes)}"
            )
    if isinstance(network, TableNetwork):
        if network.through is not None:
            scheme.check(network.through, members)
        return
    scheme.check(network, members)
    if getattr(network.operator, "size", own_size) != own_size:
        raise InputError(f"the network is for another state than the model's, of {own_size} elements")


def _nature_run(model: Model, spin_up: int, times: range, seed: int) -> Array:
    """Return the ``(time, size)`` truth, rounded as a study stores it."""
    first = spun_up(model, spin_up, stream(seed, "nature"), 0, seed)
    states = np.array([first, *free_run(model, first, times.step, len(times) - 1, 0, seed)])
    return model.resolved(states).astype(np.float32)


def _cycled(
    system: System,
    restart: Restart,
    observer: Observer,
    truths: Array,
    keep_members: str | None,
    forecasting: ForecastSettings | None,
) -> xr.Dataset:
    """Return the cycles up to the last of the ``(time, size)`` truths, with scores and forecasts."""
    count = len(restart.states)
    record = CycleRecord(system, count, parse_duration(keep_members) if keep_members else None)
    forecasts = ForecastRecord(system, forecasting, count) if forecasting else None
    progress = Progress("Cycling", len(truths) - 1)
    for outcome in system.run(restart, observer, len(truths) - 1):
        record.add(outcome)
        if forecasts is not None:
            forecasts.add(outcome)
        progress.advance()
    result = with_scores(record.dataset(), system.model.space, truths[1:])
    if forecasts is None:
        return result
    return result.merge(forecasts.dataset(truths), join="outer", compat="no_conflicts")


def _forced(
    model: Model, forecaster: Model, forcing: Paths | xr.Dataset | None, start: str | None, end: int
) -> tuple[Model, Model]:
    """Return the two models with the forcing, if they take one. It must last until the cycle's ``end``."""
    if forcing is not None:
        if not start:
            raise InputError("a forcing has dates, so give that of day 0 as start")
        takers = [each for each in (model, forecaster) if each.takes_forcing]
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
