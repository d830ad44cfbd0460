"""Lotka-Volterra with a right-hand side that sleeps.

A sleeping rank needs no core, so a small machine can show the wall time of a large one.
"""

import time

import numpy as np
from numpy.typing import NDArray

import braidpde


def problem(sleep: float = 3e-4) -> braidpde.Problem:
    def rhs(t: float, y: NDArray[np.float64]) -> NDArray[np.float64]:
        time.sleep(sleep)
        prey, predators = y
        return np.array([0.1 * prey - 0.3 * prey * predators, 0.5 * (prey - 1) * predators])

    return braidpde.Problem(rhs, np.array([1.0, 1.0]), (0, 62))
