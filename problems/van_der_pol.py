"""A test problem of doi:10.3390/a18080484 that can be made stiff."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(mu: float = 2.0, y0: tuple[float, float] = (2.0, 0.0)) -> braidpde.Problem:
    """Van der Pol's oscillator, which is stiff for large mu.

    y1' = y2 and y2' = mu (1 - y1^2) y2 - y1, for t from 0 to 20.
    """
    if len(y0) != 2:
        raise ValueError(f"y0 must be 2 numbers, not {len(y0)}")

    def fun(t: Array, y: Array) -> Array:
        x, v = y
        return np.array([v, mu * (1 - x * x) * v - x])

    return braidpde.Problem(
        fun, y0, (0, 20), batched=True, method="bs3", norm="l2", initial_steps=512
    )
