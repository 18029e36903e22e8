"""MOS and forecast 4D-Var. Each round trains its corrections, and then fits the model to them."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import xarray as xr
from pydantic import Field

from forerun.analysis.tuning.ranges import Value
from forerun.analysis.variational import Fit
from forerun.arrays import Array
from forerun.covariance.static import FactoredCovariance, MatrixCovariance, sample_matrix
from forerun.engine.jobs import Content, Job, Reads
from forerun.engine.registry import register
from forerun.engine.settings import Settings, omitted_at_default
from forerun.errors import happening
from forerun.mos.forecast_4dvar import forecast_4dvar
from forerun.mos.regression import Regression, fit_blend, fit_climatology, fit_regression
from forerun.stages.cycle.choice import FollowsTuning, with_values
from forerun.stages.cycle.steps import learned
from forerun.stages.forecast.steps import ForecastStep, Training
from forerun.stages.mos.settings import Correction, Forecast4DVarSettings
from forerun.stages.verification.settings import Method
from forerun.store.blocks import Days
from forerun.store.layout import fields, flat, to_leads, to_times


def _estimates(step: ForecastStep, job: Job, method: Method, starts: Sequence[int]) -> Array:
    """Return ``(case, lead, size)``: the control, or else the mean, of some stored forecasts."""
    if not len(starts):
        return np.empty((0, len(step.leads), step.space.size))
    states = step.states(job, method.source, starts, method.variable or method.name)
    has_control = job.read(method.source).open()["member"][0] == 0
    return np.ascontiguousarray(states[:, :, 0] if has_control else states.mean(axis=2))


@register
class TrainMos(Training):
    """One round of corrections, learned against the training days' analyses. It reads no truth.

    Each method is a group, with its coefficients and its errors on the training cases.
    """

    corrections: dict[str, Correction]
    sources: dict[str, Method]
    reanalysis_delay: int | None

    def reads(self, days: Days) -> Reads:
        return dict.fromkeys(["cycle", *(each.source for each in self.sources.values())])

    def run(self, job: Job) -> Content:
        space = self.space
        delay = self.reanalysis_delay or 0
        name = "analysis" if self.reanalysis_delay is None else "reanalysis"
        starts = self.starts(self.leads[-1] + delay)
        targets = self.states(job, "cycle", np.add.outer(starts, self.leads) + delay, name)
        cases = {"init": to_times(starts)}
        leads = {"lead": to_leads(self.leads)}
        changes = self.states(job, "cycle", starts, "analysis") - self.states(
            job, "cycle", np.add(starts, delay), name
        )
        groups = {"": xr.Dataset(fields(space, "differences", changes, cases, f"analysis less {name}"))}
        for method, settings in self.corrections.items():
            forecasts = _estimates(self, job, self.sources[method], starts)
            with happening(f"for '{method}'"):
                if settings.kind == "regression":
                    fit = fit_regression(forecasts, targets, lags=settings.lags, local=settings.local)
                elif settings.kind == "blend":
                    fit = fit_blend(forecasts, targets, space.slices.values())
                else:
                    fit = fit_climatology(targets)
            errors = fit.apply(forecasts) - targets
            groups[method] = xr.Dataset(
                {
                    **fields(space, "intercept", fit.intercept, leads, "intercept", np.float64),
                    "coefficients": (
                        ("lead", "lag", "predictor", "predictand")[: fit.coefficients.ndim],
                        fit.coefficients,
                    ),
                    **fields(space, "errors", errors, {**cases, **leads}, f"corrected forecast less {name}"),
                }
            )
        return groups


class Applied(Settings):
    """A correction's coefficients, by the role of their store, and the forecasts that it is applied to."""

    trained: str
    to: Method


@register
class ApplyMos(ForecastStep):
    """Forecasts after each trained correction."""

    corrections: dict[str, Applied]

    def reads(self, days: Days) -> Reads:
        return {role: days for use in self.corrections.values() for role in (use.to.source, use.trained)}

    def corrected(self, job: Job, name: str) -> tuple[Array, Array]:
        """Return the block's ``(case, lead, size)`` forecasts before a correction, and after it."""
        use = self.corrections[name]
        trained = job.read(use.trained).open(name)
        raw = _estimates(self, job, use.to, job.days.times(self.forecast_every))
        intercept = flat(trained, "intercept", self.space)
        return raw, Regression(intercept, trained["coefficients"].to_numpy()).apply(raw)

    def run(self, job: Job) -> Content:
        states = {name: self.corrected(job, name)[1] for name in self.corrections}
        return self.forecasts(states, job.days.times(self.forecast_every))


@register
class Forecast4dvar(ApplyMos, FollowsTuning):
    """One round of forecasts from first states that are fitted to MOS forecasts, and how each fit went.

    Attributes:
        with_tuned_static: The fits that take the cycle's static covariance, if that is tuned.
    """

    fits: dict[str, Forecast4DVarSettings]
    with_tuned_static: list[str] = Field(default=[])
    _as_released = omitted_at_default("is_tuned", "with_tuned_static")

    def with_choice(self, values: Mapping[str, Value]) -> Self:
        static = {key: value for key, value in values.items() if key.startswith("cycle.static.")}
        tuned = {name: with_values(self.fits[name], "cycle", static) for name in self.with_tuned_static}
        return self.model_copy(update={"fits": self.fits | tuned})

    def run(self, job: Job) -> Content:
        model = self.model
        space = self.space
        states = {}
        records = xr.Dataset()
        starts = job.days.times(self.forecast_every)
        # Cases are fitted side by side, unless the model depends on the time.
        timed = [(model.at(start, members=0), slice(n, n + 1)) for n, start in enumerate(starts)]
        batches = timed if any(each is not model for each, _ in timed) else [(model, slice(None))]
        for name, settings in self.fits.items():
            trained = job.read(self.corrections[settings.fit].trained)
            assert settings.static
            static: FactoredCovariance
            if settings.static.kind == "reanalysis_differences":
                static = MatrixCovariance(sample_matrix(flat(trained.open(), "differences", space)))
            else:
                static = settings.static.build(model, learned(self, job))
            window = [lead for lead in self.leads if lead <= settings.window]
            errors = flat(trained.open(settings.fit), "errors", space)
            raw, corrected = self.corrected(job, settings.fit)
            with happening(f"for '{name}' on days {job.days.first} to {job.days.last}"):
                fits = [
                    forecast_4dvar(
                        each,
                        static,
                        raw[cases, 0],
                        corrected[cases, : len(window)],
                        errors[:, : len(window)],
                        window,
                        correlated=settings.correlated,
                        minimizer=settings.minimizer(),
                    )
                    for each, cases in batches
                ]
                runs = [
                    each.forecast(fit.states, self.leads)
                    for (each, _), fit in zip(batches, fits, strict=True)
                ]
            fit = Fit(*map(np.concatenate, zip(*fits, strict=True)))
            states[name] = np.hstack(runs).swapaxes(0, 1)
            records[f"{name}_iterations"] = ("init", fit.iterations, {"units": "1"})
            records[f"{name}_converged"] = ("init", fit.converged)
        return self.forecasts(states, starts).merge(records)
