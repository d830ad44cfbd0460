"""Mass matrices, and algebraic equations of index 1."""

import importlib.util

import numpy as np
import pytest
import truth
from launch import again_on, world
from scipy import sparse

import braidpde
from braidpde import Dirichlet, Grid, Neumann, Problem, solve_ivp
from braidpde._api.loader import catalogue

BOTH = pytest.mark.parametrize("always_cycle", [False, True])
IMPLICIT = pytest.mark.parametrize("method", ["auto", "radau5", "esdirk4", "sdirk2"])
test_on_two_ranks = again_on(2, __file__)


@BOTH
@IMPLICIT
@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
def test_a_singular_mass_that_is_not_diagonal(method, always_cycle, form):
    problem = Problem(lambda t, y: -y, [1, -1], (0, 2), mass=form([[1.0, -1], [-1, 1]]))
    solution = braidpde.solve(problem, method=method, tol=1e-6, always_cycle=always_cycle)
    assert abs(solution.u - np.outer(np.exp(-solution.t / 2), [1, -1])).max() < 2e-6


@BOTH
@IMPLICIT
def test_the_start_is_made_consistent_and_a_breakpoint_may_jump(method, always_cycle):
    def fun(t, y):
        return [-y[0], y[1] ** 3 + y[1] - (y[0] ** 3 + y[0]) * (1 if t < 0.51 else -1)]

    problem = Problem(fun, [1, 5], (0, 1), mass=np.diag([1, 0]))
    solution = braidpde.solve(
        problem, method=method, tol=1e-6, breakpoints=[0.51], always_cycle=always_cycle
    )
    exact = np.exp(-solution.t) * np.array([solution.t**0, np.where(solution.t < 0.51, 1, -1)])
    assert abs(solution.u - exact.T).max() < 3e-6


@pytest.mark.parametrize("method", ["dopri5", "dop853", "radau"])
def test_a_regular_mass_suits_explicit_methods_too(method):
    mass = np.array([[2.0, 1], [1, 2]])
    result = solve_ivp(lambda t, y: -y, (0, 1), [1, 1], method, mass=mass, rtol=1e-8, atol=1e-8)
    assert abs(result.y - np.exp(-result.t / 3)).max() < 1e-7


def test_a_higher_index_is_refused():
    def pendulum(t, s):
        x, y, u, v, force = s
        return [u, v, -force * x, -force * y - 1, x * x + y * y - 1]

    with pytest.raises(ValueError, match="index above 1"):
        solve_ivp(pendulum, (0, 1), [1, 0, 0, 0, 0], "Radau", mass=np.diag([1, 1, 1, 1, 0]))
    with pytest.raises(ValueError, match="no algebraic unknowns that meet"):
        solve_ivp(lambda t, y: [1, y[1] ** 2 + 1], (0, 1), [1, 1], "Radau", mass=np.diag([1, 0]))


@pytest.mark.parametrize("name", ["akzo-nobel", "transistor-amplifier"])
def test_the_digits_of_the_test_set_follow_the_tolerance(name):
    spec = importlib.util.spec_from_file_location("entry", catalogue()[name])
    spec.loader.exec_module(entry := importlib.util.module_from_spec(spec))
    for tol in (1e-4, 1e-7, 1e-10):
        end = braidpde.solve(entry.problem(), tol=tol, rtol=tol).u[-1]
        assert (abs(end - entry.REFERENCE) < tol * (1 + np.abs(entry.REFERENCE))).all()


@pytest.mark.parametrize("name", ["robertson", "hires"])
def test_the_digits_of_the_test_set_match_scipys(name):
    problem = braidpde.load_problem(name)
    job = getattr(truth, name), problem.t_span, problem._equations.u0
    exact = truth.solve_ivp(*job, "LSODA", rtol=1e-13, atol=1e-18).y[:, -1]
    for tol in (1e-3, 1e-5, 1e-7):
        ours, theirs = (
            f(*job, "Radau", rtol=tol, atol=1e-4 * tol) for f in (solve_ivp, truth.solve_ivp)
        )
        errors = [abs(result.y[:, -1] / exact - 1).max() for result in (ours, theirs)]
        assert errors[0] < 10 * errors[1]


@pytest.mark.parametrize("shape", [(33,), (17, 17)])
@pytest.mark.parametrize("method", ["auto", "esdirk4"])
def test_an_elliptic_field(shape, method):
    def rhs(t, fields, patch):
        u, potential = fields
        return [-10 * potential, patch.laplacian(potential) + u]

    grid = Grid(shape, boundary=Dirichlet(0.0), fields=2)
    start = np.prod(np.sin(np.pi * np.array(np.meshgrid(*grid.x, indexing="ij"))), axis=0)
    eigenvalue = sum(2 * (1 - np.cos(np.pi * h)) / h**2 for h in grid.spacing)
    problem = Problem.on_grid(grid, rhs, np.array([start, 0 * start]), (0, 1), mass=(2, 0))
    solution = braidpde.solve(problem, method=method, space_ranks=world().size)
    exact = np.multiply.outer(np.exp(-5 * solution.t / eigenvalue), [start, start / eigenvalue])
    assert truth.rms(solution.u - exact) < 1e-7


@BOTH
@pytest.mark.parametrize("method", ["auto", "esdirk4", "dopri5"])
def test_a_capacity_that_depends_on_the_solution(method, always_cycle):
    grid = Grid(5, boundary=Neumann())
    problem = Problem.on_grid(
        grid, lambda t, u, patch: 1.0, 1.0, (0, 4), mass=lambda t, u, patch: 2 * u
    )
    solution = braidpde.solve(problem, method=method, always_cycle=always_cycle)
    assert abs(solution.u.T - np.sqrt(1 + solution.t)).max() < 1e-6
