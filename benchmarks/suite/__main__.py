"""Measure one solver's curve on one problem, in a process of its own, and print it as JSON.

Usage: python -m benchmarks.suite PROBLEM SOLVER REPEATS TOL...
"""

import json
import sys
from hashlib import sha256
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.heat import Array
from benchmarks.paths import RESULTS
from benchmarks.suite.problems import PROBLEMS, Ode
from benchmarks.suite.solvers import SOLVERS


def reference(name: str) -> Array:
    """A peer's solution at a far tighter tolerance, computed once and kept."""
    source = (Path(__file__).parent / "problems.py").read_bytes()
    path = RESULTS / "references" / f"{name}-{sha256(source).hexdigest()[:12]}.npy"
    if not path.exists():
        problem = PROBLEMS[name]
        small = isinstance(problem, Ode) or len(problem.shape) == 1
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(
            path, SOLVERS["LSODA"](problem, 1e-13) if small else SOLVERS["TS bdf"](problem, 1e-11)
        )
    return np.load(path)


def curve(name: str, solver: str, repeats: int, tols: list[float]) -> list[tuple[float, ...]]:
    """Return (tolerance, error, seconds) for each run. A first run, which warms up, is left out."""
    problem, truth, solve, points = PROBLEMS[name], reference(name), SOLVERS[solver], []
    scale = np.abs(truth).max(axis=0) if isinstance(problem, Ode) else 1.0
    solve(problem, tols[0])
    for tol in tols:
        times = []
        for _ in range(repeats):
            begun = perf_counter()
            u = solve(problem, tol)
            times.append(perf_counter() - begun)
        if solver.startswith("braidpde") and not isinstance(problem, Ode):
            u = problem.as_the_peers(u)
        error = np.sqrt((((u - truth) / scale) ** 2).mean(axis=1)).max()
        points.append((tol, float(error), min(times)))
    return points


def share_of_rhs(name: str, solver: str, tol: float) -> float:
    """Return the share of a peer's time that goes into the right-hand side."""
    problem, spent = PROBLEMS[name], 0.0
    rhs = problem.rhs

    def timed(t: float, u: Array) -> Array:
        nonlocal spent
        begun = perf_counter()
        f = rhs(t, u)
        spent += perf_counter() - begun
        return f

    vars(problem)["rhs"] = timed
    begun = perf_counter()
    SOLVERS[solver](problem, tol)
    return spent / (perf_counter() - begun)


if __name__ == "__main__":
    name, solver, repeats, *tols = sys.argv[1:]
    tols = [float(tol) for tol in tols]
    points = curve(name, solver, int(repeats), tols) if tols else len(reference(name))
    is_peer = tols and not solver.startswith("braidpde")
    print(json.dumps([points, share_of_rhs(name, solver, tols[0]) if is_peer else 0.0]))
