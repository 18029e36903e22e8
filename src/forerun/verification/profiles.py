"""Where a model's errors lie."""

from collections.abc import Collection, Iterable

import numpy as np

from forerun.arrays import Array
from forerun.models.base import Field


def mean_square(field: Field, errors: Iterable[Array], by: Collection[str] = ()) -> Array:
    """Return the mean square of a field of ``(case, ..., size)`` batches of errors, along some axes."""
    axes, total, count = list(field.space.axes), np.zeros(()), 0
    for batch in errors:
        squares = (field.apply(batch) ** 2).reshape(*batch.shape[:-1], *field.space.shape)
        others = tuple(index - len(axes) for index, name in enumerate(axes) if name not in by)
        total, count = total + squares.mean(axis=others).sum(axis=0), count + len(batch)
    return total / count
