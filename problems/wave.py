"""An equation of second order in time, as two fields."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(nx: int = 401, speed: float = 1.0) -> braidpde.Problem:
    """A pulse on a string, which splits, and returns from the fixed ends upside down.

    u_tt = speed^2 u_xx, written as u_t = v and v_t = speed^2 u_xx.

    d'Alembert's formula gives the solution.
    """

    def rhs(t: Array, fields: Array, patch: braidpde.Patch) -> list[Array]:
        u, v = fields
        return [v, speed**2 * patch.laplacian(u)]

    def initial(x: Array) -> list[Array | float]:
        return [np.exp(-200 * (x - 0.5) ** 2), 0.0]

    grid = braidpde.Grid(nx, boundary=braidpde.Dirichlet(0.0), fields=("u", "v"))
    return braidpde.Problem.on_grid(grid, rhs, initial, (0, 1))
