"""Forecasts from an old analysis, as it was and as corrected by its forecast's error."""

import numpy as np

from forerun.errors import happening
from forerun.steps.mos import forecast_dataset
from forerun.steps.request import Product, Request
from forerun.study.tasks import SensitivityTask
from forerun.units import day_of


def run(request: Request) -> Product:
    """Forecast from both. ``init`` is the time of the newest analysis used, and leads count from it."""
    task = request.task(SensitivityTask)
    model, settings = task.model.build(), task.sensitivity
    space, sensitivity, age = model.space, settings.sensitivity(model), settings.leads[-1]
    times, cycle = [time for time in request.days.times(task.every) if time > age], request.read("cycle")
    forecasts = np.empty((2, len(times), len(task.leads), space.size), np.float32)
    for index, time in enumerate(times):
        states = cycle.states("analysis", np.add([0, *settings.leads], time - age), space)
        with happening(f"on day {day_of(time)}"):
            both = np.array([states[0], sensitivity.correct(states[0], states[1:], settings.steps)])
            forecasts[:, index] = model.forecast(both, [age + lead for lead in task.leads]).swapaxes(0, 1)
    return Product(
        forecast_dataset(space, {"old": forecasts[0], "old_corrected": forecasts[1]}, times, task.leads)
    )
