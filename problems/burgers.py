"""A flux in conservation form, on a periodic axis."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(nx: int = 256, viscosity: float = 0.01) -> braidpde.Problem:
    """The viscous Burgers equation, in which a wave steepens and decays.

    u_t + (u^2 / 2)_x = viscosity u_xx, periodic on [0, 1), for t from 0 to 1.
    """
    if viscosity <= 0:
        raise ValueError(f"viscosity must be positive, not {viscosity}")

    def rhs(t: Array, u: Array, patch: Any) -> Array:
        return viscosity * patch.laplacian(u) - patch.derivative(u * u / 2, axis=0)

    grid = braidpde.Grid((nx,), boundary=braidpde.Periodic())
    return braidpde.Problem.on_grid(grid, rhs, lambda x: 0.5 + np.sin(2 * np.pi * x), (0, 1))
