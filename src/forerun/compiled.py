"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., object])


def kernel(function: Function) -> Function:
    """Compile with Numba and cache on disk.

    Multiplies and adds may fuse, but sums are never reordered and NaN keeps its meaning, so a kernel gives
    the same bits on every call and a blow-up stays visible. The cache follows the kernel's own file alone:
    a kernel calls only kernels of its own module.
    """
    compile_ = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
    return cast(Function, compile_(function))


def inner_kernel(function: Function) -> Function:
    """Compile a kernel that allocates nothing, without the atomic reference counts of its arrays."""
    compile_ = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"}, _nrt=False)
    return cast(Function, compile_(function))


# Numba's handling of negative indices keeps a loop from being vectorized, so hot loops use unsigned ones.
unsigned = cast(Callable[[int], int], np.uint64)
