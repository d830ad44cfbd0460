"""Measure the estimates of the total error on one rank, and print a table's rows as JSON.

Usage: python -m benchmarks.total_error estimates|cost|accuracy REPEATS
"""

import json
import sys
from collections.abc import Iterator
from functools import partial
from math import prod
from time import perf_counter

import braidpde
from benchmarks.report import Row
from tests import exact
from tests.truth import rms

TOL = 1e-6
ACCURACIES = 1e-3, 1e-4, 1e-5, 1e-6, 1e-7
MOST_UNKNOWNS = 1.2e6  # that plain refinement is run with. Beyond, its time is projected
heat = partial(braidpde.load_problem, "heat", p=2)
JOBS = {
    "heat --p 2 --nx 4097": (lambda: heat(nx=4097), {}),
    "heat --p 2 --nx 65 --dim 2": (lambda: heat(nx=65, dim=2), {}),
    "heat --p 2 --nx 21 --dim 3": (lambda: heat(nx=21, dim=3), {}),
    "Fisher, 8193": (lambda: exact.fisher(8193).problem, {"method": "esdirk4"}),
    "front, 257 x 257": (lambda: exact.oblique_front(257).problem, {"method": "esdirk4"}),
    "cube, 49 x 49 x 49": (lambda: exact.cube(49).problem, {"method": "esdirk4"}),
}


def timed(repeats: int, problem: braidpde.Problem, **options) -> tuple[float, braidpde.Solution]:
    times = []
    for _ in range(repeats):
        begun = perf_counter()
        solution = braidpde.solve(problem, **options)
        times.append(perf_counter() - begun)
    return min(times), solution


def estimates(repeats: int) -> Iterator[Row]:
    for kind in ("TUNED", "HELD_OUT", "ROUGH"):
        for make in getattr(exact, kind):
            known = make()
            solution = braidpde.solve(known.problem, tol=TOL, estimate_error=True)
            on_grid = braidpde.solve(known.problem, tol=TOL / 1e4, method="radau").u
            yield {
                "problem": make.__name__,
                "set": kind.lower(),
                "in time": solution.stats["time_error"] / rms(solution.u - on_grid),
                "in space": solution.stats["space_error"] / rms(on_grid - known.at(solution.t)),
                "trusted": "yes" if solution.stats["error_trusted"] else "no",
            }


def cost(repeats: int) -> Iterator[Row]:
    for name, (make, options) in JOBS.items():
        for method in (options, {"method": "auto"}):
            problem = make()
            braidpde.solve(problem, tol=1e-3, estimate_error=True, **method)  # loads the kernels
            plain, solution = timed(repeats, problem, tol=TOL / 10, **method)
            both, _ = timed(repeats, problem, tol=TOL / 10, estimate_error=True, **method)
            axes = solution.u.ndim - 1
            described = {"job": name, "axes": axes, "method": solution.stats["method"]}
            yield described | {
                "steps": solution.stats["steps"],
                "seconds": plain,
                "ratio": both / plain,
            }


def refined(make, repeats: int) -> tuple[float, str]:
    """Return the time of the one plain solve that meets TOL, with the spacing halved until then."""
    n = make().grid.shape[0]
    while True:
        known = make(n)
        seconds, solution = timed(repeats, known.problem, tol=TOL / 10)
        error, axes = rms(solution.u - known.at(solution.t)), len(known.grid.shape)
        if error <= TOL:
            return seconds, f"{n}"
        if prod(solution.u.shape[1:]) * 2**axes > MOST_UNKNOWNS:
            factor = (error / TOL) ** 0.5  # at second order, and with work in proportion
            return seconds * factor**axes, f"{n * factor:.0f}, projected"
        n = 2 * n - n % 2


def accuracy(repeats: int) -> Iterator[Row]:
    for make in (*exact.TUNED, *exact.HELD_OUT):
        known = make()
        runs = {each: timed(1, known.problem, accuracy=each)[1] for each in ACCURACIES}
        worst = max(rms(run.u - known.at(run.t)) / each for each, run in runs.items())
        seconds, _ = timed(repeats, known.problem, accuracy=TOL)
        plain, points = refined(make, repeats)
        yield {
            "problem": make.__name__,
            "axes": len(known.grid.shape),
            "largest error / EPS": worst,
            "finest grid": runs[TOL].stats["grids"][-1][0],
            "seconds": seconds,
            "plain grid": points,
            "ratio": seconds / plain,
        }


if __name__ == "__main__":
    table = {"estimates": estimates, "cost": cost, "accuracy": accuracy}[sys.argv[1]]
    print(json.dumps(list(table(int(sys.argv[2])))))
