"""Problems in 2D and 3D whose semi-discrete equations have the exact solution `exact`.

It is linear along each axis, so that every operator is exact on it, however the grid is stretched.
"""

import numpy as np

import braidpde
from braidpde import Dirichlet, Grid, Neumann, Problem

END, JUMP = 3.0, 1.3
KINDS = "plain", "fields", "mass", "jump", "events", "tied", "late", "spacing", "hidden"


def shape_of(*x):
    return (1 + x[0]) * (2 - x[1]) / 4


def level(kind, t):
    return 2 + np.sin(2 * t) * np.exp(-t / 3) + (kind == "jump") * np.maximum(t - JUMP, 0)


def rate(kind, t):
    return (2 * np.cos(2 * t) - np.sin(2 * t) / 3) * np.exp(-t / 3) + (kind == "jump") * (t > JUMP)


def grid_of(kind, n, dim):
    points = [np.linspace(0, 1, n + k) ** (1.2 if k else 1) for k in range(dim)]
    moving = Dirichlet(lambda t, *x: level(kind, t) * shape_of(*x))
    sides = [moving, moving, Neumann(0)][:dim]
    return Grid(points=points, boundary=sides, fields=1 + (kind == "fields"))


def exact(kind, t, n=21, dim=2):
    """Return the solution, with time first."""
    x = np.meshgrid(*grid_of(kind, n, dim).x, indexing="ij")
    u = np.multiply.outer(level(kind, t), shape_of(*x))
    return np.stack([u, u], axis=1) if kind == "fields" else u


def problem(plate: str = "plain", n: int = 21, dim: int = 2):
    """Four kinds are of little or no use on another grid: tied, late, spacing and hidden."""
    kind, grid = plate, grid_of(plate, n, dim)
    ones = np.ones((*grid.shape, 1))

    def rhs(t, u, patch):
        shape = shape_of(*patch.x)
        off = u**2 - (level(kind, t) * shape) ** 2
        slope = 0.1 * patch.laplacian(u) - off + rate(kind, t) * shape
        if kind == "fields":
            return slope + off[::-1] / 2
        if kind == "tied" or (kind == "late" and t.max() > 1 and patch.comm.size == 1):
            return slope * ones
        if kind == "spacing":  # right on this grid alone
            return slope + np.round(patch.spacing[0] * (n - 1) - 1, 9) * np.sin(5 * t)
        if kind == "hidden":  # a stiff line of points that no coarser grid has
            return slope - 1e3 * off * (abs(patch.x[0] - 1 / (n - 1)) < 1e-9)
        return slope + (kind == "mass") * u * rate(kind, t) * shape

    def crossing(t, u, patch):
        return patch.integral(u) - 2.2 * patch.integral(shape_of(*patch.x) + 0 * u)

    keywords = {"mass": {"mass": lambda t, u, patch: 1 + u}, "events": {"events": [crossing]}}
    start = exact(kind, np.zeros(1), n, dim)[0]
    return Problem.on_grid(grid, rhs, start, (0, END), **keywords.get(kind, {}))


def error_of(solution):
    """Return the largest RMS error of a run of this file, in tolerances."""
    given = solution.stats["problem"]
    sizes = (int(given.get(f"parameter {name}", usual)) for name, usual in (("n", 21), ("dim", 2)))
    off = solution.u - exact(given["parameter plate"], solution.t, *sizes)
    rms = np.sqrt((off**2).reshape(len(off), -1).mean(axis=1)).max()
    return rms / solution.stats["options"]["tol"]


def load(kind, **parameters):
    return braidpde.load_problem(__file__, plate=kind, **parameters)
