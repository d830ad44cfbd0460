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


@pytest.mark.parametrize("make", [exact.thin_layer, exact.upwind, exact.quenched])
def test_a_layer_or_a_low_order_only_takes_more_grids(make):
    known = make()
    solution = solve(known.problem, accuracy=1e-5)
    assert rms(solution.u - known.at(solution.t)) < 1e-5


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
