"""Time models beside the plain box on one rank, and print a table's rows as JSON.

Usage: python -m benchmarks.models REPEATS
"""

import json
import sys
from functools import partial

import numpy as np

import braidpde
from benchmarks.total_error import timed
from braidpde import Dirichlet, Flux, Grid, Neumann, Problem, Robin, Scalar


def holes(x, y):
    return np.hypot(x % 0.25 - 0.125, y % 0.25 - 0.125) - 0.07


def plate(**shape) -> Problem:
    hot = Dirichlet(lambda t, x, y: np.tanh(10 * t))
    grid = Grid((257, 257), boundary=[(hot, Neumann()), Neumann()], **shape)
    return Problem.on_grid(grid, lambda t, u, patch: patch.laplacian(u), 0.0, (0, 1))


def pellet(shape: tuple[int, ...], has_bath: bool) -> Problem:
    """It takes up a solute from a bath, which it depletes or which stays as it is."""

    def rate(t, u, patch, bath):
        return -patch.integral(4 * (bath - u), side="x+")

    def rhs(t, u, patch):
        return patch.diffusion(u, 1 + u) - u * u

    uptake = Flux(lambda t, u, *x, bath=1.0: 4 * (bath - u))
    grid = Grid(shape, boundary=[(Neumann(), uptake), *[Neumann()] * (len(shape) - 1)])
    scalars = {"bath": Scalar(1.0, rate)} if has_bath else None
    return Problem.on_grid(grid, rhs, 0.0, (0, 2), scalars=scalars)


# Each model, and the plain one that it is compared with. They are made anew for each solve, so that
# the time includes measuring a shape.
PAIRS = {
    "16 holes, Flux": (lambda: plate(inside=holes, wall=Flux(0.0)), plate),
    "16 holes, Robin": (lambda: plate(inside=holes, wall=Robin(10.0, 1.0)), plate),
    "16 holes, Dirichlet": (lambda: plate(inside=holes, wall=Dirichlet(0.0)), plate),
    **{
        f"a bath, {shape}": (partial(pellet, shape, True), partial(pellet, shape, False))
        for shape in [(2001,), (129, 129)]
    },
}


def rows(repeats: int):
    for name, pair in PAIRS.items():
        braidpde.solve(pair[0](), tol=1e-2)  # loads the kernels
        runs = [[timed(1, make(), tol=1e-6)[0] for make in pair] for _ in range(repeats)]
        seconds, plain = np.min(runs, axis=0)
        yield {"model": name, "seconds": seconds, "plain": plain, "ratio": seconds / plain}


if __name__ == "__main__":
    print(json.dumps(list(rows(int(sys.argv[1])))))
