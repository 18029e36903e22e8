"""How a step gets the values that the tuning has chosen.

The plan is made before any trial. There a tuned key has the upper end of its range, and a job puts the chosen
value in its place when it runs.
"""

from collections.abc import Mapping
from typing import Self

from forerun.analysis.tuning.ranges import Value
from forerun.engine.jobs import Job
from forerun.engine.settings import Kind, omitted_at_default
from forerun.engine.sweeps import assigned
from forerun.stages.nature.steps import Simulating
from forerun.store.trials import TUNING, chosen_trial, values_of


def with_values(section: Kind, name: str, values: Mapping[str, Value]) -> Kind:
    """Return a section, whose dotted name is given, with those of some values that lie in it."""
    own = {key.removeprefix(f"{name}."): each for key, each in values.items() if key.startswith(f"{name}.")}
    return type(section).model_validate(assigned(section.model_dump(mode="json"), own))


class FollowsTuning(Simulating):
    """A step with settings that may be tuned."""

    is_tuned: bool = False
    _as_released = omitted_at_default("is_tuned")

    def needs(self) -> set[str]:
        return super().needs() | ({TUNING} if self.is_tuned else set())

    def with_choice(self, values: Mapping[str, Value]) -> Self:
        """Return the step with some values, by their dotted keys in an experiment."""
        raise NotImplementedError

    def informed(self, job: Job) -> Self:
        step = super().informed(job)
        if not self.is_tuned:
            return step
        return step.with_choice(values_of(chosen_trial(job.read(TUNING).open())))
