"""A check that a tuned key reaches no job but those that take the chosen value."""

from dataclasses import dataclass, field, fields
from typing import Any

from forerun.analysis.tuning.ranges import Value
from forerun.engine.jobs import Step
from forerun.engine.stage import Run, Stage
from forerun.errors import InputError
from forerun.stages.cycle.choice import FollowsTuning, with_values
from forerun.stages.cycle.schemes import CycleBase


@dataclass
class ListingRun(Run):
    """A run that lists its steps, and adds no job to the plan."""

    steps: list[Step] = field(default_factory=list)

    @classmethod
    def steps_of(cls, run: Run, experiment: Stage) -> list[Step]:
        """Return the steps that a run would have with other settings."""
        same = {each.name: getattr(run, each.name) for each in fields(Run) if each.init}
        same.update(experiment=experiment, stores={}, borrowed={})
        listing = cls(**same)
        for hook in ("plan", "finish"):
            experiment.gather(hook, listing)
        return listing.steps

    def add(self, step: Step, *_: Any, suffix: str = "", **__: Any) -> None:
        self.steps.append(step)
        self.stores[step.label() + suffix] = ""

    add_blocks = add


def require_followed(run: Run, cycle: CycleBase, values: dict[str, Value]) -> None:
    """Raise an error if a job that is planned now would keep a stand-in for one of some values.

    So it would if the plan for that value differs from this one by more than the jobs change themselves.
    """
    planned = ListingRun.steps_of(run, run.experiment)
    for key, value in values.items():
        other = run.experiment.model_copy(update={"cycle": with_values(cycle, "cycle", {key: value})})
        wanted = ListingRun.steps_of(run, other)
        followed = [
            step.with_choice({key: value}) if isinstance(step, FollowsTuning) else step for step in planned
        ]
        differing = [step for step in wanted if step not in followed]
        if not differing and len(wanted) == len(followed):
            continue
        name = (differing or wanted)[0].label()
        advice = "sweep it instead"
        if name == "verify" and cycle.smooths:
            advice += ", or leave 'smoothed' out of verification.methods"
        raise InputError(
            f"tune.ranges.{key} (experiment {run.experiment.name}): the step {name} needs this key before "
            f"it could be chosen: {advice}"
        )
