"""Compiled loops over batches, whose members are columns.

The batch index is the fastest, so most loops run over a flat array and vectorise. A kernel is
compiled, or read from Numba's cache, when it is first called.
"""

import importlib
import pkgutil

from .compiler import Kernel


def start() -> None:
    """Start Numba now, which takes far longer than loading any kernel afterwards."""
    from .columns import sum_of_squares

    sum_of_squares.load()


def load_all() -> None:
    """Load every kernel, which fills the cache for later runs."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    for kernel in Kernel.all:
        kernel.load()


def seconds_loading() -> float:
    """Return the time that this process has spent on loading kernels so far."""
    return Kernel.seconds


def numba_version() -> str:
    import numba

    return str(numba.__version__)
