"""Crossings that the signs at the ends of steps do not show, or show wrongly."""

import math

import numpy as np
import pytest
from launch import again_on
from petsc4py import PETSc

import braidpde
from braidpde import Grid, Neumann, Problem, solve_ivp
from braidpde._policy import tuning
from braidpde._policy.crossings import FEW, MANY, Shape, counts, is_clear, least_excursion

WAYS = [
    {},
    {"method": "dop853"},
    {"method": "radau"},
    {"method": "esdirk4", "strategy": "sequential"},
    {"method": "bs3", "always_cycle": True},
    pytest.param({"method": "dopri5", "always_cycle": True, "windows": 3}, marks=pytest.mark.slow),
    pytest.param({"method": "dopri5", "strategy": "paper"}, marks=pytest.mark.slow),
    {"method": "dop853", "steps": 16},
    {"method": "dopri5", "steps": 70, "strategy": "sequential"},
]
EVERY = pytest.mark.parametrize("options", WAYS, ids=str)
METHODS = pytest.mark.parametrize("method", ["auto", "RK23", "RK45", "DOP853", "Radau", "esdirk4"])
test_on_two_ranks = again_on(2, __file__)


def event(function, **attributes):
    vars(function).update(attributes)
    return function


def wave(t, y):
    return np.cos(t) + 0 * y


def sine_is(level, end):
    """Return the times in (0, end) at which sin t has a positive level."""
    first = np.arcsin(level)
    times = np.add.outer(2 * np.pi * np.arange(end / 6 + 1), [first, np.pi - first]).ravel()
    return times[times < end]


def ball(t, y):
    return [y[1], -9.81]


@METHODS
def test_twenty_crossings_in_long_steps(method):
    result = solve_ivp(
        wave, (0, 20 * np.pi), [0.0], method, events=lambda t, y: y[0] - 0.9, rtol=1e-6, atol=1e-9
    )
    np.testing.assert_allclose(result.t_events[0], sine_is(0.9, 20 * np.pi), atol=2e-4)


@EVERY
def test_near_tangent_pairs_and_near_misses(options):
    events = [lambda t, y: y[0] - 0.9999, lambda t, y: y[0] - 1.0001]
    problem = Problem(wave, [0.0], (0, 15), batched=True, events=events)
    pairs, misses = braidpde.solve(problem, **options).t_events
    np.testing.assert_allclose(pairs, sine_is(0.9999, 15), atol=1e-3)
    assert not len(misses)


@EVERY
def test_an_event_that_oscillates_faster_than_the_solution(options):
    events = [lambda t, y: np.sin(40 * t) - 0.99, event(lambda t, y: np.sin(9 * y[0]), direction=1)]
    problem = Problem(lambda t, y: 1 + 0 * y, [0.1], (0, 3), batched=True, events=events)
    in_time, in_state = braidpde.solve(problem, **options).t_events
    np.testing.assert_allclose(in_time, sine_is(0.99, 120) / 40, atol=1e-9)
    np.testing.assert_allclose(in_state, 2 * np.pi * np.arange(1, 5) / 9 - 0.1, atol=1e-7)


@EVERY
def test_the_first_of_a_pair_ends_the_run(options):
    stop = event(lambda t, y: y[0] - 0.999, terminal=3)
    solution = braidpde.solve(Problem(wave, [0.0], (0, 15), batched=True, events=stop), **options)
    assert solution.stats["t_reached"] == pytest.approx(sine_is(0.999, 15)[2], abs=3e-4)


def test_a_ripple_on_a_slope():
    def rippled(t, y):
        return t - 5 + 0.01 * np.sin(700 * t)

    t = np.linspace(4.98, 5.02, 40_001)
    exact = t[np.flatnonzero(np.diff(np.sign(rippled(t, None))))]
    (found,) = solve_ivp(lambda t, y: [0.0], (0, 10), [1.0], events=rippled).t_events
    assert len(exact) >= 3
    np.testing.assert_allclose(found, exact, atol=2e-6)


def test_a_trajectory_that_clips_a_small_target():
    def inside(t, y):
        return np.hypot(y[0] - 70, y[1] - 0.006) - 0.01

    result = solve_ivp(lambda t, y: [1.0, 0.0], (0, 100), [0.0, 0.0], events=inside)
    np.testing.assert_allclose(result.t_events[0], [69.992, 70.008], atol=1e-9)


def test_pairs_on_a_grid():
    problem = Problem.on_grid(
        Grid(8, boundary=Neumann()), lambda t, u, patch: patch.laplacian(u) + np.cos(t), 0.0,
        (0, 15), events=lambda t, u, patch: patch.integral(u) - 0.999,
    )  # fmt: skip
    for ranks in {1, PETSc.COMM_WORLD.size}:
        (found,) = braidpde.solve(problem, space_ranks=ranks).t_events
        np.testing.assert_allclose(found, sine_is(0.999, 15), atol=3e-4)


def test_pairs_of_a_ts():
    def slope(ts, t, u, f):
        f.set(np.cos(t))

    def indicator(ts, t, u, values):
        values[:] = u.max()[1] - 0.999, np.sin(5 * t) - 0.9

    def make(comm):
        ts, u = PETSc.TS().create(comm), PETSc.Vec().createMPI(2, comm=comm)
        u.set(0.0)
        ts.setRHSFunction(slope, u.duplicate())
        ts.setEventHandler([0, 0], [False, False], indicator, None)
        return ts, u

    peaks, clock = braidpde.solve(Problem.from_ts(make, (0, 15))).t_events
    np.testing.assert_allclose(peaks, sine_is(0.999, 15), atol=3e-4)
    np.testing.assert_allclose(clock, sine_is(0.9, 75) / 5, atol=1e-9)


@EVERY
@pytest.mark.parametrize("height", [0.0, 1e-16, -1e-16])
def test_a_ball_thrown_up_from_the_floor_lands_later(options, height):
    floor = event(lambda t, y: y[0], terminal=True, direction=-1)
    solution = braidpde.solve(Problem(ball, [height, 1.0], (0, 100), events=floor), **options)
    assert solution.t_events[0] == pytest.approx([2 / 9.81], abs=1e-7)


@METHODS
@pytest.mark.parametrize("level", [0.0, 0.7])
def test_a_loop_of_bounces(method, level):
    floor = event(lambda t, y: y[0] - level, terminal=True, direction=-1)
    t, y = 0.0, [level, 1.0]
    for bounce in range(1, 13):
        result = solve_ivp(ball, (t, 100), y, method, events=floor)
        t, y = result.t[-1], result.y[:, -1] * [1, -0.5]
        assert t == pytest.approx(4 / 9.81 * (1 - 0.5**bounce), abs=1e-7)


@pytest.mark.parametrize(("direction", "times"), [(1, [0]), (0, [0, np.pi]), (-1, [np.pi])])
@pytest.mark.parametrize("sign", [1, -1])
def test_leaving_zero_counts_only_in_the_wanted_direction(direction, times, sign):
    zero = event(lambda t, y: sign * y[0], direction=direction)
    result = solve_ivp(wave, (0, 4 * sign), [0.0], events=zero, rtol=1e-8, atol=1e-10)
    assert sign * result.t_events[0] == pytest.approx(times, abs=1e-6)


@METHODS
def test_a_start_at_rest_on_a_curved_wall(method):
    wall = event(lambda t, y: y[0] ** 2 + y[1] ** 2 - 1, terminal=True, direction=1)
    start = np.array([np.cos(1), np.sin(1)])
    result = solve_ivp(lambda t, y: -t * start, (0, 9), start, method, events=wall)
    assert result.t_events[0] == pytest.approx([2.0])


@METHODS
@pytest.mark.parametrize("power", [3, 5, 8])
def test_a_slow_lift_off_is_no_landing(method, power):
    """The polynomials of its first steps dip below the floor."""
    floor = event(lambda t, y: y[0], terminal=True, direction=-1)
    result = solve_ivp(
        lambda t, y: [t**power * (1 - t)], (0, 3), [0.0], method, events=floor, rtol=1e-6
    )
    assert result.t_events[0] == pytest.approx([(power + 2) / (power + 1)], abs=1e-3)


@EVERY
def test_nan_is_no_crossing(options):
    events = [
        event(lambda t, y: np.sqrt(y[0] - 0.5) + 1, terminal=True),
        lambda t, y: np.sqrt(abs(t - 1) - 0.2) * 0 + t - 1,  # changes its sign while it is NaN
    ]
    solution = braidpde.solve(Problem(lambda t, y: -y, [1.0], (0, 2), events=events), **options)
    assert solution.stats["t_reached"] == 2 and not any(map(len, solution.t_events))


@EVERY
def test_crossings_next_to_nan_are_found(options):
    events = [
        lambda t, y: np.sqrt(y[0]) - 0.2,
        lambda t, y: np.log(y[0]) + 20,
        lambda t, y: np.sqrt(-y[0]) - 0.01,
    ]
    problem = Problem(lambda t, y: [-1.0], [1.0], (0, 2), events=events)
    found = np.concatenate(braidpde.solve(problem, **options).t_events)
    np.testing.assert_allclose(found, [0.96, 1 - np.exp(-20), 1.0001], rtol=1e-11)


@pytest.mark.parametrize("terminal", [True, False])
def test_an_event_may_raise_only_beyond_the_end(terminal):
    root = event(lambda t, y: math.sqrt(y[0]) - 0.2, terminal=terminal)
    if terminal:
        result = solve_ivp(lambda t, y: [-1.0], (0, 2), [1.0], events=root)
        assert result.t_events[0] == pytest.approx([0.96])
    else:
        with pytest.raises(Exception, match=r"math domain|nonnegative"):
            solve_ivp(lambda t, y: [-1.0], (0, 2), [1.0], events=root)


@pytest.mark.parametrize("method", ["dop853", "esdirk4"])
def test_an_event_that_is_only_round_off_is_not_pursued(method):
    calls = []

    def total(t, y):
        calls.append(t)
        return y[0] + y[1] - 1

    problem = Problem(lambda t, y: [-y[0], y[0]], [0.7, 0.3], (0, 5), events=total)
    solution = braidpde.solve(problem, method=method)
    assert len(calls) < 60 * solution.stats["steps"]


@pytest.mark.parametrize("method", ["RK45", "DOP853"])
def test_a_decay_into_the_tolerance_is_not_pursued(method):
    plain, watched = (
        solve_ivp(lambda t, y: -y, (0, 200), [1.0], method, events=events).nfev
        for events in (None, lambda t, y: y[0])
    )
    assert watched < 10 * plain


def test_an_event_that_cannot_be_followed_is_named(monkeypatch):
    monkeypatch.setattr(tuning, "EVENT_MOST_PIECES", 200)
    events = [lambda t, y: y[0] - 0.9, lambda t, y: np.sin(1e9 * t)]
    solution = braidpde.solve(Problem(wave, [0.0], (0, 9), events=events))
    np.testing.assert_allclose(solution.t_events[0], sine_is(0.9, 9), atol=1e-4)
    assert any("index 1 " in text and "--max-step" in text for text in solution.stats["notes"])


def test_events_far_from_zero_cost_no_steps_of_a_method_without_polynomials():
    def calls(events):
        problem = Problem(wave, [0.0], (0, 20), events=events)
        solution = braidpde.solve(problem, method="esdirk4", strategy="sequential")
        return solution.stats["function_calls"]

    assert calls(lambda t, y: y[0] - 2) < 1.1 * calls(None)


@pytest.mark.parametrize("x", [FEW, MANY], ids=len)
def test_what_samples_tell(x):
    dip = (x - 0.4) ** 2 - 1e-4
    values = np.column_stack([2 + x**2, x - 0.3, dip, 1.5 + np.sin(90 * x), np.nan * x, 0 * x])
    assert (dip > 0).all()
    assert is_clear(values).tolist() == [True, False, False, False, True, True]
    assert Shape.of(values).is_simple()[1:4].tolist() == [True, False, False]
    jagged = Shape.of((-1.0) ** np.arange(len(x))[:, None])
    assert jagged.is_simple(3.0) and not jagged.is_simple(1.0)
    assert not Shape.of(abs(x[:, None] - 0.4)).is_simple(3.0)  # a kink is no noise


def test_the_least_excursion():
    assert least_excursion(np.array([0.1, -3, -2, 4, 5, -0.2])) == 3
    assert least_excursion(np.array([0.0, -1, 2])) == 1
    assert least_excursion(np.array([1, 2, np.nan, -1])) == np.inf


def test_which_changes_count():
    before, after = np.array([[1, 1, 0, 1, np.nan, -1], [-1, 0, -1, np.nan, -1, 1]])
    falls = np.full(6, -1)
    assert np.flatnonzero(counts(before, after, falls, False)).tolist() == [0, 1]
    assert np.flatnonzero(counts(before, after, falls, True)).tolist() == [0, 1, 2]
