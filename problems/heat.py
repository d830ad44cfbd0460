"""Linear and porous-medium diffusion, the model problem of doi:10.3390/a18080484."""

from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(
    p: float = 1.0, nx: int = 257, dim: int = 1, diffusivity: float = 0.1, forcing: float = 0.0
) -> braidpde.Problem:
    """Linear (p = 1) or porous-medium (p > 1) diffusion on the unit cube.

    u_t = diffusivity * Laplacian(|u|^(p-1) u) + forcing * sin(pi t)^2 * prod sin(pi x)

    for t from 0 to 5, on nx points in each of dim directions. The boundary keeps its value.
    """
    if not 1 <= p < np.inf:
        raise ValueError(f"p must be a finite number, 1 or above, not {p}")
    if not 0 < diffusivity < np.inf:
        raise ValueError(f"diffusivity must be positive and finite, not {diffusivity}")
    if dim not in (1, 2, 3):
        raise ValueError(f"dim must be 1, 2 or 3, not {dim}")
    if nx < 3:
        raise ValueError(f"nx must be 3 or above, not {nx}")

    def mobility(u: Array) -> Array:
        # The initial value is slightly negative at x = 1, where u^(p-1) would be NaN.
        return np.abs(u) if p == 2 else np.abs(u) ** (p - 1)

    @lru_cache(1)
    def profile(patch: Any) -> Any:
        return forcing * prod(np.sin(np.pi * x) for x in patch.x)

    def rhs(t: Array, u: Array, patch: Any) -> Array:
        slope = patch.laplacian(u if p == 1 else mobility(u) * u)
        slope *= diffusivity
        if forcing:
            slope += profile(patch) * np.sin(np.pi * t) ** 2
        return slope

    def jac(t: Array, u: Array, patch: Any, v: Array) -> Array:
        return diffusivity * p * patch.laplacian(mobility(u) * v)

    def initial(*x: Array) -> Any:
        return prod(10 * np.exp(-((xi - 0.435576) ** 2)) - 7.27185 for xi in x)

    grid = braidpde.Grid((nx,) * dim, boundary=braidpde.Dirichlet())
    return braidpde.Problem.on_grid(
        grid, rhs, initial, (0, 5), jac=jac, linear=p == 1, method="sdirk2", initial_steps=500
    )
