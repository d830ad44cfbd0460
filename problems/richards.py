"""A capacity and a conductivity that depend on the solution, and a prescribed flux."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[Any]


def problem(nz: int = 201, rain: float = 0.5, alpha: float = 4.0) -> braidpde.Problem:
    """Richards' equation: rain soaks down through a metre of soil to the water table.

    C(h) h_t = (K(h) (h_z + 1))_z, with K = exp(alpha h) and C = 0.3 alpha K.

    h is the pressure head in metres, and the rain is in units of the saturated conductivity. For
    this soil (Gardner 1958) the equation is linear in K, which gives its exact solution.
    """
    if not 0 <= rain <= 1:
        raise ValueError(f"rain must be between 0 and 1, where the soil saturates, not {rain}")

    def rhs(t: Array, head: Array, patch: braidpde.Patch) -> Array:
        k = np.exp(alpha * head)
        return patch.diffusion(head, k) + patch.advection(k, -1.0, scheme="central")

    def capacity(t: Array, head: Array, patch: braidpde.Patch) -> Array:
        return 0.3 * alpha * np.exp(alpha * head)

    sides = braidpde.Dirichlet(0.0), braidpde.Flux(rain)
    grid = braidpde.Grid(nz, boundary=sides, fields=("head",))
    return braidpde.Problem.on_grid(grid, rhs, lambda z: -z, (0, 0.5), mass=capacity)
