"""Kinetics with one algebraic equation."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


REFERENCE = (
    0.1150794920661702, 0.1203831471567715e-2, 0.1611562887407974,
    0.3656156421249283e-3, 0.1708010885264404e-1, 0.4873531310307455e-2,
)  # fmt: skip


def problem() -> braidpde.Problem:
    """The chemical Akzo Nobel problem: five reactions under carbon dioxide, and an equilibrium.

    It is from the Test Set for IVP Solvers (Mazzia and Magherini, University of Bari, and Lioen and
    de Swart, CWI), whose reference solution at the end is `REFERENCE`.
    """

    def fun(t: Array, y: Array) -> Array:
        root, inflow = np.sqrt(y[1]), 3.3 * (0.9 / 737 - y[1])
        r1, r4, r5 = 18.7 * y[0] ** 4 * root, 0.09 * y[0] * y[3] ** 2, 0.42 * y[5] ** 2 * root
        net = 0.58 * (y[2] * y[3] - y[0] * y[4] / 34.4)  # of the reversible reaction
        rates = net - 2 * r1 - r4, inflow - r4 - (r1 + r5) / 2, r1 - net, -net - 2 * r4, net + r5
        return np.array([*rates, 115.83 * y[0] * y[3] - y[5]])

    y0 = [0.444, 0.00123, 0, 0.007, 0, 115.83 * 0.444 * 0.007]
    return braidpde.Problem(fun, y0, (0, 180), batched=True, mass=np.diag([1, 1, 1, 1, 1, 0]))
