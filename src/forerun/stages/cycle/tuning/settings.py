"""The section ``tune``, and the checks of its keys and ranges."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, JsonValue, TypeAdapter, ValidationError, field_validator

from forerun.analysis.tuning.ranges import Range, Value
from forerun.engine.document import explain
from forerun.engine.settings import Settings, blame, fault
from forerun.engine.sweeps import assigned
from forerun.errors import InputError
from forerun.stages.cycle.choice import with_values
from forerun.stages.cycle.schemes import CycleBase, CycleSettings

LOW = 0
HIGH = 1


class TuneSettings(Settings):
    """Keys of the cycle that are [chosen on the training days](../tuning.md)."""

    trials: Annotated[int, Field(ge=2, le=1000)] = 20
    """The most cycles through the training days."""
    ranges: dict[str, JsonValue]
    """The lowest and the highest value by dotted key, such as `cycle.inflation: [1.0, 1.3]`. With `null`, an
    experiment drops a range of the study's."""
    against: Literal["truth", "observations"] | None = None
    """Minimize the analysis's error, or the innovations. By default the first, if there is a truth."""

    @field_validator("ranges")
    @classmethod
    def _are_ranges(cls, given: dict[str, Any]) -> dict[str, Any]:
        ranges = {key: ends for key, ends in sorted(given.items()) if ends is not None}
        if not ranges:
            raise InputError("give at least one, such as cycle.inflation: [1.0, 1.3]; or say tune: null")
        for key, ends in ranges.items():
            if isinstance(ends, dict):
                raise fault(key, "join the parts of a key with dots, as in cycle.inflation: [1.0, 1.3]")
            if not key.startswith("cycle."):
                raise fault(
                    key, "only a key of the cycle can be tuned, such as cycle.inflation: sweep any other"
                )
            if key == "cycle.initial_error":
                raise fault(key, "it says how much of the truth the first states are given: set it yourself")
            with blame(key):
                Range.of(key, ends)
        return ranges

    def ends(self, side: int) -> dict[str, Value]:
        """Return the ``LOW`` or the ``HIGH`` end of each range."""
        ranges: dict[str, Any] = self.ranges
        return {key: ends[side] for key, ends in ranges.items()}

    def scales(self, cycle: CycleBase, interval: int) -> dict[str, Range]:
        """Return each range with the kind of number that its key takes."""
        ranges: dict[str, Any] = self.ranges
        scales = {}
        for key, ends in ranges.items():
            *sections, name = key.split(".")[1:]
            section: Any = cycle
            for each in sections:
                section = section[each] if isinstance(section, dict) else getattr(section, each)
            field = getattr(type(section), "model_fields", {}).get(name)
            is_share = field is not None and any(getattr(each, "le", 0) == 1 for each in field.metadata)
            # The cycle has the upper end, as its key's type reads it. A user's own parameter has no type.
            value = section[name] if isinstance(section, dict) else getattr(section, name)
            whole = isinstance(value, int) and not any(isinstance(end, float) for end in ends)
            with blame(f"tune.ranges.{key}"):
                scales[key] = Range.of(key, ends, whole=whole, is_share=is_share, interval=interval)
        return scales

    def at_upper_ends(self, cycle: Mapping[str, Any]) -> Any:
        """Return a study file's section ``cycle`` with the upper ends, after trying it with either ends."""
        for side in (LOW, HIGH):
            values = assigned({"cycle": cycle}, self.ends(side))["cycle"]
            try:
                TypeAdapter(CycleSettings).validate_python(values)
            except ValidationError as error:
                for details in error.errors():
                    self._blame_range(*explain(details, values))
        return values

    def _blame_range(self, place: tuple[str | int, ...], message: str) -> None:
        """Raise a fault if one in the cycle concerns a tuned key. Any other is left to the cycle itself."""
        found = ".".join(map(str, ("cycle", *place)))
        for key in self.ranges:
            if place and f"{key}.".startswith(f"{found}."):
                raise fault(f"tune.ranges.{key}", message)

    def cycle_at(self, side: int, cycle: CycleBase) -> CycleBase:
        """Return a cycle with one end of each range, or raise a fault if those do not go together."""
        try:
            return with_values(cycle, "cycle", self.ends(side))
        except ValidationError as error:
            place, message = explain(error.errors()[0], cycle.model_dump(mode="json"))
            raise fault("tune.ranges", f"at their ends, {'.'.join(map(str, place))}: {message}") from None
