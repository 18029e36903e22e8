"""A block of the cycle."""

from forerun.analysis.cycling import Observer, Restart, System
from forerun.steps.request import Product, Request
from forerun.steps.simulated import learned, observer
from forerun.store.cycles import CycleRecord, restart_from_dataset, restart_to_dataset
from forerun.study.tasks import CycleTask, SystemTask
from forerun.units import DAY


def prepare(request: Request, task: SystemTask) -> tuple[System, Restart, Observer]:
    """Continue from the previous block's restart state, or start near the truth of the day before."""
    model, settings, interval = task.model.build(), task.cycle, task.interval
    space, times = model.space, request.days.times(interval)
    known = learned(request, space, interval)
    system = settings.system(model, interval, known, task.seed)
    if request.has("previous"):
        restart = restart_from_dataset(request.read("previous").open("restart"))
    else:
        start = times.start - interval
        truth = request.read("truth").states(space.variable, [start], space)[0]
        restart = system.start(
            start // interval, truth, known.climate, settings.members, settings.initial_error
        )
    first = max(restart.cycle - system.history, int(restart.memory.get("first_cycle", restart.cycle))) + 1
    read = range(first * interval, times.stop, interval)
    return (
        system,
        restart,
        observer(request.read("observations"), task.observing.build(model), interval, read),
    )


def run(request: Request) -> Product:
    """Cycle through the block, and keep the last restart state."""
    task = request.task(CycleTask)
    system, restart, observations = prepare(request, task)
    record = CycleRecord(system, len(restart.states), task.members_every, task.keep_backgrounds)
    for cycle in system.run(restart, observations, request.days.last * DAY // task.interval):
        record.add(cycle)
        restart = cycle.restart
    return Product(record.dataset(), {"restart": restart_to_dataset(restart)})
