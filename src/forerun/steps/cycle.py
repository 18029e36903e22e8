"""A block of the cycle."""

import numpy as np

from forerun.analysis.cycling import Restart, System
from forerun.io.cycles import CycleRecord, restart_from_dataset, restart_to_dataset
from forerun.models.climate import first_states
from forerun.steps.request import Product, Request
from forerun.steps.simulated import model_error, observer
from forerun.streams import stream
from forerun.study.schemes import Learned
from forerun.study.tasks import CycleTask


def run(request: Request) -> Product:
    """Continue from the previous block's restart state, or start near the truth of the day before."""
    task = request.task(CycleTask)
    model = task.model.build()
    space = model.space
    scheme = task.cycle.build(model, Learned(model_error(request, space, task.interval)))
    times = request.days.times(task.interval)
    if request.has("previous"):
        restart = restart_from_dataset(request.read("previous").open("restart"))
    else:
        start = times.start - task.interval
        truth = request.read("truth").states(space.variable, [start], space)[0]
        climate = request.read("climatology").open()[space.variable].to_numpy().reshape(-1, space.size)
        generator = stream(task.seed, "first states")
        states = first_states(truth, climate, task.cycle.members, task.cycle.initial_error, generator)
        if scheme.has_control:
            states = np.vstack([states.mean(axis=0), states])
        restart = Restart(start // task.interval, states)

    system = System(model, scheme, task.interval, task.seed)
    observations = observer(request.read("observations"), task.observing.build(model), task.interval, times)
    record = CycleRecord(system, len(restart.states), task.members_every, task.keep_backgrounds)
    for cycle in system.run(restart, observations, restart.cycle + len(times)):
        record.add(cycle)
        restart = cycle.restart
    return Product(record.dataset(), {"restart": restart_to_dataset(restart)})
