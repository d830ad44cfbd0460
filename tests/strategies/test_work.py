"""More ranks never cost much and pay on long jobs, in calls that are counted from outside."""

import numpy as np
import pytest
import truth
from launch import on_ranks, world

import braidpde
from braidpde import Dirichlet, Grid, Periodic, Problem


class Counter:
    """Counts the states on which this rank evaluates a function."""

    def __init__(self):
        self.calls = 0

    def ode(self, function, y0, end, batched=True):
        def counted(t, y):
            self.calls += np.size(t)
            return np.array(function(t, y))

        return Problem(counted, y0, (0, end), batched=batched)

    def pde(self, function, grid, initial, end):
        def counted(t, u, patch):
            self.calls += np.size(t)
            return function(t, u, patch)

        return Problem.on_grid(grid, counted, initial, (0, end))

    def shares(self, problem, **options):
        """Return the calls of the busiest rank and of all, over those of sequential stepping."""
        self.calls, base = 0, None
        options["compile"] = "off"
        if world().rank == 0:
            base = braidpde.solve(problem, strategy="sequential", comm=alone(), **options).stats
        base, sequential = world().bcast((base, self.calls))
        self.calls = 0
        stats = braidpde.solve(problem, **options).stats
        calls = world().allgather(self.calls)
        assert stats["function_calls"] == pytest.approx(sum(calls), abs=100)
        assert max(calls) - 20 <= stats["critical_path_calls"] <= sum(calls)
        return max(calls) / sequential, sum(calls) / sequential, base["steps"]


def alone():
    from mpi4py import MPI

    return MPI.COMM_SELF


def forced(t, y):
    return [np.sin(t) - y[0], y[0] - 2 * y[1]]


def porous(t, u, patch):
    return 0.1 * patch.laplacian(abs(u) * u)


def burgers(t, u, patch):
    return 0.01 * patch.laplacian(u) - patch.derivative(u * u / 2)


def hump(x):
    return 0.1 + np.sin(np.pi * x)


def wave(x):
    return 0.5 + np.sin(2 * np.pi * x)


def short_jobs(count):
    line, ring = Grid(65, boundary=Dirichlet()), Grid(128, boundary=Periodic())
    return {
        "porous": (count.pde(porous, line, hump, 5), {}),
        "burgers": (count.pde(burgers, ring, wave, 1), {"method": "esdirk4"}),
        "robertson": (count.ode(truth.robertson, [1, 0, 0], 1e5), {"rtol": 1e-10, "tol": 1e-14}),
        "hires": (
            count.ode(truth.hires, [1, 0, 0, 0, 0, 0, 0, 0.0057], 321),
            {"method": "esdirk4"},
        ),
        "lorenz": (count.ode(truth.lorenz, [1, 1, 1], 60), {"method": "dopri5", "tol": 1e-6}),
        "lorenz, auto": (count.ode(truth.lorenz, [1, 1, 1], 100, False), {}),
        "van der Pol": (count.ode(lambda t, y: truth.van_der_pol(t, y, 100), [2, 0], 500), {}),
    }


def long_jobs(count):
    line, ring = Grid(33, boundary=Dirichlet()), Grid(64, boundary=Periodic())
    return {
        "porous": (count.pde(porous, line, hump, 5), {"method": "sdirk2", "tol": 1e-8}),
        "burgers": (count.pde(burgers, ring, wave, 1), {"method": "sdirk2", "tol": 1e-7}),
        "forced": (count.ode(forced, [0, 0], 30), {"method": "bs3", "tol": 1e-11}),
        "predators": (count.ode(truth.lotka_volterra, [1, 1], 62), {"method": "bs3", "tol": 1e-10}),
        "van der Pol": (count.ode(truth.van_der_pol, [2, 0], 20), {"method": "bs3", "tol": 1e-9}),
        "forgets": (count.ode(forced, [0, 0], 8000), {"tol": 1e-9}),
    }


@on_ranks(8)
def test_short_and_chaotic_jobs_lose_little():
    count = Counter()
    for name, (problem, options) in short_jobs(count).items():
        busiest, _, _ = count.shares(problem, **options)
        assert busiest <= 1.1, (name, busiest)


@on_ranks(8)
def test_long_jobs_are_shared_out_cheaply():
    count = Counter()
    for name, (problem, options) in long_jobs(count).items():
        busiest, total, steps = count.shares(problem, **options)
        assert steps > 5000 and total <= 2 and busiest <= 0.35, (name, steps, busiest, total)


@pytest.mark.slow
@on_ranks(1, 3)
def test_watching_a_run_does_not_change_it():
    watchers = [
        {"verbose": True},
        {"checkpoint": "state.h5"},
        {"checkpoint": "state.h5", "checkpoint_every": 1e-9},
        {"output": "u.h5", "monitor": lambda t, u: None},
    ]
    for name, parameters, options in [
        ("heat", {"p": 2, "nx": 17}, {"tol": 1e-6}),
        ("heat", {"p": 2, "nx": 17}, {"tol": 1e-5, "always_cycle": True, "cycle": "W"}),
        ("heat", {"p": 2, "nx": 9, "forcing": 2}, {"t_end": 60, "method": "esdirk5", "tol": 1e-6}),
        ("hires", {}, {}),
        ("lotka-volterra", {}, {"tol": 1e-9}),
        ("dilution", {}, {"strategy": "paper"}),
    ]:
        problem = braidpde.load_problem(name, **parameters)
        plain = braidpde.solve(problem, **options)
        for watcher in watchers:
            watched = braidpde.solve(problem, **options, **watcher)
            same = np.array_equal(watched.grid, plain.grid) & np.array_equal(watched.u, plain.u)
            assert same, (name, options, watcher)
