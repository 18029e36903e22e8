"""The state of a model that steps from its last few states, as many emulators do.

The flat state holds the present x(t), and then the changes x(t) − x(t − kΔt) as further variables. So an
ensemble analysis moves the past along with the present, and whatever knows only the present keeps the
tendency. Where the past is not known, a change of zero says that it was like the present.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from forerun.arrays import Array
from forerun.models.layouts import check_names
from forerun.models.space import Space


def with_changes(present: Space, history: int) -> Space:
    """Return the space of a state that remembers ``history`` times, the present among them."""
    if history == 1:
        return present
    parts = list(present.variables.values())
    for back in range(1, history):
        ending = "change" if back == 1 else f"change{back}"
        for name, variable in present.variables.items():
            attributes = {"units": variable.units, "long_name": f"change of {name} since step −{back}"}
            unbounded = replace(variable, bounds=(-np.inf, np.inf), remembered=True)
            parts.append(replace(unbounded, variable=f"{name}_{ending}", attributes=attributes))
    check_names(parts)
    return Space.joined(parts)


def recent_states(library: Any, states: Any, size: int) -> Any:
    """Return ``(member, time, size)`` states, the oldest first. ``library`` is that of the arrays."""
    present = states[:, :size]
    earlier = [present - states[:, start : start + size] for start in range(size, states.shape[1], size)]
    return library.stack([*reversed(earlier), present], 1)


def followed_by(library: Any, recent: Any, newest: Any) -> Any:
    """Return the flat states in which ``newest`` follows the ``recent`` ones, whose oldest is dropped."""
    changes = [newest - recent[:, -back] for back in range(1, recent.shape[1])]
    return library.concatenate([newest, *changes], -1)


def gradient_before(through_step: Array, after: Array) -> Array:
    """Return the gradient by the flat states before a step: the adjoint of the two functions above.

    Args:
        through_step: ``(member, time, size)``, the gradient by the recent states through the newest one.
        after: The gradient by the flat states after the step.
    """
    newest_first = through_step[:, ::-1].copy()
    newest_first[:, :-1] -= after.reshape(through_step.shape)[:, 1:]
    by_present = newest_first.sum(axis=1, keepdims=True)
    return np.concatenate([by_present, -newest_first[:, 1:]], axis=1).reshape(after.shape)
