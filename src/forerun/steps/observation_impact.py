"""Each observation's impact on the error of a forecast."""

import numpy as np
import xarray as xr

from forerun.analysis.static_schemes import ThreeDVar
from forerun.analysis.variational import require_adjoint
from forerun.covariance.ensemble import Ensemble
from forerun.sensitivity.gradient import Sensitivity
from forerun.sensitivity.impact import adjoint_impacts, ensemble_impacts
from forerun.steps.request import Product, Request
from forerun.steps.simulated import learned, observer
from forerun.store.layout import to_times
from forerun.study.covariances import measure
from forerun.study.regions import norm_of
from forerun.study.tasks import ImpactTask


def run(request: Request) -> Product:
    """Examine the analyses that were made ``lead`` before the block's, which verify their forecasts."""
    task = request.task(ImpactTask)
    model, settings, cycle = task.model.build(), task.impact, request.read("cycle")
    space, network, norm = model.space, task.observing.build(model), norm_of(model, settings.region)
    scheme = task.cycle.build(model, task.interval, learned(request, space, task.interval))
    ends = request.days.times(task.interval)
    times = [
        end - settings.lead
        for end in ends
        if end > settings.lead and (end - settings.lead) % settings.every == 0
    ]
    observe = observer(request.read("observations"), network, task.interval, times)
    radius = measure(space, settings.localization_radius) if settings.localization_radius else None
    impacts, changes = np.zeros((len(times), len(network))), np.zeros(len(times))
    for index, time in enumerate(times):
        background, analysis = (cycle.states(name, [time], space)[0] for name in ("background", "analysis"))
        reference, observations = (
            cycle.states("analysis", [time + settings.lead], space),
            observe(time // task.interval),
        )
        errors = model.forecast(np.array([analysis, background]), [settings.lead])[0] - reference
        changes[index] = np.subtract(*norm.squared(errors))
        if isinstance(scheme, ThreeDVar):
            sensitivity = Sensitivity(require_adjoint(model), [settings.lead], norm)
            impacts[index] = adjoint_impacts(
                sensitivity,
                scheme.static,
                observations,
                background,
                analysis,
                reference,
                solver=scheme.solver,
            )
        else:
            members = cycle.states("analysis_members", [time], space)[0]
            both = (
                Ensemble(each, scheme.has_control) for each in model.forecast(members, [0, settings.lead])
            )
            analyses, forecasts = both
            impacts[index] = ensemble_impacts(
                norm, observations, background, analyses, forecasts, errors.sum(axis=0), radius=radius
            )
    return Product(
        xr.Dataset(
            {
                "impact": (
                    ("time", "observation"),
                    impacts,
                    {"long_name": "estimated change of the error's energy"},
                ),
                "change": ("time", changes, {"long_name": "actual change of the error's energy"}),
            },
            {"time": to_times(times)},
            {"technique": "FSOI" if isinstance(scheme, ThreeDVar) else "EFSOI"},
        )
    )
