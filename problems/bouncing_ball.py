"""A model whose event resets the state."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]
GRAVITY = 9.81


def problem(restitution: float = 0.8, drag: float = 0.0) -> braidpde.Problem:
    """A ball that is dropped from a height of 1, and bounces.

    h' = v and v' = -g - drag v, for t from 0 to 3.5. At h = 0, v becomes -restitution v.
    """

    def fall(t: Array, y: Array) -> Array:
        return np.array([y[1], -GRAVITY - drag * y[1]])

    def floor(t: float, y: Array) -> float:
        return float(y[0])

    def bounce(t: float, y: Array) -> Array:
        return np.array([0.0, -restitution * y[1]])

    floor.direction = -1  # type: ignore[attr-defined]
    floor.reset = bounce  # type: ignore[attr-defined]
    return braidpde.Problem(fall, [1.0, 0.0], (0, 3.5), events=floor, batched=True)
