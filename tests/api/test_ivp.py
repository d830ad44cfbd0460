"""`solve_ivp`, against SciPy's."""

import pickle

import numpy as np
import pytest
import scipy.integrate
import truth
from launch import on_ranks
from scipy import sparse

from braidpde import solve_ivp

BOTH = pytest.mark.parametrize("always_cycle", [False, True])


def rotation(t, y, omega=1.0):
    return np.array([-omega * y[1], omega * y[0]])


def circle(t, omega=1.0):
    return np.array([np.cos(omega * t), np.sin(omega * t)])


@on_ranks(1, 3)
def test_classic_problems_are_as_accurate_as_sequential_stepping():
    orbit = [0.994, 0, 0, -2.00158510637908252240537862224]
    cases = [
        (truth.robertson, 1e5, [1, 0, 0], "esdirk4", "LSODA"),
        (truth.hires, 321.8122, [1, 0, 0, 0, 0, 0, 0, 0.0057], "esdirk4", "LSODA"),
        (truth.arenstorf, 17.0652165601579625588917206249, orbit, "RK45", "DOP853"),
    ]
    for fun, end, y0, method, theirs in cases:
        times = np.linspace(0, end, 11)
        exact = scipy.integrate.solve_ivp(
            fun, (0, end), y0, theirs, times, rtol=1e-13, atol=1e-15
        ).y
        errors = []
        for options in ({"strategy": "sequential"}, {}, {"always_cycle": True}):
            result = solve_ivp(fun, (0, end), y0, method, times, rtol=1e-7, atol=1e-10, **options)
            assert result.success and result.status == 0
            errors.append(abs(result.y - exact).max())
        assert max(errors) <= 3 * errors[0], (fun, errors)


@on_ranks(3)
def test_every_rank_gets_all_steps_and_dense_output():
    options = {"rtol": 1e-9, "atol": 1e-9, "dense_output": True, "always_cycle": True}
    for method in ("RK23", "RK45", "esdirk4"):
        result = solve_ivp(rotation, (0, 6), [1, 0], method, **options)
        assert (result.t[0], result.t[-1], len(result.t)) == (0, 6, result.stats["steps"] + 1)
        on_grid, t = abs(result.y - circle(result.t)).max(), np.linspace(0, 6, 999)
        assert on_grid < 1e-7 and abs(result.sol(t) - circle(t)).max() < 1.5 * on_grid
        assert result.sol(1.0).shape == (2,)


@BOTH
def test_backward_with_args_and_jacobian(always_cycle):
    def jac(t, y, omega):
        return [[0, -omega], [omega, 0]]

    seen, times = [], [3, 1.5, -1]
    result = solve_ivp(
        rotation, (3, -1), circle(3, 2), "esdirk5", times, args=(2,), jac=jac, rtol=0,
        atol=[1e-9, 1e-10], always_cycle=always_cycle, monitor=lambda t, y: seen.append(t),
    )  # fmt: skip
    assert result.t.tolist() == times == seen and result.njev > 0
    assert abs(result.y - circle(result.t, 2)).max() < 1e-8


def test_the_result_has_scipys_fields_and_shapes():
    ours, theirs = (
        f(rotation, (0, 1), [1, 0], t_eval=[0.5]) for f in (solve_ivp, scipy.integrate.solve_ivp)
    )
    assert set(theirs) <= set(ours) and ours.sol is None
    assert ours.y.shape == theirs.y.shape and np.allclose(ours.y, theirs.y, atol=1e-3)
    assert solve_ivp(rotation, (2, 2), [1, 0]).y[:, -1].tolist() == [1, 0]


def test_vectorized_means_one_time_and_batched_many():
    shapes = {"vectorized": set(), "batched": set()}
    for kind, seen in shapes.items():

        def fun(t, y, seen=seen):
            seen.add((np.ndim(t), y.ndim))
            return rotation(t, y)

        result = solve_ivp(
            fun, (0, 6), [1, 0], rtol=1e-9, atol=1e-9, always_cycle=True, **{kind: True}
        )
        assert abs(result.y - circle(result.t)).max() < 1e-7
    assert shapes == {"vectorized": {(0, 2)}, "batched": {(1, 2)}}


def test_nfev_counts_calls_and_sparsity_saves_them():
    matrix, calls = 400 * sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (60, 60)).tocsr(), []

    def fun(t, y):
        calls.append(t)
        return matrix @ y - y**3

    results = []
    for options in ({}, {"jac_sparsity": matrix}, {"jac": matrix}):
        calls.clear()
        results.append(solve_ivp(fun, (0, 1), np.ones(60), "esdirk3", [1], **options))
        assert len(calls) == results[-1].nfev
    assert results[1].nfev < results[0].nfev
    assert all(np.allclose(result.y, results[0].y, rtol=1e-3) for result in results)


def test_first_step_and_max_step():
    t = solve_ivp(rotation, (0, 1), [1, 0], first_step=1e-3, max_step=0.05, strategy="sequential").t
    assert t[1] == 1e-3 and np.diff(t).max() <= 0.05 * (1 + 1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "radua"}, "must be one of"),
        ({"events": lambda y: y[0]}, r"event.*takes \(y\).*\(t, y\)"),
        ({"fun": lambda y: y}, r"takes \(y\).*\(t, y\)"),
        ({"fun": lambda t, y: 1j * y}, "make the initial value complex"),
        ({"mass": np.eye(3), "method": "Radau"}, "mass matrix has shape"),
        ({"y0": [np.inf, 0]}, "finite"),
        ({"y0": [[1, 0]]}, "1-D"),
        ({"y0": [1, 0, 0]}, "rotation.*shape"),
        ({"t_eval": [2]}, "within t_span"),
        ({"t_eval": [0.5, 0.2]}, "sorted"),
        ({"atol": [1e-6] * 3}, "3 tolerances for 2"),
        ({"atol": -1}, "zero or above"),
        ({"max_stp": 1}, "did you mean max_step"),
        ({"args": 3}, "tuple"),
        ({"jac": np.eye(3), "method": "Radau"}, "Jacobian.*shape"),
        ({"fun": lambda t, y: y - y.sum(), "batched": True}, "lambda.*batch"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve_ivp(**{"fun": rotation, "t_span": (0, 1), "y0": [1, 0], **arguments})


@BOTH
@pytest.mark.parametrize("method", ["esdirk4", "sdirk2", "Radau"])
def test_dense_output_follows_a_stiff_solution(method, always_cycle):
    def fun(t, y):
        return -1e6 * (y - np.cos(t)) - np.sin(t)

    t, options = np.linspace(0, 10, 333), {"rtol": 1e-6, "atol": 1e-6, "always_cycle": always_cycle}
    result = solve_ivp(fun, (0, 10), [1.0], method, t[::8], dense_output=True, **options)
    assert abs(result.y - np.cos(result.t)).max() < 3e-6 > abs(result.sol(t) - np.cos(t)).max()


def test_a_result_prints_and_pickles_and_names_what_ran():
    result = solve_ivp(rotation, (0, 1), [1, 0], scipy.integrate.BDF, dense_output=True)
    assert "success: True" in f"{result}" and result.method == "radau" and result.nlu > 0
    assert pickle.loads(pickle.dumps(result)).sol(0.5).tolist() == result.sol(0.5).tolist()


def test_a_backward_run_reports_its_own_times():
    result = solve_ivp(lambda t, y: -(y**2), (3, 0), [1.0], rtol=1e-8)
    assert not result.success and "at t = 2" in result.message.replace("1.9999", "2")


def test_lsodas_bands_and_a_scalar_slope():
    matrix = 400 * sparse.diags([1.0, -3.0, 1.5], [-1, 0, 1], (50, 50)).toarray()
    packed = [np.append(0, np.diag(matrix, 1)), np.diag(matrix), np.append(np.diag(matrix, -1), 0)]
    job = lambda t, y: matrix @ y + 1, (0, 5), np.ones(50), "LSODA"
    for jac in (None, lambda t, y: np.array(packed)):
        result = solve_ivp(*job, lband=1, uband=1, jac=jac, rtol=1e-7, atol=1e-9)
        exact = scipy.integrate.solve_ivp(*job, rtol=1e-10, atol=1e-12).y[:, -1]
        assert np.allclose(result.y[:, -1], exact, rtol=1e-5) and result.method == "radau"
    assert solve_ivp(lambda t, y: 2.0, (0, 1), [0, 1]).y[:, -1] == pytest.approx([2, 3])


def test_min_step_fails_a_run_that_needs_shorter_steps():
    result = solve_ivp(lambda t, y: y**2, (0, 2), [1.0], "LSODA", min_step=1e-3)
    assert not result.success and "min-step" in result.message


def test_arguments_without_effect_get_scipys_warning():
    with pytest.warns(UserWarning, match="no effect for a chosen solver: `min_step`, `zzz`"):
        assert solve_ivp(rotation, (0, 1), [1, 0], min_step=0.5, zzz=1).success


def test_lsoda_finds_the_sparsity_of_a_large_stiff_system():
    x = np.linspace(0, np.pi, 602)[1:-1]
    result = solve_ivp(
        lambda t, y: np.convolve(y, [1, -2, 1], "same") / x[0] ** 2,
        (0, 1),
        np.sin(x),
        "LSODA",
        rtol=1e-6,
    )
    assert abs(result.y[:, -1] - np.exp(-1) * np.sin(x)).max() < 1e-5
    assert result.method == "radau" and result.nfev < 1000
