"""An operator on something that is no field, with conditions of its own."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(nx: int = 257, width: float = 0.02) -> braidpde.Problem:
    """The Cahn-Hilliard equation, in which a mixture separates into two phases.

    c_t = Laplacian(mu), with mu = c^3 - c - width^2 Laplacian(c), and no flux at the walls.

    It keeps the integral of c, and its interfaces tend to tanh(x / (sqrt(2) width)) (Cahn and
    Hilliard 1958).
    """

    def rhs(t: Array, c: Array, patch: braidpde.Patch) -> Array:
        potential = c * c * c - c - width**2 * patch.laplacian(c)
        return patch.laplacian(potential, boundary=braidpde.Neumann(0.0))

    def initial(x: Array) -> Array:
        return 0.1 + 0.1 * np.cos(3 * np.pi * x) + 0.05 * np.cos(4 * np.pi * x)

    grid = braidpde.Grid(nx, boundary=braidpde.Neumann(0.0), fields=("c",))
    return braidpde.Problem.on_grid(grid, rhs, initial, (0, 0.1))
