"""A linear test problem of doi:10.3390/a18080484."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(y0: tuple[float, float] = (0.3, 0.0)) -> braidpde.Problem:
    """Dilution in two tanks, a linear system with a known solution.

    y1' = -y1 / 5 and y2' = -2 (y2 - y1) / 5, for t from 0 to 20.
    """
    if len(y0) != 2:
        raise ValueError(f"y0 must be 2 numbers, not {len(y0)}")

    def fun(t: Array, y: Array) -> Array:
        return np.array([-y[0] / 5, -2 * (y[1] - y[0]) / 5])

    return braidpde.Problem(
        fun, y0, (0, 20), batched=True, method="bs3", norm="l2", initial_steps=128
    )
