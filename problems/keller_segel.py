"""Advection by another field, which is elliptic."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[Any]


def problem(nx: int = 201, chi: float = 30.0, seed: float = 0.1) -> braidpde.Problem:
    """The Keller-Segel model, in which cells climb the gradient of a signal that they make.

    n_t = n_xx - (chi n c_x)_x, and 0 = c_xx + n - c, with closed walls.

    A small wave cos(k x) on n = 1 grows at the rate k^2 (chi / (1 + k^2) - 1) (Keller and Segel
    1970). The signal has the mass 0, so it follows the cells at once.
    """

    def rhs(t: Array, fields: Array, patch: braidpde.Patch) -> list[Array]:
        n, c = fields
        drift = patch.advection(n, chi * patch.derivative(c), scheme="central")
        return [patch.laplacian(n) + drift, patch.laplacian(c) + n - c]

    def initial(x: Array) -> list[Array | float]:
        return [1 + seed * np.cos(np.pi * x), 1.0]

    boundary = {"cells": braidpde.Flux(0.0), "signal": braidpde.Neumann(0.0)}
    grid = braidpde.Grid(nx, boundary=boundary, fields=("cells", "signal"))
    return braidpde.Problem.on_grid(grid, rhs, initial, (0, 0.4), mass=(1, 0))
