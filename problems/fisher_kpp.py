"""A travelling wave, with boundary values that change in time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(nx: int = 257, d: float = 0.01, rate: float = 1.0) -> braidpde.Problem:
    """The Fisher-KPP equation, from Ablowitz and Zeppetella's exact front.

    u_t = d u_xx + rate u (1 - u) on [-1, 3], for t from 0 to 10.
    """
    if d <= 0 or rate <= 0:
        raise ValueError(f"d and rate must be positive, not {d} and {rate}")

    def front(t: Any, x: Array) -> Array:
        return (1 + np.exp(np.sqrt(rate / (6 * d)) * x - 5 * rate * t / 6)) ** -2

    def rhs(t: Array, u: Array, patch: Any) -> Array:
        return d * patch.laplacian(u) + rate * u * (1 - u)

    grid = braidpde.Grid((nx,), bounds=[(-1, 3)], boundary=braidpde.Dirichlet(front))
    return braidpde.Problem.on_grid(grid, rhs, lambda x: front(0.0, x), (0, 10))
