"""A complex field."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[Any]


def problem(nx: int = 512, speed: float = 2.0) -> braidpde.Problem:
    """A soliton of the nonlinear Schrödinger equation.

    i psi_t = -psi_xx / 2 - |psi|^2 psi, periodic on [-20, 20).

    The solution is sech(x + 5 - speed t) exp(i speed x + i (1 - speed^2) t / 2) (Zakharov and
    Shabat 1972).
    """

    def rhs(t: Array, psi: Array, patch: braidpde.Patch) -> Array:
        return 1j * (patch.laplacian(psi) / 2 + abs(psi) ** 2 * psi)

    def initial(x: Array) -> Array:
        return np.exp(1j * speed * x) / np.cosh(x + 5)

    grid = braidpde.Grid(nx, [(-20, 20)], braidpde.Periodic(), fields=("psi",))
    return braidpde.Problem.on_grid(grid, rhs, initial, (0, 5))
