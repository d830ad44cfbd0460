"""A wrong Jacobian, or an inexact solver, may cost time but never accuracy."""

import numpy as np
import pytest
import truth
from launch import again_on, world
from scipy.integrate import solve_ivp as scipy_solve_ivp

import braidpde
from braidpde import Grid, Neumann, Problem, solve_ivp

IMPLICIT = pytest.mark.parametrize("method", ["sdirk2", "esdirk4", "radau", "radau5"])
test_on_two_ranks = again_on(2, __file__)


@IMPLICIT
@pytest.mark.parametrize("jac", [-1e8, -1e20, -30.0, 1e3, 0.0])
def test_a_jacobian_that_is_far_off(method, jac):
    result = solve_ivp(lambda t, y: -y, (0, 2), [1.0], method, jac=[[jac]], rtol=1e-5, atol=1e-8)
    assert result.success and result.y[0, -1] == pytest.approx(np.exp(-2), rel=1e-4)
    assert len(result.t) < 1000


@IMPLICIT
def test_one_wrong_entry_beside_right_ones(method):
    def fun(t, y):
        return [-y[0] + np.sin(5 * t), -1e-3 * y[1]]

    tolerances = {"rtol": 1e-6, "atol": 1e-8, "compile": "off"}
    result = solve_ivp(fun, (0, 2), [1.0, 1.0], method, jac=np.diag([-1, -1e12]), **tolerances)
    assert result.y[1, -1] == pytest.approx(np.exp(-2e-3), abs=1e-5)
    assert any("Jacobian" in note for note in result.stats["notes"])


@IMPLICIT
@pytest.mark.parametrize("beside", [0.0, 1.0])
@pytest.mark.parametrize("always_cycle", [False, True])
def test_a_jacobian_that_goes_stale(method, beside, always_cycle):
    def fun(t, y):
        return [-(1e14 if t < 1 else 0) * (y[0] - 1) + 0.1, beside * np.cos(t)]

    options = {"rtol": 1e-6, "atol": 1e-9, "always_cycle": always_cycle}
    result = solve_ivp(fun, (0, 3), [1.0, 1.0], method, **options)
    assert result.success and result.y[0, -1] == pytest.approx(1.2, abs=5e-6)


@pytest.mark.parametrize("method", ["sdirk2", "esdirk4", "radau"])
@pytest.mark.parametrize(
    "options",
    [
        "-pc_type cholesky",
        "-pc_type lu -ksp_reuse_preconditioner",
        "-pc_type jacobi -ksp_type preonly",
        "-ksp_type gmres -pc_type none -ksp_rtol 0.5",
        "-snes_type ksponly",
        "-snes_rtol 0.1",
    ],
)
def test_an_option_costs_no_accuracy(method, options):
    if method == "radau" and "snes" in options:
        method = "auto"
    p, job = 2 if "snes" in options else 1, {"method": method, "tol": 1e-5, "t_end": 0.5}
    problem = braidpde.load_problem("heat", nx=17, p=p)
    solution = braidpde.solve(problem, petsc_options=options, **job)
    assert truth.rms(solution.u - truth.heat(p, 17, end=0.5)) < 1e-5


def test_an_incomplete_factorisation_on_space_ranks():
    problem = braidpde.load_problem("heat", dim=2, nx=17)
    job = {"tol": 1e-6, "t_end": 0.2, "method": "esdirk4", "space_ranks": world().size}
    options = "-pc_type redundant -redundant_pc_type ilu -ksp_type preonly"
    plain, theirs = (braidpde.solve(problem, petsc_options=o, **job) for o in (None, options))
    assert truth.rms(plain.u - theirs.u) < 1e-6


@IMPLICIT
def test_a_band_that_needs_pivoting(method):
    # With the equations swapped, both entries on the diagonal of Newton's matrix are zero.
    swap = np.array([[0.0, 1.0], [1.0, 0.0]])
    result = solve_ivp(
        lambda t, y: -swap @ (y * [1, 2]), (0, 1), [1, 1], method, mass=swap, rtol=1e-6
    )
    np.testing.assert_allclose(result.y[:, -1], np.exp([-1, -2]), rtol=3e-5)


@pytest.mark.parametrize("method", ["esdirk4", "radau"])
def test_a_body_at_rest_takes_long_steps(method):
    def rhs(t, u, patch):
        return 1.1e-4 * patch.laplacian(u)

    grid = Grid(101, [(0, 1e-3)], Neumann(0.0))
    for initial in (293.15, lambda x: 293.15 + np.cos(1e3 * np.pi * x)):
        solution = braidpde.solve(Problem.on_grid(grid, rhs, initial, (0, 3600)), method=method)
        assert solution.stats["steps"] < 150 and abs(solution.u[-1] - 293.15).max() < 1e-7


@pytest.mark.parametrize("method", ["sdirk2", "esdirk3", "esdirk4"])
def test_stages_keep_to_the_root_that_continues_the_solution(method):
    # Robertson's stage equations also have a root with a negative second species.
    times = np.linspace(0, 100, 51)
    tight = {"t_eval": times, "rtol": 1e-9, "atol": 1e-13}
    exact = scipy_solve_ivp(truth.robertson, (0, 100), [1, 0, 0], "LSODA", **tight).y.T
    problem = braidpde.load_problem("robertson")
    for tol in np.geomspace(1e-2, 1e-6, 40)[26:34]:
        solution = braidpde.solve(problem, t_end=100, method=method, tol=tol)
        assert abs(solution.u - exact).max() < 15 * tol


def test_steps_that_newton_keeps_short_are_not_blamed_on_the_tolerance():
    problem = Problem(lambda t, y: -y / (1e-9 + abs(y)), [1.0], (0, 4))
    stats = truth.stopped(problem, method="radau", tol=1e-3, step_limit=300).stats
    assert "Newton's method fails on longer ones. Lower --tol" in stats["message"]
