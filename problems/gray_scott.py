"""Two named fields on a periodic square."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(nx: int = 100, feed: float = 0.04, kill: float = 0.06) -> braidpde.Problem:
    """The Gray-Scott reaction, whose spots grow and divide.

    u_t = 2e-5 Laplacian(u) - u v^2 + feed (1 - u)
    v_t = 1e-5 Laplacian(v) + u v^2 - (feed + kill) v

    on the periodic unit square, with the diffusivities of Pearson (1993).
    """

    def rhs(t: Array, fields: Array, patch: braidpde.Patch) -> list[Array]:
        u, v = fields
        reaction = u * v * v
        return [
            2e-5 * patch.laplacian(u) - reaction + feed * (1 - u),
            1e-5 * patch.laplacian(v) + reaction - (feed + kill) * v,
        ]

    def initial(x: Array, y: Array) -> list[Array]:
        spots = sum(np.exp(-((x - a) ** 2 + (y - a) ** 2) / 0.003) for a in (0.45, 0.58))
        return [np.asarray(1 - spots / 2), np.asarray(spots / 2)]

    grid = braidpde.Grid((nx, nx), boundary=braidpde.Periodic(), fields=("u", "v"))
    return braidpde.Problem.on_grid(grid, rhs, initial, (0, 1000))
