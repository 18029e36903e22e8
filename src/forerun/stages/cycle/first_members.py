"""The start of a cycle from a user's own members."""

from forerun.analysis.cycling import Restart, System
from forerun.arrays import Array
from forerun.errors import InputError
from forerun.formats.gridded.first_members import FirstMembers, read_first_members
from forerun.models.base import Model


def first_members(source: FirstMembers, model: Model, start: str | None) -> Array:
    """Return the ``(member, size)`` states in a source, with NaN for any parameter or past that it lacks."""
    optional = set(model.space.variables) - set(model.present_space.variables)
    return read_first_members(source, model.space, optional=optional, start=start)


def own_start(system: System, states: Array, members: int) -> Restart:
    """Return the start of a cycle of so many members, or raise an error for another count of states.

    A scheme with a control takes one state more as that control, which then comes first.
    """
    count = len(states)
    has_control = system.scheme.has_control and members > 1
    if count != members and not (has_control and count == members + 1):
        if members == 1:
            raise InputError(
                f"it has {count} members, and the cycle has one state: give one, such as their mean"
            )
        held = "one state" if count == 1 else f"{count} members"
        raise InputError(f"it has {held}, and the cycle {members}: leave members out, or make them the same")
    return system.start_from(states, control_given=count > members)
