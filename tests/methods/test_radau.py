"""Radau IIA, dop853, ark4 and `auto`: orders, calibration, memory, and ranks that share stages."""

import time
import tracemalloc

import numpy as np
import pytest
import truth
from launch import on_ranks, world
from scipy.integrate import solve_ivp

import braidpde
from braidpde import Dirichlet, Grid, Problem
from braidpde._methods.radau.tableau import radau_tableau


@pytest.mark.parametrize("stages", range(3, 9))
def test_the_simplifying_conditions_and_l_stability(stages):
    a, c = radau_tableau(stages).a, radau_tableau(stages).c
    for k in range(1, 2 * stages):
        assert a[-1] @ c ** (k - 1) == pytest.approx(1 / k, abs=1e-13)
        assert k > stages or a @ c ** (k - 1) == pytest.approx(c**k / k, abs=1e-13)
    assert abs(np.linalg.solve(np.eye(stages) + 1e9 * a, np.ones(stages))[-1]) < 1e-7


@pytest.mark.parametrize(
    ("method", "order", "steps"),
    [("radau5", 5, 40), ("radau7", 7, 20), ("radau9", 9, 12), ("dop853", 8, 20), ("ark4", 4, 160)],
)
def test_measured_order(method, order, steps):
    def growth(t, y):
        return y * (1 - y @ y)

    def rotation(t, y):
        return np.array([-y[1], y[0]])

    problem = Problem(lambda t, y: 0.1 * growth(t, y), [0.5, 0], (0, 15), explicit=rotation)
    exact = np.array([np.cos(15), np.sin(15)]) / np.sqrt(1 + 3 * np.exp(-3))
    options = {"method": method, "strategy": "sequential", "tol": 1e-14, "save_at": [15]}
    errors = [
        np.linalg.norm(braidpde.solve(problem, steps=n, **options).u - exact)
        for n in (steps, 2 * steps)
    ]
    assert truth.orders(errors)[0] == pytest.approx(order, abs=0.4)


@pytest.mark.parametrize("method", ["radau5", "radau7", "radau9"])
@pytest.mark.parametrize("forcing", [0, 2])
def test_the_error_is_under_the_tolerance_and_proportional_to_it(method, forcing):
    problem, exact = (
        braidpde.load_problem("heat", p=2, nx=65, forcing=forcing),
        truth.heat(2, 65, forcing),
    )
    ratios = [
        truth.rms(braidpde.solve(problem, method=method, tol=tol, strategy="sequential").u - exact)
        / tol
        for tol in np.logspace(-6, -10, 5)
    ]
    assert max(ratios) < 1 and max(ratios) / min(ratios) < 3


@pytest.mark.parametrize("petsc_options", ["", "-pc_type mg", "-pc_type gamg"])
def test_real_shifts_give_the_answer_of_another_method(petsc_options):
    problem = braidpde.load_problem("heat", p=2, nx=33, dim=2)
    exact = braidpde.solve(problem, method="esdirk5", tol=1e-8, t_end=1).u
    solution = braidpde.solve(
        problem, method="radau", tol=1e-6, t_end=1, petsc_options=petsc_options
    )
    assert truth.rms(solution.u - exact) < 1e-6 and solution.stats["steps"] < 60


@pytest.mark.parametrize("method", ["dop853", "radau", "ark4"])
def test_dense_output_is_as_accurate_as_the_steps(method):
    result = braidpde.solve_ivp(
        lambda t, y: -y, (0, 10), [0.0], method, dense_output=True, rtol=0, atol=1e-9,
        explicit=lambda t, y: np.sin(t) + np.cos(t),
    )  # fmt: skip
    t = np.linspace(0, 10, 777)
    assert abs(result.sol(t)[0] - np.sin(t)).max() < 2e-8


def test_imex_needs_no_newton_iteration_on_a_linear_part():
    problem = braidpde.load_problem("kuramoto-sivashinsky", nx=128)
    stats = braidpde.solve(problem, method="ark4", t_end=10, strategy="sequential").stats
    assert stats["jacobians"] <= 2 and stats["function_calls"] < 14 * stats["step_evaluations"]


@pytest.mark.slow
@on_ranks(1, 3)
def test_the_new_methods_in_cycles():
    def exact(t, x):
        return np.exp(-t) * x * (1 - x) + np.sin(3 * t) * x

    def source(t, u, patch):
        (x,) = patch.x
        return (
            np.exp(-t) * (2 - x * (1 - x))
            + 3 * np.cos(3 * t) * x
            + 30 * (exact(t, x) ** 2 - u**2) * np.sin(3 * t)
        )

    grid = Grid(9, boundary=Dirichlet(exact))
    problem = Problem.on_grid(
        grid, lambda t, u, p: p.laplacian(u), lambda x: exact(0, x), (0, 6), explicit=source
    )
    for method in ("radau", "radau5", "dop853", "ark4"):
        for options in ({"always_cycle": True}, {"steps": 800}):
            solution = braidpde.solve(problem, method=method, tol=1e-8, verify=True, **options)
            assert solution.stats["iterations"] > 0, (method, options)
            error = truth.rms(solution.u - exact(solution.t[:, None], grid.x[0]))
            assert error < (1e-4 if "steps" in options else 2e-7), (method, options, error)


@pytest.mark.parametrize(
    ("name", "options", "method"),
    [
        ("robertson", {}, "radau"),
        ("burgers", {}, "radau"),
        ("wave", {}, "dop853"),
        ("pulse", {"tol": 1e-3}, "dopri5"),
        ("heat", {"tol": 1e-3}, "sdirk2"),
        ("hires", {"steps": 500}, "esdirk4"),
        ("dilution", {"steps": 50, "method": "auto"}, "radau"),
        ("hires", {"petsc_options": "-snes_type newtonls"}, "esdirk4"),
    ],
)
def test_the_method_that_nobody_names(name, options, method):
    assert braidpde.solve(braidpde.load_problem(name), **options).stats["method"] == method


def test_auto_notices_a_problem_that_turns_stiff():
    def fun(t, y):
        return -np.exp(t) * (y - np.cos(t)) - np.sin(t)

    solution = braidpde.solve(Problem(fun, [1.0], (0, 25)))
    assert abs(solution.u[:, 0] - np.cos(solution.t)).max() < 1e-6 and solution.stats["steps"] < 300
    assert any("turned stiff" in note for note in solution.stats["notes"])


@pytest.mark.parametrize("name", ["robertson", "hires"])
@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_the_stiff_test_set(name, rtol):
    problem, fun = braidpde.load_problem(name), getattr(truth, name)
    solution = braidpde.solve(problem, method="radau", rtol=rtol, tol=1e-5 * rtol)
    exact = solve_ivp(fun, problem.t_span, solution.u[0], "LSODA", rtol=1e-13, atol=1e-18).y[:, -1]
    assert abs(solution.u[-1] / exact - 1).max() < 3 * rtol


def test_a_sequential_run_holds_few_states():
    """Some 50 states are the method's. Complex factors and index arrays are the rest."""

    def peak(nx):
        problem = braidpde.load_problem("heat", p=2, nx=nx)
        tracemalloc.start()
        braidpde.solve(problem, method="radau7", tol=1e-4, save_at=[5], strategy="sequential")
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size / 8

    peak(9)
    small, large = peak(5_000), peak(50_000)
    assert large < 12 * small and large < 150 * 50_000


@on_ranks(4)
def test_stage_ranks_combine_with_space_ranks_and_cycles():
    from mpi4py import MPI

    problem, job = (
        braidpde.load_problem("heat", p=2, nx=21, dim=2),
        {"method": "radau", "tol": 1e-6, "t_end": 1},
    )
    alone = braidpde.solve(problem, comm=MPI.COMM_SELF, **job)
    for layout in (
        {"stage_ranks": 4},
        {"stage_ranks": 2, "space_ranks": 2},
        {"stage_ranks": 2, "always_cycle": True},
        {"stage_ranks": 4, "petsc_options": "-pc_type lu"},
    ):
        solution = braidpde.solve(problem, **job, **layout)
        assert truth.rms(solution.u - alone.u) < 1e-6
        stats = solution.stats
        assert (stats["stage_ranks"], stats["time_ranks"] * stats["space_ranks"]) == (
            layout["stage_ranks"],
            4,
        )
        assert stats["critical_path_calls"] < 0.65 * stats["function_calls"]
    truth.stopped(problem, checkpoint="state.h5", step_limit=10, stage_ranks=4, **job)
    rest = braidpde.solve(problem, resume="state.h5", space_ranks=2, tol=1e-6, t_end=1)
    assert truth.rms(rest.u - alone.u) < 1e-6 and rest.stats["method"] == "radau"


@on_ranks(4)
def test_idle_ranks_help_with_an_expensive_function_and_change_no_bit():
    from mpi4py import MPI

    calls = []

    def expensive(t, y):
        calls.append(time.sleep(2e-3))
        return truth.robertson(t, y)

    shared = braidpde.solve(Problem(expensive, [1, 0, 0], (0, 100)), compile="off")
    cheap = Problem(truth.robertson, [1, 0, 0], (0, 100))
    alone = braidpde.solve(cheap, comm=MPI.COMM_SELF, compile="off")
    assert np.array_equal(shared.u, alone.u) and shared.stats["stage_ranks"] == 4
    assert max(world().allgather(len(calls))) < 0.45 * alone.stats["function_calls"]
