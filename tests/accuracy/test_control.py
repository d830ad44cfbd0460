"""`accuracy`, against exact solutions, and restarts of both kinds of run."""

import os
import signal

import exact
import numpy as np
import pytest
from truth import lorenz, rms, stopped

from braidpde import Dirichlet, Grid, Problem, solve
from braidpde._base import memory


@pytest.mark.parametrize("make", exact.TUNED + exact.HELD_OUT, ids=lambda make: make.__name__)
def test_the_accuracy_is_met_at_the_points_of_the_problem(make):
    known = make()
    for accuracy in {1: (1e-3, 1e-7), 2: (1e-6,), 3: (1e-2,)}[len(known.grid.shape)]:
        solution = solve(known.problem, accuracy=accuracy)
        assert max(rms(solution.u - known.at(solution.t)), rms(solution.error)) < accuracy


def test_extrapolation_needs_far_fewer_points_than_refinement():
    """Alone, a grid needs 2,049."""
    assert solve(exact.fisher().problem, accuracy=1e-6).stats["grids"][-1][0] <= 513


@pytest.mark.parametrize("make", [make for make in exact.ROUGH if make is not exact.carried_jump])
def test_a_layer_a_jump_in_the_data_or_a_low_order_only_takes_more_grids(make):
    known = make()
    solution = solve(known.problem, accuracy=5e-4)
    assert rms(solution.u - known.at(solution.t)) < 5e-4


def test_growth_from_far_below_the_tolerance_is_followed():
    def epidemic(t, y):
        return [-y[0] * y[1], y[0] * y[1]]

    problem = Problem(epidemic, [1 - 1e-9, 1e-9], (0, 50))
    solution = solve(problem, estimate_error=True)
    ill = 1 / (1 + (1e9 - 1) * np.exp(-solution.t))
    assert np.allclose(solution.error[:, 1], solution.u[:, 1] - ill, atol=1e-3)
    assert abs(solve(problem, accuracy=1e-5, tol=1e-18, rtol=1e-8).u[:, 1] - ill).max() < 2e-5
    solution = solve(Problem(lambda t, y: y * (1 - y), [1e-7], (0, 50)), accuracy=1e-3)
    assert abs(solution.u[:, 0] - 1 / (1 + (1e7 - 1) * np.exp(-solution.t))).max() < 1e-3
    stats = solve(Problem(lambda t, y: y * (1 - y), [1e-18], (0, 90)), estimate_error=True).stats
    assert not stats["error_trusted"] and "--rtol" in " ".join(stats["notes"])


def swelling(level, terminal, **more):
    """The solution is sin t sin(pi x), whose peak coarser grids overshoot."""

    def event(t, u, patch):
        return patch.at(u, 0.5) - level

    def rhs(t, u, patch):
        return patch.laplacian(u) + (np.cos(t) + np.pi**2 * np.sin(t)) * np.sin(np.pi * patch.x[0])

    event.terminal = terminal
    return Problem.on_grid(Grid(21, boundary=Dirichlet(0.0)), rhs, 0, (0, 3), events=event, **more)


@pytest.mark.parametrize(
    ("level", "terminal", "crossings", "outputs"),
    [(1.001, True, 0, 51), (0.9, True, 1, 19), (1.0001, False, 0, 51), (0.9999, False, 2, 51)],
)
def test_events_are_those_of_the_exact_solution(level, terminal, crossings, outputs):
    solution = solve(swelling(level, terminal), accuracy=1e-6)
    assert len(solution.t) == outputs and len(solution.t_events[0]) == crossings
    assert np.allclose(np.sin(solution.t_events[0]), level, rtol=0, atol=2e-6)
    assert solution.stats["t_reached"] == (3 if outputs == 51 else solution.t_events[0][0])


def test_a_crossing_before_the_first_output_is_extrapolated_but_has_no_estimate():
    solution = solve(swelling(0.5, True), accuracy=1e-7, save_at=[3])
    assert abs(solution.t_events[0][0] - np.pi / 6) < 1e-6
    stats = solve(swelling(0.5, True), estimate_error=True, save_at=[3]).stats
    assert stats["time_error"] is None and "before its first output" in stats["notes"][-1]


def test_an_observer_that_does_not_converge_is_marked_and_left_as_it_is():
    problem = swelling(2, False, observe={"sum": lambda t, u, patch: u.sum(axis=0)})
    stats = solve(problem, accuracy=1e-4).stats
    assert not stats["error_trusted"] and "the observed 'sum'" in " ".join(stats["notes"])


@pytest.mark.parametrize(
    ("problem", "accuracy", "reason"),
    [
        (exact.carried_jump().problem, 1e-4, "a shock, a corner or a layer"),
        (exact.rod().problem, 1e-17, "round-off"),
        (Problem(lorenz, [1.0, 1, 1], (0, 60)), 1e-3, "as chaos does"),
        (Problem.on_grid(Grid(9), exact.diffuse, np.arange(9) % 2, (0, 1)), 1e-3, "has jumps"),
    ],
    ids=["jump", "round-off", "chaos", "array"],
)
def test_one_that_is_out_of_reach_ends_with_an_answer_and_the_reason(problem, accuracy, reason):
    solution = stopped(problem, accuracy=accuracy)
    assert solution.stats["status"] == "not_converged" and reason in solution.stats["message"]
    assert len(solution.t) == 51 and np.isfinite(solution.u).all()


def test_a_grid_that_would_not_fit_is_not_tried(monkeypatch):
    monkeypatch.setattr(memory, "_node_memory", lambda: 1e8)
    known = exact.cube()
    solution = stopped(known.problem, accuracy=1e-9)
    assert "the grid after 33 x 33 x 33 points needs about" in solution.stats["message"]
    assert rms(solution.u - known.at(solution.t)) < 1e-6


def test_the_time_of_an_event_is_extrapolated_too():
    def half(t, u, patch):
        return patch.at(u, 0.5) - 0.5

    half.terminal = True
    grid = Grid(21, boundary=Dirichlet(0.0))
    problem = Problem.on_grid(grid, exact.diffuse, lambda x: np.sin(np.pi * x), (0, 1), events=half)
    shown = []
    solution = solve(problem, accuracy=1e-7, monitor=lambda t, u: shown.append(u))
    assert abs(solution.t_events[0][0] - np.log(2) / np.pi**2) < 1e-7
    assert np.array_equal(shown, solution.u)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"accuracy": 0}, "positive"),
        ({"accuracy": 1e-3, "steps": 10}, "--steps"),
        ({"accuracy": 1e-3, "dense_output": True}, "--save-at"),
        ({"observe_at": [0.1]}, "observe="),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        solve(exact.rod().problem, **options)


@pytest.mark.parametrize("option", [{"estimate_error": True}, {"accuracy": 1e-6}], ids=str)
def test_a_run_that_is_stopped_on_another_grid_goes_on_from_there(option, tmp_path):
    known, path, armed = exact.rod(), tmp_path / "run.h5", [False]

    def rhs(t, u, patch):
        if armed[0] and len(patch.x[0]) == 11:
            armed[0] = False
            os.kill(os.getpid(), signal.SIGTERM)
        return patch.laplacian(u)

    problem = Problem.on_grid(known.grid, rhs, lambda x: known.exact(0, x), (0, 0.2))
    whole = solve(problem, compile="off", **option)
    armed[0] = True
    first = stopped(problem, checkpoint=path, compile="off", **option)
    assert "before the error was known" in first.stats["message"]
    assert len(list(tmp_path.iterdir())) > 1
    second = solve(problem, checkpoint=path, resume=path, compile="off", **option)
    assert rms(second.u - whole.u) < 1e-7 and rms(second.error - whole.error) < 1e-7
    assert second.stats["function_calls"] < whole.stats["function_calls"]
    assert list(tmp_path.iterdir()) == [path]
