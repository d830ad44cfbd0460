"""Layers of material, and Robin conditions."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(nx: int = 151, inside: float = 20.0, outside: float = -10.0) -> braidpde.Problem:
    """A wall of brick and insulation on the first three days of a frost, in SI units.

    c T_t = (k T_x)_x, with k T_x = h (T - T_air) into the air on both sides.

    It tends to the steady flux that the resistances in series give (Carslaw and Jaeger,
    Conduction of Heat in Solids, chapter III).
    """
    # The layers meet halfway between two points, where the harmonic mean is exact.
    x = np.linspace(0, 0.3, nx)
    brick = np.arange(nx) < 2 * nx // 3
    k, capacity = np.where(brick, 0.8, 0.04), np.where(brick, 1.5e6, 4e4)

    def rhs(t: Array, temperature: Array, patch: braidpde.Patch) -> Array:
        return patch.diffusion(temperature, patch.local(k), mean="harmonic")

    def mass(t: Array, temperature: Array, patch: braidpde.Patch) -> Array:
        return patch.local(capacity)

    sides = braidpde.Robin(8.0, k[0], 8.0 * inside), braidpde.Robin(25.0, k[-1], 25.0 * outside)
    grid = braidpde.Grid(points=[x], boundary=sides, fields=("T",))
    return braidpde.Problem.on_grid(grid, rhs, inside, (0, 3 * 86400), mass=mass)
