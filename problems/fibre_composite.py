"""A conductivity that is a tensor."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(nx: int = 97, ratio: float = 20.0, angle: float = 30.0) -> braidpde.Problem:
    """A hot spot in a sheet that conducts far better along its fibres than across them.

    T_t = div(K grad T), with K = I + (ratio - 1) f f' for fibres in the direction f.

    The spot stays a Gaussian, whose covariance grows by 2 K t, until it feels the edges.
    """
    fibre = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    conductivity = np.eye(2) + (ratio - 1) * np.outer(fibre, fibre)

    def rhs(t: Array, temperature: Array, patch: braidpde.Patch) -> Array:
        return patch.diffusion(temperature, tensor=conductivity)

    def spot(x: Array, y: Array) -> Array:
        return np.exp(-(x * x + y * y) / 0.02)

    grid = braidpde.Grid((nx, nx), [(-1, 1), (-1, 1)], braidpde.Flux(0.0), ("T",))
    return braidpde.Problem.on_grid(grid, rhs, spot, (0, 0.002))
