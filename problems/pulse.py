"""Advection that makes no new extrema."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(nx: int = 400, speed: float = 1.0, scheme: str = "limited") -> braidpde.Problem:
    """A pulse that is carried once around a ring.

    u_t + (speed u)_x = 0, periodic on [0, 1).

    The exact solution is the initial one, shifted. The default scheme uses the limiter of Koren
    (1993). Compare --scheme upwind and --scheme central.
    """

    def rhs(t: Array, u: Array, patch: braidpde.Patch) -> Array:
        return patch.advection(u, speed, scheme=scheme)

    grid = braidpde.Grid(nx, boundary=braidpde.Periodic())
    return braidpde.Problem.on_grid(grid, rhs, lambda x: np.exp(-200 * (x - 0.3) ** 2), (0, 1))
