"""A domain that is no box, and the heat through its wall."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(nx: int = 129, radius: float = 0.15, biot: float = 10.0) -> braidpde.Problem:
    """A plate that is hot along one edge, and is cooled through three holes.

    T_t = Laplacian(T), with -dT/dn = biot T in the holes.

    At rest, what enters at the hot edge leaves through the holes.
    """

    def inside(x: Array, y: Array) -> Array:
        centres = (0.5, 0.3), (0.9, 0.7), (1.4, 0.4)
        return np.min([np.hypot(x - a, y - b) - radius for a, b in centres], axis=0)

    def rhs(t: Array, temperature: Array, patch: braidpde.Patch) -> Array:
        return patch.laplacian(temperature)

    def cooling(t: Array, temperature: Array, patch: braidpde.Patch) -> Array:
        return -patch.inflow(temperature, 1.0, "wall")

    hot, closed = braidpde.Dirichlet(1.0), braidpde.Neumann(0.0)
    grid = braidpde.Grid(
        (nx, (nx + 1) // 2), [(0, 2), (0, 1)], [(hot, closed), closed], ("T",),
        inside=inside, wall=braidpde.Robin(biot, 1.0, 0.0),
    )  # fmt: skip
    return braidpde.Problem.on_grid(grid, rhs, 1.0, (0, 1), observe={"cooling": cooling})
