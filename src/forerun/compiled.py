"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., object])


def compile_kernel(function: Function, *, allocates: bool, inline: bool = False) -> Function:
    """Compile with Numba, and cache on disk: beside the package, or else in the user's cache folder.

    Multiplies and adds may fuse, but sums are never reordered and NaN keeps its meaning, so a kernel gives
    the same bits on every call and a blow-up stays visible. A kernel that allocates nothing goes without the
    atomic reference counts of its arrays, which would cost as much as a short loop.
    """
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": allocates}
    try:
        return cast(Function, numba.njit(cache=not inline, forceinline=inline, **options)(function))
    except RuntimeError:  # No folder can be written, so every process compiles for itself.
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile a kernel. The cache follows its own file alone: it calls only kernels of its own module."""
    return compile_kernel(function, allocates=True)


def inner_kernel(function: Function) -> Function:
    """Compile such a kernel that allocates nothing."""
    return compile_kernel(function, allocates=False)


# Numba's handling of negative indices keeps a loop from being vectorized, so hot loops use unsigned ones.
unsigned = cast(Callable[[int], int], np.uint64)
