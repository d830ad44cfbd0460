"""Radau with multigrid on large grids: growth, space ranks, and how near memory's speed."""

import json
import subprocess
import sys
from collections.abc import Iterator
from time import perf_counter

import numpy as np

from benchmarks.measure import launcher
from benchmarks.report import Table, at_least, at_most, goals

STAGES = 4
# An iteration reads the stages, the increments, the residual and the correction, and writes each.
STREAMS = 8
# The points along each axis, the axes, the tolerance and the space ranks.
JOBS = {
    "2D": (163, 2, 1e-6, 1),
    "2D, ten times": (513, 2, 1e-6, 1),
    "2D, ten times, split": (513, 2, 1e-6, 2),
    "3D": (30, 3, 1e-6, 1),
    "3D, ten times": (65, 3, 1e-6, 1),
    "3D, ten times, loose": (65, 3, 1e-3, 1),
}


def solve(points: int, axes: int, tol: float) -> dict[str, float]:
    """Time u_t = 0.1 Laplacian(0.1 u + u^2) + 2 u (1 - u), one iteration of it, and a copy."""
    import braidpde
    from braidpde._solvers.equations import StageEquations

    iterations, iterate = [], StageEquations.iterate

    def timed(equations: StageEquations) -> np.ndarray:
        begun = perf_counter()
        sizes = iterate(equations)
        iterations.append(perf_counter() - begun)
        return sizes

    StageEquations.iterate = timed
    problem = braidpde.Problem.on_grid(
        braidpde.Grid((points,) * axes, boundary=braidpde.Neumann()),
        lambda t, u, patch: 0.1 * patch.laplacian(0.1 * u + u * u) + 2 * u * (1 - u),
        lambda *x: np.exp(-30 * sum((xi - 0.4) ** 2 for xi in x)),
        (0, 4),
    )
    stats = braidpde.solve(problem, tol=tol, space_ranks="auto").stats
    arrays, copies = np.ones((STREAMS, STAGES * points**axes // stats["space_ranks"])), []
    for _ in range(9):
        begun = perf_counter()
        np.copyto(arrays[: STREAMS // 2], arrays[STREAMS // 2 :])
        copies.append(perf_counter() - begun)
    return {
        "seconds": stats["solve_seconds"],
        "steps": stats["steps"],
        "iterations": len(iterations),
        "ns an unknown and iteration": 1e9 * np.median(iterations) / points**axes,
        "over streaming": np.median(iterations) / np.median(copies),
    }


def measure(points: int, axes: int, tol: float, ranks: int) -> dict[str, float]:
    command = [
        *launcher(ranks),
        sys.executable,
        "-m",
        __spec__.name,
        json.dumps([points, axes, tol]),
    ]
    return json.loads(subprocess.check_output(command, stdin=subprocess.DEVNULL).splitlines()[0])


def run(repeats: int = 2) -> Iterator[Table]:
    rounds = [[measure(*job) for job in JOBS.values()] for _ in range(repeats)]
    best = [min(runs, key=lambda run: run["seconds"]) for runs in zip(*rounds, strict=True)]
    rows = [{"job": name} | run for name, run in zip(JOBS, best, strict=True)]
    yield Table("multigrid", f"Nonlinear diffusion with growth, best of {repeats}.", rows)
    small, large, split, cube, large_cube, loose = (run["seconds"] for run in best)
    yield goals(
        "multigrid",
        at_most("2D: ten times the unknowns", large / small, 12),
        at_most("3D: ten times the unknowns", large_cube / cube, 12),
        at_least("513 x 513: the gain of 2 space ranks", large / split, 1.6),
        at_most("65 x 65 x 65: tol 1e-3 / tol 1e-6", loose / large_cube, 1),
    )


if __name__ == "__main__":
    print(json.dumps(solve(*json.loads(sys.argv[1]))) + "\n", end="", flush=True)
