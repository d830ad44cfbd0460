"""Right-hand sides that sleep.

A sleeping rank needs no core, so a small machine can show the wall time of a large one.
"""

import time

import numpy as np

import braidpde
from benchmarks.heat import Array

_PLATE = 65  # points along each side


def problem(kind: str, sleep: float) -> braidpde.Problem:
    def forced(t: float, y: Array) -> Array:
        time.sleep(sleep)
        return np.array([np.sin(t) - y[0], y[0] - 2 * y[1]])

    def robertson(t: float, y: Array) -> Array:
        time.sleep(sleep)
        a, b, c = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return np.array([b - a, a - b - c, c])

    def porous(t: Array, u: Array, patch: braidpde.Patch) -> Array:
        time.sleep(sleep * len(t))
        return 0.1 * patch.laplacian(abs(u) * u)

    def plate(t: Array, u: Array, patch: braidpde.Patch) -> Array:
        time.sleep(sleep * u.size / _PLATE**2)  # so that a coarser grid sleeps by its share
        x, y = patch.x
        source = 20 * np.sin(np.pi * x) * np.sin(np.pi * y) * (1 + np.sin(3 * t))
        return patch.diffusion(u, 1 + u * u / 2) + source

    if kind == "plate":
        return braidpde.Problem.on_grid(braidpde.Grid((_PLATE, _PLATE)), plate, 0.0, (0, 5))
    if kind == "porous":
        return braidpde.Problem.on_grid(braidpde.Grid(65), porous, lambda x: np.sin(3 * x), (0, 5))
    if kind == "robertson":
        return braidpde.Problem(robertson, [1, 0, 0], (0, 1e5))
    return braidpde.Problem(forced, [0, 0], (0, 30))
