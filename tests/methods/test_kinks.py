"""Valves, contact, penalties and square roots, on whose kinks Newton's method has no derivative."""

import numpy as np
import pytest
import sweep_hard
import truth
from launch import again_on, world
from scipy.optimize import brentq

import braidpde
from braidpde import Dirichlet, Grid, Neumann, Problem, solve_ivp
from braidpde._solvers.kinks import is_cusp, is_jump, is_lopsided, is_parabola
from braidpde._solvers.semismooth import is_stuck

test_on_two_ranks = again_on(2, __file__)
METHODS = pytest.mark.parametrize("method", ["radau", "esdirk4"])
TIMES = np.linspace(0, 10, 41)


def peak(t):
    """The peak detector with an infinite gain: it follows sin t until that falls too fast."""
    release = np.pi / 2 + np.arctan(0.1)

    def decay(s):
        return np.sin(release) * np.exp(-0.1 * (s - release))

    contact = brentq(lambda s: decay(s) - np.sin(s), 6, 7.8)
    held = (t < release) | ((t > contact) & (t < release + 2 * np.pi))
    return np.where(held, np.sin(t), decay(np.where(t > contact, t - 2 * np.pi, t)))


@METHODS
@pytest.mark.parametrize(
    ("form", "gain"),
    [
        ("plain", 1e9),
        ("plain", 1e12),
        ("mirrored", 1e12),
        ("jacobian", 1e6),
        ("mass", 1e9),
        pytest.param("nonlinear", 1e10, marks=pytest.mark.slow),
    ],
)
def test_a_peak_detector_lets_go(form, gain, method):
    sign = -1 if form == "mirrored" else 1
    mass = 1e-6 if form == "mass" else 1.0

    def fun(t, y):
        valve = gain * np.maximum(np.sin(t) - sign * y, 0) * (1 + y * y * (form == "nonlinear"))
        return mass * (sign * valve - 0.1 * y)

    options = {
        "jacobian": {"jac": lambda t, y: [[-gain * (np.sin(t) > y[0]) - 0.1]]},
        "mass": {"mass": [[mass]]},
    }.get(form, {})
    result = solve_ivp(fun, (0, 10), [0.0], method, TIMES, rtol=1e-6, atol=1e-9, **options)
    assert result.success and abs(sign * result.y[0] - peak(TIMES)).max() < 1e-5


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("radau", {"always_cycle": True}),
        pytest.param("esdirk4", {"always_cycle": True}, marks=pytest.mark.slow),
        ("radau5", {"steps": 400, "strategy": "sequential"}),
        ("esdirk4", {"steps": 400, "strategy": "sequential"}),
    ],
    ids=str,
)
def test_a_peak_detector_in_cycles(method, options):
    problem = Problem(
        lambda t, y: 1e9 * np.maximum(np.sin(t) - y, 0) - 0.1 * y, [0.0], (0, 3), batched=True
    )
    solution = braidpde.solve(problem, method=method, tol=1e-6, **options)
    assert abs(solution.u[:, 0] - peak(solution.t)).max() < (1e-4 if "steps" in options else 1e-5)


@METHODS
def test_a_check_valve_between_two_tanks(method):
    """The first is filled and drained, and the second keeps the highest level that both had."""

    def fun(t, y):
        flow = 1e10 * max(y[0] - y[1], 0)
        return [2 * np.cos(t) - flow, flow]

    times = np.linspace(0, 6, 25)
    result = solve_ivp(fun, (0, 6), [0.0, 0.0], method, times, rtol=1e-7, atol=1e-7)
    second = np.sin(np.minimum(times, np.pi / 2))
    np.testing.assert_allclose(result.y, [2 * np.sin(times) - second, second], atol=3e-6)


@pytest.mark.parametrize("method", ["radau", pytest.param("esdirk4", marks=pytest.mark.slow)])
def test_a_dead_core(method):
    grid = Grid(101, boundary=Dirichlet(1.0))
    problem = Problem.on_grid(
        grid, lambda t, u, p: p.laplacian(u) - 200 * np.sqrt(np.maximum(u, 0)), 1.0, (0, 1)
    )
    solution = braidpde.solve(problem, method=method)
    # The steady state is (1 - x / depth)^4 near a wall. The grid's error is 2e-4.
    x = np.minimum(grid.x[0], 1 - grid.x[0])
    assert abs(solution.u[-1] - np.maximum(1 - x / np.sqrt(12 / 200), 0) ** 4).max() < 4e-4
    assert abs(solution.u[5:, 50]).max() < 1e-7 and solution.stats["steps"] < 400


@pytest.mark.parametrize("method", ["radau", "esdirk4"])
def test_a_membrane_lifts_off_an_obstacle(method):
    def source(t):
        return 4 * (t - 0.5)

    def rhs(t, u, patch):
        return 0.01 * patch.laplacian(u) + source(t) + 1e10 * np.maximum(-u, 0)

    problem = Problem.on_grid(Grid(12, boundary=Neumann()), rhs, 0.1, (0, 1))
    solution = braidpde.solve(problem, method=method, tol=1e-6, space_ranks=world().size)
    t = solution.t[:, None]
    exact = np.where(t < 0.5, np.maximum(0.1 + 2 * t * (t - 1), 0), 2 * (t - 0.5) ** 2)
    assert abs(solution.u - exact).max() < 1e-5


@METHODS
def test_a_tank_that_runs_dry_and_fills_again(method):
    def fun(t, y):
        return np.maximum(t - 3, 0) ** 2 - np.sqrt(np.maximum(y, 0))

    times = np.linspace(0, 5, 21)
    result = solve_ivp(fun, (0, 5), [1.0], method, times, rtol=1e-7, atol=1e-9)
    later = truth.solve_ivp(fun, (3, 5), [0.0], "LSODA", times[times > 3], rtol=1e-11, atol=1e-14)
    exact = np.append(np.maximum(1 - times[times <= 3] / 2, 0) ** 2, later.y[0])
    assert abs(result.y[0] - exact).max() < 2e-6


@METHODS
@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
def test_two_tanks_come_level_and_part_again(method, rtol):
    def fun(t, y):
        flow = sweep_hard.signed_root(y[0] - y[1])
        return [max(t - 2, 0) ** 2 - flow, flow]

    times = np.linspace(0, 4, 17)
    result = solve_ivp(fun, (0, 4), [2, 1], method, times, rtol=rtol, atol=rtol, step_limit=200)
    later = truth.solve_ivp(fun, (2, 4), [1.5, 1.5], "DOP853", times[9:], rtol=1e-12, atol=1e-12)
    gap = np.maximum(1 - times[:9], 0) ** 2
    exact = np.hstack([[1.5 + gap / 2, 1.5 - gap / 2], later.y])
    assert result.success and abs(result.y - exact).max() < 10 * rtol


def test_a_lift_off_in_a_step_that_follows_two_failures():
    """Such a step has no hint, and its estimate was filtered by the stiff side's Jacobian."""
    problem = sweep_hard.problem("robin+obstacle")
    solution = braidpde.solve(problem, method="radau9", tol=3.8e-8, t_end=2.5)
    assert abs(solution.u[-1, 2] - 0.0625).max() < 2e-7


def test_a_square_root_is_a_cusp():
    # A square root, a line, a parabola, a jump, and a square root that M outweighs.
    near, far = np.array([[1, 1, 1, 1, 1e-3], [30, 900, 900**2, 1, 3e-2]])
    assert is_cusp(near, far, 900, np.ones(5)).tolist() == [True, False, False, False, False]


def test_only_a_stiff_and_one_sided_response_is_a_kink():
    # A kink, a smooth row, a mild kink, terms that cancel, and a stiff side that was left behind.
    one, other = np.array([[1e6, 1e6, 5, 100, 1], [-2, -1e6, 0, -1.0, -1]])
    expected, terms = np.array([[1e6, 1e6, 5, 50, 1e6], [1e6, 1e6, 5, 1e6, 1e6]])
    found = is_lopsided(one, other, expected, np.ones(5), terms)
    assert found.tolist() == [True, False, False, False, True]


def test_an_iteration_is_stuck_only_after_many_without_gain():
    assert not is_stuck([1.0] * 6) and is_stuck([1.0] * 7)
    assert not is_stuck([1, 9, 1, 9, 0.4, 9, 0.4]) and is_stuck([0.5, 9, 1, 9, 0.4, 9, 0.4])


def test_a_parabola_is_no_kink():
    rows = [
        lambda v: v + v * v,
        lambda v: 1e3 * max(v, 0),
        lambda v: max(v, 0) ** 2,
        lambda v: max(v, 0) + max(-2 - v, 0),  # with a second valve nearby
        np.expm1,
    ]
    responses, further = np.array([[[f(s * v) for f in rows] for s in (1, -1)] for v in (1.0, 9.0)])
    assert is_parabola(responses, further, np.ones(5)).tolist() == [True] + [False] * 4
    assert not is_parabola(responses, further, np.full(5, 1e6)).any()  # J is of a stiff side


def test_a_jump_is_no_kink():
    responses, further = np.array([[[0, 0, 0], [1, 1, 1]], [[0, 0, 0], [1, 3, 9]]], float)
    assert is_jump(responses, further, np.zeros(3)).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("parts", "options"),
    [
        ("crossings+valve+root", {"method": "radau9", "tol": 7.9e-5}),
        ("valve+switch", {"method": "esdirk5", "tol": 1e-6}),
        ("valve+turn", {"method": "esdirk5", "tol": 5.1e-7}),  # its stages could bounce for ever
        ("valve", {"method": "esdirk4", "tol": 1e-4}),  # single failures, each of a longer step
    ],
)
def test_a_valve_beside_constraints(parts, options):
    solution = braidpde.solve(sweep_hard.problem(parts, batched=True), step_limit=400, **options)
    assert abs(solution.u[:, 2] - sweep_hard.held_peak(solution.t)).max() < 5 * options["tol"]
