"""Stiff kinetics, with a Jacobian."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(k1: float = 0.04, k2: float = 3e7, k3: float = 1e4) -> braidpde.Problem:
    """Robertson's three stiff reactions, with the rate constants k1, k2 and k3.

    The second species stays below 4e-5, so try --tol 1e-12 --rtol 1e-7.
    """

    def fun(t: Array, y: Array) -> Array:
        first, second, third = k1 * y[0], k2 * y[1] ** 2, k3 * y[1] * y[2]
        return np.array([third - first, first - second - third, second])

    def jac(t: float, y: Array) -> Array:
        first, second = np.array([k1, 0, 0]), np.array([0, 2 * k2 * y[1], 0])
        third = np.array([0, k3 * y[2], k3 * y[1]])
        return np.array([third - first, first - second - third, second])

    return braidpde.Problem(fun, [1, 0, 0], (0, 1e5), jac=jac, batched=True)
