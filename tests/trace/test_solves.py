"""What `compile` means for a solve."""

import gc
import json
import math
import signal
import sys
import time

import numpy as np
import pytest
from launch import BRAIDPDE, finish, launch, on_ranks, start, world
from scipy import sparse
from scipy.integrate import solve_ivp as scipy_ivp

import braidpde
from braidpde import Dirichlet, Grid, Problem
from braidpde._methods.explicit import Explicit
from braidpde._methods.radau.stepper import Radau

TABLE = np.linspace(0, 9, 5)


def with_a_branch(t, y):
    return -y if t < 9 else y


def with_math(t, y):
    return [-math.fabs(y[0])]


def with_floats(t, y):
    slope = np.zeros(1)
    slope[0] = -y[0]
    return slope


def with_a_table(t, y):
    return -y * np.interp(t, TABLE, 1 + 0 * TABLE)


@pytest.mark.parametrize(
    ("function", "line"),
    [
        (with_a_branch, "return -y if t < 9"),
        (with_math, "math.fabs"),
        (with_floats, r"slope\[0\] = "),
        (with_a_table, "np.interp"),
    ],
)
def test_a_function_that_cannot_be_traced_is_called_as_ever(function, line, capsys):
    problem = Problem(function, [1.0], (0, 2))
    usual, plain = (braidpde.solve(problem, compile=c, verbose=True) for c in ("auto", "off"))
    assert not usual.stats["compiled"] and np.array_equal(usual.u, plain.u)
    assert capsys.readouterr().err.count("not compiled, because line") == 1
    with pytest.raises(ValueError, match=f"line \\d+ of .*test_solves.py.*{line}"):
        braidpde.solve(problem, compile="on")


def test_the_command_line_refuses_with_one_line(tmp_path):
    (tmp_path / "a.py").write_text(
        "import braidpde\ndef problem():\n"
        "    return braidpde.Problem(lambda t, y: [min(y[0], 2)], [1], (0, 1))"
    )
    done = launch([*BRAIDPDE, "a.py", "--compile", "on"], 2, cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("line 3 of") == 1


def test_off_always_calls_the_function_and_auto_hardly_ever():
    calls = [0]

    def fun(t, y):
        calls[0] += 1
        return -y

    off = braidpde.solve_ivp(fun, (0, 9), [1.0], rtol=1e-9, compile="off")
    assert calls[0] == off.nfev > 100
    calls[0] = 0
    assert braidpde.solve_ivp(fun, (0, 9), [1.0], rtol=1e-9).nfev > 100 > 10 > calls[0]


def test_a_function_that_keeps_its_arguments_gets_numbers():
    times, states = [], []

    def fun(t, y):
        times.append(t)
        states.append(y.copy())
        return -y

    result = braidpde.solve_ivp(fun, (0, 2), [1.0, 2.0])
    assert not result.stats["compiled"] and len(times) >= result.nfev
    assert all(isinstance(t, float) for t in times) and {type(y) for y in states} == {np.ndarray}
    assert min(times) == 0 and 1.99 < np.array(times).max() <= 2
    assert np.array(states).shape == (len(times), 2) and np.array(states).dtype == float


def test_a_log_of_calls_can_be_stored():
    class Model:
        def __call__(self, t, y):
            log.append({"call": (t, (2 * y[0],))})
            self.first = [*getattr(self, "first", []), t]
            return -y

    log, model = [], Model()
    braidpde.solve_ivp(model, (0, 1), [1.0])
    assert len(json.loads(json.dumps(log))) == len(json.loads(json.dumps(model.first))) > 20


def dose(t):
    return float(1.2 < t < 1.5)


def catching(t):
    try:
        with np.errstate(invalid="raise"):
            return 0 * np.sqrt((t - 1.2) * (t - 1.5))
    except Exception:
        return 1.0


@pytest.mark.parametrize(
    "source",
    [
        lambda t: dose(t) if np.isscalar(t) else 0 * t,
        lambda t: 1.0 if isinstance(t, float) and 1.2 < t < 1.5 else 0.0,
        lambda t: 0.0 if hasattr(t, "__len__") else dose(t),
        lambda t: dose(t) if type(t) in (float, np.float64) else 0.0,
        catching,
    ],
)
def test_a_branch_that_a_stand_in_does_not_take_is_not_lost(source):
    arguments = lambda t, y: source(t) - y, (0, 3), [1.0]
    result = braidpde.solve_ivp(*arguments, rtol=1e-8, atol=1e-10, max_step=0.05)
    assert result.y[0, -1] == pytest.approx(np.exp(-3) + np.exp(-1.5) - np.exp(-1.8), abs=1e-6)
    assert not result.stats["notes"]  # it was never trusted
    with pytest.raises(ValueError, match=r"line \d+ of .*test_solves.py"):
        braidpde.solve_ivp(*arguments, compile="on")


def test_a_question_about_a_parameter_does_no_harm():
    def fun(t, y, rate):
        return -(rate(t) if callable(rate) else rate) * y

    before = sys.gettrace()
    for rate in (2.0, np.cos):
        assert braidpde.solve_ivp(fun, (0, 1), [1.0], args=[rate], compile="on").success
    assert sys.gettrace() is before and gc.isenabled()


@on_ranks(1, 2)
def test_a_trace_is_compared_where_a_pulse_is_strongest():
    gain = [1.0]

    def event(t, u, patch):
        gain[0] = 2.0
        return 1.0

    def rhs(t, u, patch):
        return patch.laplacian(u) + gain[0] * np.exp(-(((t - 2.27) / 0.02) ** 2))

    problem = Problem.on_grid(Grid(9, boundary=braidpde.Neumann()), rhs, 0, (0, 3), events=[event])
    solution = braidpde.solve(problem, max_step=0.02, tol=1e-8)
    assert solution.u[-1] == pytest.approx(0.04 * np.sqrt(np.pi), abs=1e-6)


@pytest.mark.parametrize("method", ["radau", "esdirk4"])
def test_a_huge_derivative_at_the_start_holds_nothing_back(method):
    def fun(t, y):
        return 1 - np.sqrt(y + 1e-40)

    truth = scipy_ivp(fun, (0, 0.1), [0.0], rtol=1e-13, atol=1e-15).y[0, -1]
    grid = Grid(41, boundary=braidpde.Neumann())
    problem = Problem.on_grid(grid, lambda t, u, p: p.laplacian(u) + fun(t, u), 0, (0, 0.1))
    for tol in (1e-5, 1e-6, 1e-7):
        assert abs(braidpde.solve(problem, method=method, tol=tol).u[-1] - truth).max() < 2 * tol


def test_noise_is_not_frozen_into_a_trace():
    random = np.random.default_rng(0)
    result = braidpde.solve_ivp(lambda t, y: 1e-6 * random.normal() - y, (0, 1), [1.0])
    assert not result.stats["compiled"]


def test_a_closure_is_read_anew_for_each_solve():
    rate = np.ones(1)
    problem = Problem(lambda t, y: -rate * y, [1.0], (0, 1))
    for rate[0] in (1.0, 3.0):
        end = braidpde.solve(problem, compile="on", tol=1e-10).u[-1, 0]
        assert end == pytest.approx(np.exp(-rate[0]), abs=1e-9)


def test_a_closure_that_changes_on_the_way_is_found_out():
    rate = [1.0]

    def event(t, y):
        rate[0] = 2.0
        return 1.0

    problem = Problem(lambda t, y: -rate[0] * y, [1.0], (0, 1), events=[event])
    solution = braidpde.solve(problem, first_step=1e-9, tol=1e-9)
    assert not solution.stats["compiled"] and "without compiling" in solution.stats["notes"][0]
    assert solution.u[-1, 0] == pytest.approx(np.exp(-2), abs=1e-7)
    rate[0] = 1.0
    with pytest.raises(ValueError, match="than when it was traced"):
        braidpde.solve(problem, compile="on")


@on_ranks(2)
def test_ranks_that_trace_differently_all_call_the_function():
    def fun(t, y):
        return -y if world().rank == 0 or t < 9 else y

    solution = braidpde.solve(Problem(fun, [1.0], (0, 1)))
    assert not solution.stats["compiled"]
    assert solution.u[-1, 0] == pytest.approx(np.exp(-1), abs=1e-6)


def test_lines_by_slices_get_their_band_from_the_trace():
    n = 6001  # beyond any dense Jacobian
    x = np.linspace(0, np.pi, n)

    def fun(t, u):
        slope = np.zeros_like(u)
        slope[1:-1] = np.diff(u, 2) / x[1] ** 2 - u[1:-1] ** 3 + (np.exp(-t) * np.sin(x[1:-1])) ** 3
        return slope

    result = braidpde.solve_ivp(fun, (0, 1), np.sin(x), "Radau", [1], rtol=0, atol=1e-7)
    assert abs(result.y[:, 0] - np.exp(-1) * np.sin(x)).max() < 3e-7 and result.nfev < 400


def test_a_sparse_matrix_is_proved_linear():
    matrix = sparse.diags([1e3, -2e3, 1e3], [-1, 0, 1], (50, 50), format="csr")
    options = {"t_eval": [0.3], "rtol": 1e-8, "atol": 1e-10}
    result = braidpde.solve_ivp(lambda t, y: matrix @ y, (0, 0.3), np.ones(50), "Radau", **options)
    exact = sparse.linalg.expm_multiply(0.3 * matrix, np.ones(50))
    assert result.njev == 1 and abs(result.y[:, 0] - exact).max() < 1e-8


def oregonator(t, y):
    first = 77.27 * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1]))
    return [first, (y[2] - (1 + y[0]) * y[1]) / 77.27, 0.161 * (y[0] - y[2])]


def forced_pendulum(t, y):
    return np.array([y[1], np.cos(t) * (t > 3) / 5 - np.sin(y[0]) - y[1] / 3])


@pytest.fixture
def steps_in_python(monkeypatch):
    taken = []
    for kind in (Explicit, Radau):
        monkeypatch.setattr(kind, "step", lambda *a, step=kind.step: taken.append(1) or step(*a))
    return taken


@pytest.mark.parametrize("norm", ["rms", "max"])
@pytest.mark.parametrize("method", ["bs3", "dopri5", "dop853", "radau5", "radau9", "radau"])
def test_the_compiled_loop_takes_the_steps_of_the_plain_one(method, norm, steps_in_python):
    options = {"rtol": 1e-7, "atol": 1e-9, "norm": norm, "breakpoints": [3], "controller": "pi"}
    arguments = forced_pendulum, (0, 30), [2.0, 0.0], method, None, True
    ours = braidpde.solve_ivp(*arguments, **options)
    assert len(steps_in_python) < 12  # the trials for the first
    plain = braidpde.solve_ivp(*arguments, compile="off", strategy="sequential", **options)
    assert len(ours.t) == pytest.approx(len(plain.t), rel=0.02) and 3 in ours.t
    t = np.linspace(0, 30, 777)
    assert abs(ours.sol(t) - plain.sol(t)).max() < 1e-6


def test_the_compiled_loop_on_a_stiff_oscillator(steps_in_python):
    t = np.linspace(0, 360, 37)
    truth = scipy_ivp(oregonator, (0, 360), [1, 2, 3], "LSODA", t, rtol=1e-11, atol=1e-11).y
    ours = braidpde.solve_ivp(oregonator, (0, 360), [1, 2, 3], "Radau", t, rtol=1e-7, atol=1e-7)
    assert abs(ours.y / truth - 1).max() < 1e-5 and len(steps_in_python) < 40


@pytest.mark.parametrize("gain", [1e5, 1e9, 1e12])
def test_the_compiled_loop_leaves_a_kink_to_python(gain, steps_in_python):
    def fun(t, y):
        return gain * np.maximum(np.sin(t) - y, 0) - 0.1 * y

    run = braidpde.solve_ivp(fun, (0, 10), [0.0], "Radau", rtol=1e-6, atol=1e-9, compile="on")
    assert run.y[0, -1] == pytest.approx(0.8109, abs=1e-4) and steps_in_python


@pytest.mark.parametrize("method", ["dopri5", "radau"])
def test_the_compiled_loop_follows_a_moving_wall(method, steps_in_python):
    def exact(t, x):
        return x * x + 2 * t + np.sin(3 * t)

    grid = Grid(9, boundary=Dirichlet(exact))
    problem = Problem.on_grid(
        grid, lambda t, u, p: p.laplacian(u) + 3 * np.cos(3 * t), lambda x: x * x, (0, 2)
    )
    solution = braidpde.solve(problem, method=method, tol=1e-8, compile="on")
    assert abs(solution.u - exact(solution.t[:, None], grid.x[0])).max() < 1e-7
    assert len(steps_in_python) < 12


def test_auto_changes_its_method_before_it_plans_a_window():
    problem = braidpde.load_problem("robertson")
    stats = braidpde.solve(problem, method="auto", t_end=1e11, rtol=1e-4, tol=1e-14).stats
    assert stats["method"] == "radau" and stats["steps"] < 1000


def test_failures_that_are_spread_over_a_long_run_do_not_end_it():
    def fun(t, y):
        return [y[1], 100 * (1 - y[0] ** 2) * y[1] - y[0]]

    options = {"rtol": 1e-9, "atol": 1e-9, "strategy": "sequential", "step_limit": 2_000_000}
    assert braidpde.solve_ivp(fun, (0, 6e4), [2.0, 0.0], "Radau", [6e4], **options).success


def test_an_eccentric_orbit_is_not_called_stiff():
    def fun(t, y):
        return np.concatenate([y[2:], -y[:2] / np.linalg.norm(y[:2]) ** 3])

    arguments = fun, (0, 20), [0.1, 0, 0, 19**0.5], "LSODA"
    assert not braidpde.solve_ivp(*arguments, rtol=1e-8, atol=1e-10, compile="off").stats["notes"]


def test_ctrl_c_gets_through_the_compiled_loop(tmp_path):
    flags = "lotka-volterra --t-end 1e9 --strategy sequential --step-limit 1000000000 --verbose"
    process = start([*BRAIDPDE, *flags.split(), "--checkpoint", tmp_path / "c.h5"])
    while "steps" not in process.stderr.readline():
        assert process.poll() is None
    time.sleep(0.2)
    process.send_signal(signal.SIGINT)
    done = finish(process, timeout=60)
    assert done.returncode == 3 and "SIGINT" in done.stderr
