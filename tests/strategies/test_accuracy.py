"""Errors against independent answers, their proportion to the tolerance, and the work."""

import numpy as np
import pytest
import truth
from exact import ball, drifting, insulated_plate
from launch import on_ranks, solved

import braidpde

ODES = ["dilution", "lotka-volterra", "van-der-pol"]


@on_ranks(1, 2, 3)
def test_heat_meets_its_tolerance():
    for p in (1, 2):
        for always_cycle in (False, True):
            problem = braidpde.load_problem("heat", p=p)
            solution = braidpde.solve(problem, always_cycle=always_cycle, verify=always_cycle)
            assert truth.rms(solution.u - truth.heat(p)) < 0.5e-7
            assert solution.stats["max_error_ratio"] <= 1
        assert solution.stats["verify_distance"] < 0.1e-7
        assert solution.stats["sequential_fraction"] == 0


@pytest.mark.slow
def test_the_main_job_on_32_ranks(tmp_path):
    stats, file = solved(tmp_path, "heat --p 2 --verify", ranks=32)
    assert truth.rms(file["u"] - truth.heat(2)) < 0.5e-7
    assert stats["verify_distance"] < 0.1e-7 and stats["sequential_fraction"] < 0.1
    assert stats["critical_path_steps"] < stats["steps"] / 2


def test_work_and_critical_path_of_a_long_job(tmp_path):
    stats, file = solved(tmp_path, "heat --p 2 --nx 1025 --tol 1e-9", ranks=4)
    assert truth.rms(file["u"] - truth.heat(2, 1025)) < 0.5e-9
    assert stats["step_evaluations"] < 2 * stats["steps"]
    assert stats["steps"] / 4 < stats["critical_path_steps"] < stats["steps"] / 1.7


@pytest.mark.parametrize("always_cycle", [False, True])
@pytest.mark.parametrize("name", [*ODES, 1, 2])
def test_error_is_proportional_to_the_tolerance(name, always_cycle):
    ode = name in ODES
    problem = braidpde.load_problem(name) if ode else braidpde.load_problem("heat", p=name, nx=65)
    ratios = []
    for tol in np.logspace(-7, -11, 9) * (1 if ode else 100):
        u = braidpde.solve(problem, tol=tol, always_cycle=always_cycle).u
        ends = np.linalg.norm(u[-1] - truth.ode_end(name)) if ode else None
        ratios.append((ends if ode else truth.rms(u - truth.heat(name, 65))) / tol)
    assert max(ratios) / min(ratios) <= 1.15


@pytest.mark.parametrize("name", [*ODES, "heat"])
def test_the_grid_is_as_short_and_as_smooth_as_a_controllers(name):
    nested, sequential = (
        braidpde.solve(braidpde.load_problem(name), **options).grid
        for options in ({"always_cycle": True}, {"strategy": "sequential"})
    )
    assert len(nested) <= 1.15 * len(sequential)
    variation = [abs(np.diff(np.log(np.diff(grid)))).sum() for grid in (nested, sequential)]
    assert variation[0] < 1.1 * variation[1]


@pytest.mark.parametrize(("name", "rule"), truth.PAPER_STEPS)
def test_step_counts_of_the_paper(name, rule):
    for tol, steps in zip(truth.PAPER_TOLS[:4], truth.PAPER_STEPS[name, rule], strict=False):
        stats = braidpde.solve(
            braidpde.load_problem(name), strategy="paper", refine=rule, tol=tol
        ).stats
        assert stats["steps"] == pytest.approx(steps, rel=0.03)
        assert stats["sequential_fraction"] == 0


@on_ranks(3)
def test_the_papers_algorithm_on_several_ranks():
    paper = {"strategy": "paper", "verify": True}
    stats = braidpde.solve(braidpde.load_problem("lotka-volterra"), **paper).stats
    assert stats["steps"] == pytest.approx(754, rel=0.03) and stats["verify_distance"] < 1e-8
    problem = braidpde.load_problem("heat", p=2, nx=33)
    for first in ({}, {"initial_steps": 1}, {"initial_steps": 20, "levels": 1}):
        solution = braidpde.solve(problem, tol=1e-5, **paper, **first)
        assert solution.stats["refinements"] > 0 and solution.stats["verify_distance"] < 1e-6
        assert truth.rms(solution.u - truth.heat(2, 33)) < 1e-5


@on_ranks(4)
def test_stiff_van_der_pol_needs_no_tuning():
    from scipy.integrate import solve_ivp

    for mu, y0, end in [(30, (1.5, 3), 10), (1000, (2, 0), 3000)]:
        tight = {"rtol": 1e-11, "atol": 1e-11, "args": (mu,)}
        exact = solve_ivp(truth.van_der_pol, (0, end), y0, "LSODA", **tight).y[:, -1]
        problem = braidpde.load_problem("van-der-pol", mu=mu, y0=y0)
        for method, tol in [("sdirk2", 3e-3), ("esdirk4", 1e-5)]:
            nested, sequential = (
                braidpde.solve(problem, t_end=end, method=method, tol=tol, **options)
                for options in ({"always_cycle": True}, {"strategy": "sequential"})
            )
            assert nested.stats["steps"] <= 1.3 * sequential.stats["steps"]
            assert abs(nested.u[-1] - exact).max() <= 3 * abs(sequential.u[-1] - exact).max()
            assert nested.stats["sequential_fraction"] < 0.5


@on_ranks(5)
def test_a_transition_amplifies_no_algebraic_error_past_the_tolerance():
    problem = braidpde.load_problem("van-der-pol", mu=30, y0=(1.5, 3))
    for options in (
        {"method": "esdirk3", "tol": 1e-8, "windows": 2},
        {"method": "esdirk5", "tol": 1.2e-9, "controller": "expforget"},
    ):
        stats = braidpde.solve(problem, t_end=10, always_cycle=True, verify=True, **options).stats
        assert stats["verify_distance"] < options["tol"]


@on_ranks(3)
def test_a_long_run_that_forgets_needs_no_coarse_level():
    problem = braidpde.load_problem("heat", p=2, nx=17, forcing=2)
    solution = braidpde.solve(problem, t_end=60, method="esdirk5", tol=1e-7, verify=True)
    stats = solution.stats
    assert stats["iterations"] == 1 and stats["critical_path_steps"] < stats["steps"]
    assert stats["verify_distance"] < 0.1e-7 and stats["max_error_ratio"] <= 1
    assert truth.rms(solution.u - truth.heat(2, 17, 2, 60, tol=1e-9)) < 3e-7


@on_ranks(2)
def test_a_run_that_stops_forgetting_is_still_right():
    def fun(t, y):
        return np.where(t < 100, -2.0, 0.0) * y + np.sin(3 * t) + 0.1

    problem = braidpde.Problem(fun, [1.0], (0, 400), batched=True)
    stats = braidpde.solve(problem, breakpoints=[100], always_cycle=True, verify=True).stats
    assert stats["verify_distance"] < 0.1e-7 and stats["iterations"] > 1


@pytest.mark.parametrize("options", [{}, {"always_cycle": True}, {"strategy": "sequential"}])
def test_an_explicit_method_is_called_wrong_only_when_it_is(options):
    for name, parameters, stiff in [("heat", {"nx": 33}, True), ("van-der-pol", {}, False)]:
        problem = braidpde.load_problem(name, **parameters)
        notes = braidpde.solve(problem, method="bs3", tol=1e-5, **options).stats["notes"]
        assert any("stiff" in note for note in notes) == stiff


@pytest.mark.parametrize("options", [{"always_cycle": True}, {"strategy": "sequential"}])
def test_output_times_leave_the_grid_alone(options):
    problem, times = braidpde.load_problem("dilution"), np.linspace(0, 20, 777)
    few, many = (braidpde.solve(problem, save_at=at, **options) for at in ([20], times))
    assert (few.grid == many.grid).all()
    assert abs(many.u[:, 0] - 0.3 * np.exp(-times / 5)).max() < 10e-7


@pytest.mark.parametrize("options", [{}, {"always_cycle": True}])
@pytest.mark.parametrize("hint", [{"breakpoints": [1, 1.05]}, {"max_step": 0.01}])
def test_a_short_pulse(hint, options):
    problem = braidpde.Problem(lambda t, y: 20 * (1 < t < 1.05) - y, [0], (0, 10))
    solution = braidpde.solve(problem, **hint, **options)
    t = solution.t
    exact = np.where(t > 1.05, 20 * (np.exp(1.05 - t) - np.exp(1 - t)), 0)
    assert abs(solution.u[:, 0] - exact).max() < 1e-7
    assert np.isin(hint.get("breakpoints", []), solution.grid).all()
    assert np.diff(solution.grid).max() <= hint.get("max_step", 10) * (1 + 1e-8)


def _error_across_a_jump(method, when, size, tol):
    def fun(t, y):
        return np.cos(t) + np.sin(t) - y + size * (t > when)

    t = np.linspace(0, 5, 51)
    y = braidpde.solve_ivp(fun, (0, 5), [0.0], method, t, atol=tol, rtol=0).y[0]
    return abs(y - np.sin(t) - size * (t > when) * (1 - np.exp(when - t))).max() / tol


@pytest.mark.parametrize("method", ["dopri5", "dop853", "radau"])
def test_a_jump_that_nobody_named_costs_few_tolerances(method):
    # Among these are steps on which the terms of dop853's estimate cancel across the jump.
    random = np.random.default_rng(0).uniform
    cases = [(random(0.5, 4), 10 ** random(-2, 1), 10 ** random(-8, -3)) for _ in range(300)]
    assert max(_error_across_a_jump(method, *case) for case in cases) < 30


@pytest.mark.parametrize("tol", [1e-4, 1e-7])
def test_dopri5_gives_accurate_output_of_a_quadrature(tol):
    t = np.linspace(2, 50, 481)  # the first step has none before it to be compared with
    run = braidpde.solve_ivp(lambda t, y: [np.cos(t)], (0, 50), [0.0], "RK45", t, atol=tol, rtol=0)
    assert abs(run.y[0] - np.sin(t)).max() < 2 * tol


@pytest.mark.parametrize("method", ["radau5", "radau7"])
def test_what_newtons_method_leaves_does_not_add_up_in_a_relaxation(method):
    problem = braidpde.load_problem("van-der-pol", mu=30, y0=(1.5, 3))
    for tol in 1e-5, 2.4e-6, 1e-7, 8.2e-9:
        options = {"strategy": "sequential", "t_end": 10, "verify": True}
        stats = braidpde.solve(problem, method=method, tol=tol, **options).stats
        assert stats["verify_distance"] < tol


def test_a_sequential_run_that_fails_to_verify_gets_no_advice_on_cycles():
    problem = braidpde.Problem(truth.lorenz, [1.0, 1.0, 1.0], (0, 40))
    with pytest.raises(braidpde.BraidError, match="amplifies small errors, so expect an error"):
        braidpde.solve(problem, method="radau5", tol=1e-3, strategy="sequential", verify=True)


@pytest.mark.parametrize("rate", [10, 100, 1000])
def test_dop853_gives_accurate_output_where_stability_bounds_its_steps(rate):
    def fun(t, y):
        return -rate * (y - np.cos(t)) - np.sin(t)

    t = np.linspace(0, 5, 501)
    for tol in 1e-3, 1e-5, 1e-7:
        y = braidpde.solve_ivp(fun, (0, 5), [1.0], "DOP853", t, atol=tol, rtol=0).y[0]
        assert abs(y - np.cos(t)).max() < 3 * tol


@pytest.mark.parametrize("compile", ["on", "off"])
def test_dop853_is_not_fooled_by_fast_modes_that_start_from_round_off(compile):
    """Its steps then grow far beyond the limit of stability, as slow modes fill its estimates."""
    cases = (insulated_plate(15), 3e-9), (ball(11), 1e-10), (drifting(), 1e-7)
    for known, tol in cases:
        u = braidpde.solve(known.problem, method="dop853", tol=tol, compile=compile).u
        assert truth.rms(u - braidpde.solve(known.problem, method="radau", tol=1e-13).u) < 10 * tol
