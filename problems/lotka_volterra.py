"""A periodic test problem of doi:10.3390/a18080484."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(y0: tuple[float, float] = (1.0, 1.0)) -> braidpde.Problem:
    """Lotka and Volterra's prey and predators, over two periods.

    y1' = 0.1 y1 - 0.3 y1 y2 and y2' = 0.5 (y1 - 1) y2, for t from 0 to 62.
    """
    if len(y0) != 2:
        raise ValueError(f"y0 must be 2 numbers, not {len(y0)}")

    def fun(t: Array, y: Array) -> Array:
        prey, predators = y
        return np.array([(0.1 - 0.3 * predators) * prey, 0.5 * (prey - 1) * predators])

    return braidpde.Problem(
        fun, y0, (0, 62), batched=True, method="bs3", norm="l2", initial_steps=128
    )
