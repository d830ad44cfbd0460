"""A moving front with a known solution, in 1 to 3 dimensions."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(m: float = 2.0, nx: int = 201, dim: int = 1) -> braidpde.Problem:
    """Barenblatt's spreading solution of the porous-medium equation.

    u_t = Laplacian(u^m) on [-6, 6]^dim, for t from 1 to 2.
    """
    if m <= 1:
        raise ValueError(f"m must be above 1, not {m}")
    alpha = dim / (dim * (m - 1) + 2)
    k = alpha * (m - 1) / (2 * m * dim)

    def exact(t: Any, *x: Array) -> Array:
        core = 1 - k * sum(xi**2 for xi in x) * t ** (-2 * alpha / dim)
        return t**-alpha * np.maximum(core, 0) ** (1 / (m - 1))

    def rhs(t: Array, u: Array, patch: Any) -> Array:
        return patch.laplacian(np.abs(u) ** (m - 1) * u)

    grid = braidpde.Grid((nx,) * dim, [(-6, 6)] * dim, braidpde.Dirichlet(exact))
    return braidpde.Problem.on_grid(grid, rhs, lambda *x: exact(1.0, *x), (1, 2))
