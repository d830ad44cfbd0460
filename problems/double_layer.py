"""Drift in a potential that the drifting charges make."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(nx: int = 201, debye: float = 0.02, voltage: float = 4.0) -> braidpde.Problem:
    """Ions crowd at two blocking electrodes, by the equations of Poisson, Nernst and Planck.

    c_t = (c_x + z c phi_x)_x for the charges z = 1 and -1, and 2 debye^2 phi_xx = n - p.

    Lengths are in gaps, and potentials in thermal voltages. Each layer tends to that of Gouy and
    Chapman, in which tanh(phi / 4) decays exponentially over the Debye length.
    """

    def rhs(t: Array, u: Array, patch: braidpde.Patch) -> list[Array]:
        p, n, phi = u
        poisson = 2 * debye**2 * patch.laplacian(phi) + p - n
        return [patch.drift(p, 1.0, phi), patch.drift(n, 1.0, -phi), poisson]

    x = (1 + np.tanh(4 * np.linspace(-1, 1, nx)) / np.tanh(4)) / 2
    blocking = braidpde.Flux(0.0)
    electrodes = braidpde.Dirichlet(-voltage), braidpde.Dirichlet(voltage)
    sides = {"p": blocking, "n": blocking, "phi": electrodes}
    grid = braidpde.Grid(points=[x], boundary=sides, fields=("p", "n", "phi"))
    return braidpde.Problem.on_grid(grid, rhs, [1.0, 1.0, 0.0], (0, 0.2), mass=[1, 1, 0])
