"""A fourth derivative, and a term that an IMEX method may take explicitly."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(nx: int = 512) -> braidpde.Problem:
    """The Kuramoto-Sivashinsky equation, a model of flame fronts that turns chaotic.

    u_t = -u_xx - u_xxxx - (u^2 / 2)_x, periodic on [0, 32 pi).

    The domain and the initial value are those of Kassam and Trefethen (2005). Try --method ark4.
    """

    def rhs(t: Array, u: Array, patch: braidpde.Patch) -> Array:
        return -patch.laplacian(u + patch.laplacian(u))

    def steepening(t: Array, u: Array, patch: braidpde.Patch) -> Array:
        return -patch.derivative(u * u / 2)

    def initial(x: Array) -> Array:
        return np.cos(x / 16) * (1 + np.sin(x / 16))

    grid = braidpde.Grid(nx, [(0, 32 * np.pi)], braidpde.Periodic())
    return braidpde.Problem.on_grid(grid, rhs, initial, (0, 50), explicit=steepening)
