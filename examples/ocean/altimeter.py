"""The height of the sea along a satellite's tracks, which cross the ocean diagonally and shift each day."""

import jax
import numpy as np
from ocean import POINTS, ocean, spacing

framework = "jax"
variables = "height"
error = 0.01  # metres
CORIOLIS, GRAVITY = 1e-4, 9.81


def tracks(time):
    """Return the rows and the columns along two ascending tracks and two descending ones."""
    rows = np.arange(POINTS)
    shift = 5 * (time // 86400) // 2
    columns = [shift + start + slope * rows for slope in (1, -1) for start in (0, POINTS // 2)]
    return np.tile(rows, 4), np.concatenate(columns) % POINTS


def points(time):
    rows, columns = tracks(time)
    return spacing * np.column_stack([columns, rows])


@jax.jit
@jax.vmap
def height(q):
    """Return f ψ / g, with the streamfunction ψ of the upper layer."""
    model = ocean(POINTS)
    state = model.create_initial_state(jax.random.key(0)).update(q=q)
    return CORIOLIS / GRAVITY * model.get_full_state(state).p[0]


def observe(states, time):
    rows, columns = tracks(time)
    return height(states)[:, rows, columns]
