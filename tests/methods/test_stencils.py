"""The stencil multigrid: its rate on linear equations, and when it gives way to Galerkin levels."""

import contextlib
import tracemalloc

import numpy as np
import pytest
from launch import again_on, world

import braidpde
from braidpde import Dirichlet, Grid, Neumann, Periodic, Problem, Robin
from braidpde._methods.radau.stepper import Radau
from braidpde._methods.radau.tableau import radau_tableau
from braidpde._parallel.crew import Replicas
from braidpde._parallel.database import Database
from braidpde._solvers.matrix import NewtonMatrix
from braidpde._solvers.multigrid.stencils import StencilSolver
from braidpde._solvers.shifted import Context
from braidpde._space.norm import Norm
from braidpde._systems.assumptions import Assumptions
from braidpde._systems.discretisation import Discretisation
from braidpde._systems.findings import Findings
from braidpde._systems.lay_out import lay_out

test_on_four_ranks = again_on(4, __file__)
alone = pytest.mark.skipif("world().size > 1", reason="it counts on one rank")


def heat(t, u, p):
    return p.laplacian(u)


def exchange(t, u, p):
    flow = 1e6 * (u[0] - 2 * u[1])
    return [p.laplacian(u[0]) - flow, 0.1 * p.laplacian(u[1]) + flow, p.laplacian(u[2]) + u[0]]


CASES = {
    "even and odd": (Grid((50, 71), boundary=Neumann()), heat),
    "split on several levels": (Grid((190, 161), boundary=Dirichlet()), heat),
    "periodic": (Grid((48, 37), boundary=Periodic()), heat),
    "three dimensions": (Grid((18, 21, 17), boundary=[Neumann(), Dirichlet(), Periodic()]), heat),
    "thin cells": (Grid((33, 65), [(0, 9), (0, 1)], Robin(5, 1)), heat),
    "graded": (Grid(points=[np.linspace(0, 1, 40) ** 1.5] * 2, boundary=Dirichlet()), heat),
    "cylinder": (Grid((40, 33), geometry="cylindrical", boundary=Neumann()), heat),
    "porous": (Grid((65, 65), boundary=Dirichlet()), lambda t, u, p: p.laplacian(u * u)),
    "drift": (
        Grid((65, 50), boundary=Dirichlet()),
        lambda t, u, p: p.diffusion(u, 1 + p.x[0]) + p.advection(u, [30.0, -9.0], "upwind"),
    ),
    "stiffly coupled fields": (Grid((33, 40), boundary=Neumann(), fields=3), exchange),
}


@contextlib.contextmanager
def linearised(grid, rhs, stages=4, mass=None):
    from mpi4py import MPI

    def initial(*x):
        return [1 + x[0] * x[-1]] * grid.fields if grid.fields > 1 else 1 + x[0] * x[-1]

    problem = Problem.on_grid(grid, rhs, initial, (0, 1), mass=mass)
    system, database = lay_out(problem, world(), (0, 1), Assumptions()), Database({})
    norm = Norm("rms", 1e-6, 0.0, system.size, world())
    parts = Findings(), database, "", Replicas(MPI.COMM_SELF, None)
    context = Context(Discretisation(system, norm), *parts)
    u = system.initial[:, None].copy()
    found = context.jacobians.at(np.zeros(1), u, mass and 0 * u, np.full((1, 1), 1e-6))
    coupling = radau_tableau(stages).coupling
    yield StencilSolver.if_possible(context, coupling), system, found, coupling
    database.close()
    system.destroy()


def rate_of(solver, system, found, coupling, h, mass=1.0):
    """Iterate on the error, from one that is smooth and rough."""
    moving = abs(system.times(found.jacobian, np.ones((len(system.initial), 1)))[1]) > 0
    noise = np.random.default_rng(world().rank).normal(size=(len(moving), coupling.stages))
    error, sizes = moving * (1 + noise), []
    for _ in range(7):
        residual = mass * error - h * system.times(found.jacobian, error @ coupling.to_rises)[0]
        solver.solve(residual[:, None], correction := np.empty_like(residual[:, None]))
        error = error - correction[:, 0]
        sizes.append(world().allreduce((error**2).sum()) ** 0.5)
    return (sizes[-1] / sizes[1]) ** (1 / 5)


@pytest.mark.parametrize("case", CASES)
def test_a_cycle_gains_over_half_a_digit_at_any_step(case):
    with linearised(*CASES[case]) as (solver, system, found, coupling):
        for h in 1e-5, 1e-3, 0.1, 10.0:
            assert solver.setup(found, np.array([h]))
            assert rate_of(solver, system, found, coupling, h) < 0.3, h


@pytest.mark.parametrize("stages", [3, 5])
def test_other_numbers_of_stages_and_other_units(stages):
    grid = Grid((40, 40), boundary=Neumann())
    with linearised(grid, lambda t, u, p: 1e-40 * p.laplacian(u), stages, 1e-25) as parts:
        assert parts[0].setup(parts[2], np.array([1e14]))
        assert rate_of(*parts, 1e14, mass=1e-25) < 0.2


@pytest.mark.parametrize(
    "rhs",
    [
        lambda t, u, p: p.diffusion(u, np.where(abs(p.x[0] - 0.3) < 0.1, 1e-4, 1.0), "harmonic"),
        lambda t, u, p: p.laplacian(u) + p.derivative(p.derivative(u, 0), 1),
    ],
    ids=["a jump", "a corner"],
)
def test_what_is_no_smooth_stencil_is_declined(rhs):
    with linearised(Grid((40, 40), boundary=Dirichlet()), rhs) as (solver, _, found, _):
        assert not solver.setup(found, np.array([0.1]))


def crowding(points):
    def rhs(t, u, patch):
        return 0.1 * patch.laplacian(0.1 * u + u * u) + 2 * u * (1 - u)

    def spot(*x):
        return np.exp(-30 * sum((xi - 0.4) ** 2 for xi in x))

    return Problem.on_grid(Grid(points, boundary=Neumann()), rhs, spot, (0, 4))


@alone
def test_a_looser_tolerance_takes_hardly_more_calls(monkeypatch):
    monkeypatch.delattr(NewtonMatrix, "_by_krylov")  # long steps are to blame, and not the cycle
    runs = [braidpde.solve(crowding((21,) * 3), tol=tol) for tol in (1e-2, 1e-3, 1e-5, 1e-7)]
    calls = np.array([run.stats["function_calls"] for run in runs])
    assert (calls[:-1] < 1.2 * calls[1:]).all() and calls.argmax() == 3
    assert np.sqrt(((runs[1].u - runs[-1].u) ** 2).mean(axis=(1, 2, 3))).max() < 2e-3


@alone
@pytest.mark.parametrize("tol", [1e-2, 1e-5])
def test_a_drift_gets_shorter_steps_and_no_krylov_method(tol, monkeypatch):
    def rhs(t, u, patch):
        return patch.advection(u, (1, 0), scheme="central")

    monkeypatch.delattr(NewtonMatrix, "_by_krylov")
    grid = Grid((64, 20), boundary=Periodic())
    problem = Problem.on_grid(grid, rhs, lambda x, y: np.sin(2 * np.pi * x) + 0 * y, (0, 1))
    exact = np.sin(2 * np.pi * grid.x[0] - 64 * np.sin(2 * np.pi / 64)).reshape(-1, 1)
    assert abs(braidpde.solve(problem, method="radau", tol=tol).u[-1] - exact).max() < 2 * tol


@alone
@pytest.mark.parametrize(("points", "states"), [((201, 201), 70), ((35, 35, 35), 78)])
def test_the_memory_that_radau_holds_with_multigrid(points, states, monkeypatch):
    def step(*arguments, step=Radau.step):
        held.append(tracemalloc.get_traced_memory()[0])
        return step(*arguments)

    held = []
    braidpde.solve(crowding((17,) * len(points)), t_end=0.1, method="radau")  # loads the kernels
    monkeypatch.setattr(Radau, "step", step)
    tracemalloc.start()
    braidpde.solve(crowding(points), t_end=0.1, tol=1e-5, method="radau", save_at=[0.1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert max(held) < states * 8 * np.prod(points) and peak < 1.4 * max(held)
