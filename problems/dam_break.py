"""A system of conservation laws, with a shock."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(nx: int = 400, behind: float = 10.0, ahead: float = 2.0) -> braidpde.Problem:
    """A dam gives way in a channel, by the shallow-water equations in SI units.

    h_t + q_x = 0 and q_t + (q^2 / h + g h^2 / 2)_x = 0, for the depth h and the discharge q.

    A bore runs downstream and a fan upstream, as in Stoker's solution (Water Waves, 1957).
    """
    gravity = 9.81

    def flux(u: Array) -> list[Array]:
        h, q = u
        return [q, q * q / h + gravity * h * h / 2]

    def speed(u: Array) -> Array:
        h, q = u
        return np.abs(q / h) + np.sqrt(gravity * h)

    def rhs(t: Array, u: Array, patch: braidpde.Patch) -> Array:
        return patch.transport(u, flux, speed)

    def depth(x: Array) -> Array:
        return np.where(x < 0, behind, ahead)

    grid = braidpde.Grid(nx, [(-500, 500)], braidpde.Neumann(0.0), ("h", "q"))
    return braidpde.Problem.on_grid(grid, rhs, [depth, 0.0], (0, 40))
