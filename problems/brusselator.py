"""Two fields in two dimensions, with no flux through the boundary."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(nx: int = 33, a: float = 1.0, b: float = 3.4, d: float = 0.002) -> braidpde.Problem:
    """The Brusselator, a two-field reaction-diffusion system in 2D.

    u_t = d Laplacian(u) + a + u^2 v - (b + 1) u
    v_t = d Laplacian(v) + b u - u^2 v

    on the unit square, for t from 0 to 5.
    """

    def rhs(t: Array, fields: Array, patch: Any) -> list[Array]:
        u, v = fields
        reaction = u * u * v - b * u
        return [d * patch.laplacian(u) + a - u + reaction, d * patch.laplacian(v) - reaction]

    grid = braidpde.Grid((nx, nx), boundary=braidpde.Neumann(0.0), fields=2)
    return braidpde.Problem.on_grid(grid, rhs, lambda x, y: [0.5 + y, 1 + 5 * x], (0, 5))
