"""One round of forecasts from first states that are fitted to MOS forecasts."""

import xarray as xr

from forerun.covariance.static import MatrixCovariance, StaticCovariance, sample_matrix
from forerun.errors import happening
from forerun.mos.forecast_4dvar import forecast_4dvar
from forerun.steps.mos import corrected, estimates, forecast_dataset
from forerun.steps.request import Product, Request
from forerun.steps.simulated import learned
from forerun.study.tasks import Forecast4DVarTask


def run(request: Request) -> Product:
    """Fit and forecast with each method, and record how each minimization went."""
    task = request.task(Forecast4DVarTask)
    model, starts = task.model.build(), request.days.times(task.every)
    size = model.space.size
    forecasts, records = {}, xr.Dataset()
    for name, settings in task.methods.items():
        use = task.corrections[settings.fit]
        trained = request.read(use.trained)
        assert settings.static
        static: StaticCovariance
        if settings.static.kind == "reanalysis_differences":
            static = MatrixCovariance(
                sample_matrix(trained.open()["differences"].to_numpy().reshape(-1, size))
            )
        else:
            static = settings.static.build(model, learned(request, model.space))
        window = [lead for lead in task.leads if lead <= settings.window]
        errors = trained.open(settings.fit)["errors"].to_numpy().reshape(-1, len(task.leads), size)
        with happening(f"for '{name}' on days {request.days.first} to {request.days.last}"):
            fit = forecast_4dvar(
                model,
                static,
                estimates(request, task, use.to, starts)[:, 0],
                corrected(request, task, settings.fit, use, starts)[:, : len(window)],
                errors[:, : len(window)],
                window,
                correlated=settings.correlated,
                minimizer=settings.minimizer(),
            )
            forecasts[name] = model.forecast(fit.states, task.leads).swapaxes(0, 1)
        records[f"{name}_iterations"] = ("init", fit.iterations, {"units": "1"})
        records[f"{name}_converged"] = ("init", fit.converged)
    return Product(forecast_dataset(model.space, forecasts, starts, task.leads).merge(records))
