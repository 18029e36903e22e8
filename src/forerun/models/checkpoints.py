"""How much of a forecast an adjoint keeps."""

from math import ceil, sqrt

TRAJECTORY_BYTES = 128 * 2**20


def segments(steps: int, state_bytes: int) -> tuple[int, int]:
    """Return how many checkpoints to keep, and the steps from one to the next.

    Every state is kept while that fits in ``TRAJECTORY_BYTES``, and else about 2√n of them.
    """
    length = min(steps, max(TRAJECTORY_BYTES // state_bytes, ceil(sqrt(steps))))
    return ceil(steps / length), length
