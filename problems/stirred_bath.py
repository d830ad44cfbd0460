"""A lumped unknown: a bath that a pellet depletes."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(nr: int = 101, alpha: float = 1.0) -> braidpde.Problem:
    """A sphere takes up a solute from a stirred bath of alpha times its volume.

    c_t = Laplacian(c) for r < 1, with c = bath at r = 1, from c = 0 and bath = 1. The bath loses
    what flows in, and both end at alpha / (1 + alpha).

    The bath follows a series in exp(-q^2 t), with tan(q) = 3 q / (3 + alpha q^2).
    """
    if alpha <= 0:
        raise ValueError(f"alpha must be positive, not {alpha}")

    def rhs(t: Array, c: Array, patch: braidpde.Patch) -> Array:
        return patch.laplacian(c)

    def loss(t: Array, c: Array, patch: braidpde.Patch) -> Array:
        return -patch.inflow(c, 1.0, "r+")

    r = np.sin(np.linspace(0, 1.5, nr)) / np.sin(1.5)
    sides = braidpde.Neumann(0.0), braidpde.Dirichlet(lambda t, r, bath: bath)
    grid = braidpde.Grid(points=[r], geometry="spherical", boundary=sides, fields=("c",))
    bath = braidpde.Scalar(1.0, loss, mass=alpha * 4 * np.pi / 3)
    return braidpde.Problem.on_grid(grid, rhs, 0.0, (0, 0.3), scalars={"bath": bath})
