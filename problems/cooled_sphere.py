"""A radial grid whose points crowd towards the surface."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(nr: int = 101, biot: float = 5.0) -> braidpde.Problem:
    """A sphere that a fluid cools by convection.

    T_t = Laplacian(T) for r < 1, with T_r = -biot T at r = 1, from T = 1.

    The solution is a series in sin(m r) / r, with 1 - m cot(m) = biot (Carslaw and Jaeger,
    Conduction of Heat in Solids, chapter IX).
    """

    def rhs(t: Array, temperature: Array, patch: braidpde.Patch) -> Array:
        return patch.laplacian(temperature)

    r = np.sin(np.linspace(0, 1.3, nr)) / np.sin(1.3)
    sides = braidpde.Neumann(0.0), braidpde.Robin(biot, 1.0, 0.0)
    grid = braidpde.Grid(points=[r], geometry="spherical", boundary=sides, fields=("T",))
    return braidpde.Problem.on_grid(grid, rhs, 1.0, (0, 0.5), linear=True)
