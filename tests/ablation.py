"""Switch each scheme and accelerator off in turn, and count what that costs.

None of them can make an answer wrong, so only counts show that one is broken, or of no use. The
cost of a job is the calls on its critical path, so run this on several ranks too::

    python tests/ablation.py [PART ...]
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

import braidpde
from braidpde import Dirichlet, Grid, Problem
from braidpde._methods import steppers
from braidpde._methods.radau import prediction
from braidpde._mgrit.hierarchy import Hierarchy
from braidpde._policy import cost, nesting, tuning
from braidpde._solvers import renewal, stages
from braidpde._solvers.matrix import NewtonMatrix
from braidpde._solvers.multigrid import Multigrid, stencils, vcycle
from braidpde._strategies.windows import ladder


def catalogue(name, parameters=None, **options):
    return lambda: braidpde.solve(braidpde.load_problem(name, **parameters or {}), **options)


def inclusion(points, conductivities, inside):
    """Conductors in an insulator."""

    def rhs(t, u, patch):
        k = np.where(inside(*patch.x), *conductivities)
        return patch.diffusion(u, k, mean="harmonic") + 1 + np.sin(3 * t)

    problem = Problem.on_grid(Grid((points, points), boundary=Dirichlet(0.0)), rhs, 0.0, (0, 2))
    return lambda: braidpde.solve(problem, method="radau", tol=1e-5, step_limit=300)


def forced():
    def fun(t, y):
        return np.array([np.sin(t) - y[0], y[0] - 2 * y[1]])

    return braidpde.solve(Problem(fun, [0, 0], (0, 3000), batched=True), tol=1e-9, **PLAIN)


PLAIN = {"compile": "off"}  # the compiled loop has its constants built in
PAPER = {"p": 2, "nx": 33}
JOBS = {
    "paper": catalogue("heat", PAPER, tol=1e-7),
    "paper, sequential": catalogue("heat", PAPER, tol=1e-6, strategy="sequential"),
    "paper, cycles": catalogue("heat", PAPER, tol=1e-7, always_cycle=True, cycle="F"),
    "paper, no guide": catalogue("heat", PAPER, tol=1e-8, cycle="F"),
    "paper, long steps": catalogue("heat", {"p": 3, "nx": 33}, steps=8, strategy="sequential"),
    "linear": catalogue("heat", {"nx": 33}, method="esdirk4", tol=1e-9),
    "porous": catalogue("heat", {"p": 2, "nx": 257}, method="radau", tol=1e-8, **PLAIN),
    "porous, 2D": catalogue("heat", {"p": 2, "nx": 41, "dim": 2}, method="radau", tol=1e-6),
    "block": inclusion(49, (1e4, 1), lambda x, y: (abs(x - 0.43) < 0.2) & (abs(y - 0.52) < 0.23)),
    "grains": inclusion(41, (1e3, 1e-2), lambda x, y: np.sin(17 * x) * np.sin(13 * y) > 0.3),
    "front": catalogue("fisher-kpp", tol=1e-8),
    "burgers": catalogue("burgers", method="radau5"),
    "robertson": catalogue("robertson"),
    "hires": catalogue("hires", method="esdirk4", tol=1e-6),
    "van der Pol": catalogue(
        "van-der-pol", {"mu": 1000}, method="radau", t_end=2000, tol=1e-6, **PLAIN
    ),
    "forced": forced,
    "fixed grid": catalogue("heat", PAPER, steps=64, levels=3, guess="constant"),
}


def _no_segments(patch):
    first = nesting.first_course
    patch.setattr(nesting, "first_course", lambda **k: replace(first(**k), may_probe=False))


def _sets(*triples):
    return lambda patch: [patch.setattr(*triple) for triple in triples]


class Part(NamedTuple):
    """`test_accelerators.py` holds each to its gain on one job."""

    switch_off: Callable
    job: str
    gain: float
    ranks: int = 1


def _less_effort(**limits):
    return _sets((stages, "_ONE_STAGE", stages._ONE_STAGE._replace(**limits)))


def _uncorrected(self, u, starts, ends, depth=0, kind=None):
    return ends


def _only_refit(self, *_):
    return self.solver.refit()


PARTS = {
    "guide": Part(_sets((steppers.Steppers, "guide", lambda *_: None)), "paper", 1.8),
    "cycles": Part(
        _sets((cost, "cycles_cost", lambda *_: np.inf)), "paper, no guide", 1.3, ranks=4
    ),
    "linearised correction": Part(
        _sets((steppers.Steppers, "linearised", lambda *_: None)), "paper", 1.1, ranks=4
    ),
    "segments": Part(_no_segments, "forced", 1.5, ranks=4),
    "coarse correction": Part(_sets((Hierarchy, "correct", _uncorrected)), "fixed grid", 1.3),
    "ladder": Part(_sets((ladder, "rungs_for", lambda *_: [])), "paper, cycles", 1.2),
    "coarse grids": Part(
        _sets((vcycle, "_DOMINANT", np.inf), (stencils, "_DOMINANT", np.inf)), "porous, 2D", 3
    ),
    "complex shifts": Part(_sets((stencils, "_STIFFEST", 0.0)), "porous, 2D", 1.1),
    "fitted interpolation": Part(_sets((Multigrid, "refit", lambda self: False)), "block", 2),
    "krylov": Part(_sets((NewtonMatrix, "strengthen", _only_refit)), "grains", 2),
    "last miss": Part(_sets((prediction, "_LEAST_SHARE", np.inf)), "van der Pol", 1.1),
    "trend": Part(_sets((tuning, "LEAST_TREND", 1), (tuning, "MOST_TREND", 1)), "van der Pol", 1.3),
    "kept rate": Part(_sets((renewal, "_RATE_REACH", 0)), "paper, sequential", 1.2),
    "kept Jacobian": Part(_sets((renewal, "_OLDEST", 0)), "paper, sequential", 1.5),
    "kept factors": Part(_sets((stages, "_NEAR_STEP", 0.0)), "paper, sequential", 1.5),
    "cheap renewal": Part(_sets((renewal, "_FEWEST_ITERATIONS", 100)), "porous", 1.3),
    "early renewal": Part(_less_effort(slowest=1.0), "paper, long steps", 1.15),
    "damping": Part(_less_effort(halvings=0), "paper, long steps", 1.3),
}


def calls(job, part=None):
    """Return the calls on a job's critical path, which are infinite if it fails."""
    with pytest.MonkeyPatch.context() as patch:
        if part is not None:
            PARTS[part].switch_off(patch)
        try:
            return JOBS[job]().stats["critical_path_calls"]
        except braidpde.BraidError:
            return np.inf


def main():
    from mpi4py import MPI

    usual = {job: calls(job) for job in JOBS}
    for part in sys.argv[1:] or PARTS:
        gains = {job: calls(job, part) / usual[job] for job in JOBS}
        notable = (f"{job} {gain:.2f}" for job, gain in gains.items() if abs(gain - 1) > 0.02)
        if MPI.COMM_WORLD.rank == 0:
            print(f"{part}: {'; '.join(notable)}", flush=True)


if __name__ == "__main__":
    main()
