"""Events and steady states, in every strategy."""

import numpy as np
import pytest
import sweep_hard
import truth
from launch import again_on, world

import braidpde
from braidpde import Dirichlet, Grid, Neumann, Problem, solve_ivp

STRATEGIES = [
    {"strategy": "sequential"},
    {"method": "radau"},
    {"method": "bs3", "always_cycle": True, "tol": 1e-9},
    {"method": "esdirk4", "always_cycle": True, "windows": 3},
    {"method": "bs3", "strategy": "paper"},
    {"method": "dopri5", "steps": 400},
    {"method": "dopri5", "steps": 400, "strategy": "sequential"},
]
EVERY = pytest.mark.parametrize("options", STRATEGIES, ids=str)
test_on_three_ranks = again_on(3, __file__)


def event(function, **attributes):
    vars(function).update(attributes)
    return function


def rotation(t, y):
    return np.array([-y[1], y[0]])


@EVERY
def test_every_crossing_is_found_once(options):
    events = [lambda t, y: y[0], event(lambda t, y: y[1] - 0.5, direction=-1), lambda t, y: 1.0]
    solution = braidpde.solve(
        Problem(rotation, [1, 0], (0, 20), batched=True, events=events), **options
    )
    np.testing.assert_allclose(solution.t_events[0], np.pi * (0.5 + np.arange(6)), atol=1e-5)
    np.testing.assert_allclose(solution.t_events[1], np.pi * (5 / 6 + 2 * np.arange(3)), atol=2e-5)
    assert abs(solution.u_events[0][:, 0]).max() < 1e-9 and solution.u_events[2].shape == (0, 2)


@pytest.mark.parametrize("options", [{"steps": 96}, {"always_cycle": True}, {}], ids=str)
def test_crossings_on_the_edges_of_ranks_and_windows(options):
    events = [lambda t, y: np.sin(np.pi * t), lambda t, y: np.sin(np.pi * y[0])]
    problem = Problem(lambda t, y: [1.0, np.cos(9 * t)], [0.5, 0], (0.5, 12.5), events=events)
    solution = braidpde.solve(problem, windows=4, breakpoints=[2, 3, 7], method="dopri5", **options)
    for times in solution.t_events:
        np.testing.assert_allclose(times, np.arange(1, 13), atol=1e-7)


@EVERY
@pytest.mark.parametrize("fault", ["blow-up", "exception"])
def test_a_terminal_event_wins_over_a_failure_beyond_it(options, fault):
    def fun(t, y):
        if fault == "exception" and t > 0.7:
            raise LookupError
        return y * y

    problem = Problem(fun, [1.0], (0, 2), events=event(lambda t, y: y[0] - 2, terminal=True))
    solution = braidpde.solve(problem, **options)
    assert solution.stats["t_reached"] == solution.grid[-1] == pytest.approx(0.5, abs=1e-6)
    assert solution.t[-1] <= 0.5 and abs(solution.u[:, 0] - 1 / (1 - solution.t)).max() < 1e-5


def test_crossings_in_a_run_that_forgets():
    problem = Problem(
        lambda t, y: 2 * (np.sin(t) - y) + np.cos(t),
        [0.0],
        (0.0, 600),
        batched=True,
        events=lambda t, y: y[0] - 0.5,
    )
    solution = braidpde.solve(problem, method="dopri5", always_cycle=True, tol=1e-8)
    exact = np.sort([np.pi * (share + 2 * k) for share in (1 / 6, 5 / 6) for k in range(96)])
    np.testing.assert_allclose(solution.t_events[0], exact[exact < 600], atol=1e-6)
    assert solution.stats["sequential_fraction"] < 0.1


def test_an_event_on_a_grid():
    def half(t, u, patch):
        return patch.integral(u) - 0.5

    grid = Grid(12, boundary=Neumann())
    problem = Problem.on_grid(
        grid,
        lambda t, u, p: p.laplacian(u) - u,
        lambda x: 2 * x,
        (0, 5),
        events=event(half, terminal=True),
    )
    solution = braidpde.solve(problem, space_ranks=world().size)
    assert solution.t_events[0] == pytest.approx([np.log(2)], abs=1e-6) and solution.u_events[
        0
    ].shape == (1, 12)
    if world().size > 1:
        problem = Problem.on_grid(
            grid, lambda t, u, p: -u, np.cos, (0, 1), events=lambda t, u, p: u.max(axis=0) - 0.5
        )
        with pytest.raises(ValueError, match="another value on each space rank"):
            braidpde.solve(problem, space_ranks=world().size)


def test_crossings_survive_a_checkpoint_and_reach_the_results(tmp_path):
    path, output = (world().bcast(tmp_path) / name for name in ("state.h5", "u.h5"))
    problem = Problem(rotation, [1, 0], (0, 30), events=event(lambda t, y: y[0], terminal=5))
    job = {"method": "bs3", "checkpoint": path, "compile": "off"}
    assert 0 < len(truth.stopped(problem, step_limit=400, **job).t_events[0]) < 5
    for _ in range(2):  # the second finds the run finished
        braidpde.solve(problem, resume=path, output=output, **job)
        solution = braidpde.open_results(output)
        np.testing.assert_allclose(solution.t_events[0], np.pi * (0.5 + np.arange(5)), atol=1e-5)
        assert solution.u_events[0].shape == (5, 2) and solution.stats["status"] == "converged"


@pytest.mark.parametrize(
    "options", [{}, {"method": "bs3"}, {"always_cycle": True}, {"steps": 2000}], ids=str
)
def test_a_steady_state_ends_the_run(options):
    grid = Grid(9, boundary=(Dirichlet(0.0), Dirichlet(1.0)))
    problem = Problem.on_grid(grid, lambda t, u, patch: patch.laplacian(u), 0.0, (0, 100))
    solution = braidpde.solve(problem, until_steady=True, **options)
    assert 1.2 < solution.t[-1] == solution.stats["t_reached"] < 30
    assert abs(solution.u[-1] - grid.x[0]).max() < 1e-6


@pytest.mark.parametrize(
    ("fun", "y0", "end"),
    [
        (lambda t, y: 1.0 * (t > 500) - y, 1.0, 1.0),  # a lull
        (lambda t, y: [-y[0], 1e-8], [1.0, 0.0], 1e-5),  # a slow drift
        (lambda t, y: y * (1 - y), 1e-9, 1.0),  # a seed
    ],
)
def test_a_pause_is_no_steady_state(fun, y0, end):
    solution = braidpde.solve(
        Problem(fun, y0, (0, 1000)), until_steady=True, max_step=2.0, method="dopri5"
    )
    assert solution.u[-1, -1] == pytest.approx(end, abs=3e-7)


def test_the_summary_of_a_terminal_event():
    result = solve_ivp(
        lambda t, y: [-1], (5, 0), [0], events=event(lambda t, y: y[0] - 2, terminal=True)
    )
    assert (result.status, result.stats["status"]) == (1, "converged")
    assert result.t[-1] == pytest.approx(3) == result.stats["t_reached"]


@pytest.mark.parametrize("on_grid", [False, True])
def test_the_cost_of_events_is_proportional_to_their_number(on_grid):
    def calls_for(count):
        calls, levels = [], np.linspace(0.1, 0.9, count)
        events = [lambda t, y, *_, c=c: calls.append(t) or y[1] - c for c in levels]
        problem = Problem(lambda t, y: -y, [1, 1, 1], (0, 3), events=events)
        if on_grid:
            grid = Grid(3, boundary=Neumann())
            problem = Problem.on_grid(grid, lambda t, u, patch: -u, 1.0, (0, 3), events=events)
        times = braidpde.solve(problem).t_events
        np.testing.assert_allclose(np.concatenate(times), -np.log(levels), atol=1e-5)
        return len(calls)

    assert calls_for(100) < 11 * calls_for(10)


@pytest.mark.parametrize("rate", [1.0, 1e4])
@pytest.mark.parametrize("method", ["auto", "dopri5", "esdirk4", "radau"])
def test_a_later_pulse_is_not_taken_for_a_steady_state(method, rate):
    def fun(t, y):
        return -(rate if method != "dopri5" else 1) * (y - np.exp(-((t - 171.3) ** 2)))

    problem = Problem(fun, [1.0], (0, 400))
    solution = braidpde.solve(
        problem, until_steady=True, max_step=1.0, method=method, save_at=[171.3], tol=1e-6
    )
    pulse = 1.0 if rate > 1 and method != "dopri5" else 0.545641  # sqrt(pi) e^(1/4) erfc(1/2) / 2
    assert solution.t[0] == 171.3 and solution.u[0, 0] == pytest.approx(pulse, abs=1e-4)
    assert solution.stats["t_reached"] < 400


@pytest.mark.slow
def test_a_search_within_a_step_crosses_its_jump_only_a_few_times():
    """The edge of an event's NaN lies just behind a switch, in one step that has no polynomial."""
    problem = sweep_hard.problem("contact+crossings+switch")
    solution = braidpde.solve(problem, method="esdirk5", tol=8.5e-7)
    assert np.concatenate(solution.t_events) == pytest.approx(sweep_hard.CROSSINGS, abs=1e-5)
    assert solution.stats["function_calls"] < 130_000
