"""Numba's settings, and the argument types of the kernels."""

import contextlib
import fcntl
from collections.abc import Callable
from typing import Any

import numba

INT, REAL, FLAG = numba.int64, numba.float64, numba.boolean
VECTOR, BATCH, BATCHES = (numba.types.Array(REAL, n, "C", readonly=True) for n in (1, 2, 3))
INDICES = numba.types.Array(INT, 1, "C", readonly=True)
FLAGS_OUT, VECTOR_OUT, BATCH_OUT, BATCHES_OUT = FLAG[::1], REAL[::1], REAL[:, ::1], REAL[:, :, ::1]


def compiled(*arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function now, for arguments of these types."""
    # No flag here assumes finite values: a NaN must reach whoever checks for it.
    flags = {"error_model": "numpy", "fastmath": {"contract"}}

    def decorate(function: Callable[..., Any]) -> Any:
        with open(__file__) as lock:
            # Of many ranks that start at once, one compiles and the others read its cache.
            with contextlib.suppress(OSError):  # some cluster file systems have no locks
                fcntl.flock(lock, fcntl.LOCK_EX)
            try:
                return numba.njit([arguments], cache=True, **flags)(function)
            except (RuntimeError, OSError):  # nowhere to write a cache
                return numba.njit([arguments], **flags)(function)

    return decorate
