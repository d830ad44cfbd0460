"""Events that reset the state, against exact solutions."""

import numpy as np
import pytest
import scipy.integrate
from launch import on_ranks, world
from resetting import (
    ENDS,
    FALL,
    GRAVITY,
    KINDS,
    REST,
    ball,
    event,
    exact,
    fall,
    neuron_as_a_ts,
    problem,
    reset_times,
)

import braidpde
from braidpde._policy import crossings

TOL = 1e-7
BOUND = 30 * TOL  # the errors of up to seven reset times add up, and the slope is 2
WAYS = {
    "default": {},
    "radau": {"method": "radau", "verify": True},
    "guided": {"method": "esdirk4", "always_cycle": True, "verify": True},
    "cycles": {"method": "esdirk4", "always_cycle": True, "cfactor": 4},
    "fixed": {"steps": 60, "verify": True},
    "stepped": {"steps": 60, "strategy": "sequential"},
    "paper": {"method": "esdirk4", "strategy": "paper"},
}


def check(kind, **options):
    times = np.linspace(0, ENDS[kind], 41)
    solution = braidpde.solve(problem(kind), tol=TOL, save_at=times, **options)
    assert solution.t_events[0] == pytest.approx(reset_times(kind), abs=BOUND)
    assert abs(solution.u - exact(kind, times)).max() < BOUND
    assert solution.stats["resets"] == [len(reset_times(kind))]
    return solution


def stopped(posed, **options):
    with pytest.raises(braidpde.BraidError) as caught:
        braidpde.solve(posed, **options)
    return caught.value.solution


def sawtooth(events, end=3.5, start=(0.0,)):
    return braidpde.Problem(lambda t, u: 1 + 0 * u, start, (0, end), events=events)


def wrap(reset=lambda t, u: u - 1, **attributes):
    return event(lambda t, u: u[0] - 1, reset, **attributes)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_problem(kind):
    check(kind)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", ["ball", "neuron"])
def test_every_strategy(kind, way):
    check(kind, **WAYS[way])


@on_ranks(2)
def test_on_time_ranks_and_space_ranks():
    for way in "default", "guided", "cycles", "fixed":
        check("neuron", **WAYS[way])
    check("ball", strategy="paper", method="bs3")
    check("dae", method="radau", stage_ranks=2)
    for kind in "grid", "ts":
        check(kind, space_ranks=world().size)
    assert "pile up" in stopped(ball(5, restitution=0.1), steps=20).stats["message"]
    flown = check("grid", method="radau", space_coarsening="on")
    assert flown.stats["sequential_fraction"] < 1

    scale = event(lambda t, u, patch: t - 0.5, lambda t, u, patch: u / u.max(axis=0))
    grid = braidpde.Grid(17, boundary=braidpde.Neumann(0))
    posed = braidpde.Problem.on_grid(
        grid, lambda t, u, p: -u, lambda x: 1 + x, (0, 1), events=scale
    )
    with pytest.raises(ValueError, match="one space rank"):
        braidpde.solve(posed, space_ranks=2)


@pytest.mark.parametrize("method", ["RK45", "DOP853", "Radau"])
@pytest.mark.parametrize("sign", [1, -1])
def test_solve_ivp_is_dense_on_both_sides_of_a_complex_jump(method, sign):
    turn = event(lambda t, y, w: y[0].real, lambda t, y, w: -1j * y, -1)
    result = braidpde.solve_ivp(
        lambda t, y, w: 1j * w * y, (0, sign * 4), [1 + 0j], method, events=turn, args=(sign,),
        dense_output=True, rtol=0, atol=1e-8,
    )  # fmt: skip
    (jumps,) = result.t_events
    assert jumps == pytest.approx(sign * np.pi * np.array([0.5, 1]), abs=1e-7)
    assert result.y_events[0][:, 0] == pytest.approx([1j, 1j], abs=1e-7)
    assert result.sol(np.nextafter(jumps, 0))[0] == pytest.approx([1j, 1j], abs=1e-7)
    assert result.sol(jumps)[0] == pytest.approx([1, 1], abs=1e-7)
    assert result.y[0, np.isin(result.t, jumps)] == pytest.approx([1, 1], abs=1e-7)
    t = np.linspace(0, 4, 200)
    assert result.sol(sign * t)[0] == pytest.approx(np.exp(1j * (t % (np.pi / 2))), abs=2e-7)


@pytest.mark.parametrize("direction", [0, -1])
@pytest.mark.parametrize("floor, restitution", [(0, 0.8), (1e4, 0.8), (1, 0.01), (1, 0)])
def test_a_ball_comes_to_rest_and_never_falls_through_the_floor(floor, restitution, direction):
    solution = stopped(
        ball(6, floor, restitution, direction=direction), save_at=np.arange(600) / 100
    )
    rest = FALL * (1 + restitution) / (1 - restitution)
    assert f"at t = {solution.stats['t_reached']:.10g} the resets" in solution.stats["message"]
    assert solution.stats["t_reached"] == pytest.approx(rest, abs=1e-3)
    assert len(solution.t) == int(100 * rest) + 1 and solution.u[:, 0].min() >= floor
    assert (solution.u_events[0][:, 1] < 0).all()


def test_nor_does_it_with_a_method_that_cannot_resolve_low_bounces():
    solution = stopped(ball(6), method="beuler", tol=1e-3)
    assert "pile up" in solution.stats["message"] and solution.u[:, 0].min() >= 0


def test_resets_that_crowd_without_end_are_stopped_early():
    nudge = wrap(lambda t, u: u - 1e-7)
    solution = stopped(sawtooth(nudge), method="bs3")
    assert "--step-limit" in solution.stats["message"] and solution.stats["resets"] == [1001]


@pytest.mark.parametrize("speed, direction", [(1, 0), (1, -1), (-1.25, -1)])
def test_a_ball_that_starts_on_the_floor(speed, direction):
    solution = braidpde.solve(ball(0.3, start=(0, speed), direction=direction), verify=True)
    assert solution.t_events[0] == pytest.approx([0] * (speed < 0) + [2 / GRAVITY])


def test_a_reset_that_leaves_the_ball_a_hair_under_the_floor():
    bounce = event(lambda t, u: u[0], lambda t, u: [-1e-13, -0.8 * u[1]])
    solution = braidpde.solve(braidpde.Problem(fall, [1.0, 0.0], (0, 3), events=bounce))
    assert solution.t_events[0] == pytest.approx(reset_times("ball"))


def test_a_ball_that_lies_on_the_floor_is_at_rest_at_once():
    assert stopped(ball(start=(0, 0), direction=-1)).stats["t_reached"] == 0


@pytest.mark.parametrize("stiffness", [1e2, 1e10])
def test_an_event_that_goes_on_through_its_zero_fires_once(stiffness):
    def follow(t, u):
        return np.array([np.cos(t) - stiffness * (u[0] - np.sin(t)), 0 * u[1]])

    count = event(lambda t, u: u[0] - 0.5, lambda t, u: u + np.array([0, 1]))
    posed = braidpde.Problem(follow, [0.0, 0.0], (0, 10 * np.pi), events=count)
    assert braidpde.solve(posed, method="radau", tol=1e-5).u[-1, 1] == pytest.approx(10)


def test_terminal_counts_crossings_and_the_last_is_not_reset():
    seen = []
    saw = wrap(lambda t, u: seen.append(u[0]) or u - 1, terminal=3)
    solution = braidpde.solve(sawtooth(saw, 9), always_cycle=True, method="bs3")
    assert solution.stats["t_reached"] == pytest.approx(3)
    assert seen == pytest.approx([1, 1]) and solution.stats["resets"] == [2]


@pytest.mark.parametrize("gap", [0, 1e-15, 1e-13, 1e-10])
def test_events_that_cross_at_once_all_count(gap):
    def bounce(i):
        def reset(t, u):
            u[i + 1] *= -0.8
            return u

        return event(lambda t, u: u[i], reset)

    events = [bounce(0), bounce(2), lambda t, u: u[1] + 0.999 * GRAVITY * FALL]
    posed = braidpde.Problem(
        lambda t, u: np.append(fall(t, u[:2]), fall(t, u[2:])),
        [1, 0, 1 + gap, 0],
        (0, 3),
        events=events,
    )
    first, second, fast = braidpde.solve(posed, verify=True).t_events
    assert first == pytest.approx(reset_times("ball")) and second == pytest.approx(first)
    assert fast == pytest.approx([0.999 * FALL])  # the jump back across its zero is no crossing


def test_resets_at_once_take_turns_and_a_terminal_event_there_ends_the_run():
    events = [wrap(), wrap(lambda t, u: u - 0.5), wrap(None, terminal=2)]
    solution = braidpde.solve(sawtooth(events))
    assert [list(t) for t in solution.t_events] == [pytest.approx([1, 2.5])] * 3


def test_output_at_a_reset_on_a_breakpoint_or_the_end_is_from_after_it():
    dose = event(lambda t, u: (t - 1) * (t - 2) * (t - 3), lambda t, u: u + 10)
    solution = braidpde.solve(
        sawtooth(dose, 3), breakpoints=[1], save_at=[1, 2, 3], dense_output=True, verify=True
    )
    assert solution.u[:, 0] == pytest.approx([11, 22, 33])
    assert solution(3 - 1e-9) == pytest.approx([23])


@pytest.mark.parametrize("gap", [1e-14, 3e-14, 1e-12])
def test_a_reset_just_before_a_breakpoint_or_the_end(gap):
    solution = braidpde.solve(sawtooth(wrap(), 2 + 2 * gap), breakpoints=[1 + gap], method="dopri5")
    assert solution.t_events[0] == pytest.approx([1, 2]) and abs(solution.u[-1, 0]) < 3 * gap


def test_an_endless_span():
    bounce = event(lambda t, u: u[0], lambda t, u: [0, -0.8 * u[1]], -1, terminal=4)
    result = braidpde.solve_ivp(fall, (0, np.inf), [1, 0], events=bounce)
    assert result.status == 1 and result.t_events[0] == pytest.approx(reset_times("ball")[:4])


def test_complex_fields_and_observers():
    swap = event(lambda t, u, patch: t - 0.55, lambda t, u, patch: [u[1], 1j * u[0]])
    posed = braidpde.Problem.on_grid(
        braidpde.Grid(9, boundary=braidpde.Neumann(0), fields=2), lambda t, u, patch: -u,
        [1 + 0j, 2.0], (0, 1), events=swap, observe={"sum": lambda t, u, p: p.integral(u[1])},
    )  # fmt: skip
    t = np.linspace(0, 1, 11)
    solution = braidpde.solve(posed, observe_at=t)
    assert solution.observed["sum"] == pytest.approx(
        np.where(t < 0.55, 2, 1j) / np.exp(t), abs=1e-5
    )


def test_a_steady_state_waits_for_the_last_reset():
    dose = event(lambda t, u: t - 300, lambda t, u: u + 1)
    posed = braidpde.Problem(lambda t, u: -u, [1.0], (0, 1e4), events=dose)
    solution = braidpde.solve(posed, until_steady=True)
    assert solution.t_events[0] == pytest.approx([300]) and 310 < solution.t[-1] < 1e4


@pytest.mark.parametrize(
    "result, message",
    [(None, "returned None"), ([1, 2], r"shape \(2,\)"), ([np.nan], "NaN"), ([1j], "complex")],
)
def test_a_bad_result_is_bad_input(result, message):
    with pytest.raises(ValueError, match=message):
        braidpde.solve(sawtooth(wrap(lambda t, u: result)))


def test_other_bad_resets():
    with pytest.raises(ValueError, match=r"reset of the event .* must take \(t, u\)"):
        sawtooth(wrap(lambda u: u))
    grid = braidpde.Grid(9, boundary=braidpde.Neumann(0))
    for result, message in (None, "None"), (np.ones((4, 1)), "shape"), (np.inf, "infinity"):
        bad = event(lambda t, u, patch: t - 0.5, lambda t, u, patch, result=result: result)
        with pytest.raises(ValueError, match=message):
            braidpde.solve(
                braidpde.Problem.on_grid(grid, lambda t, u, p: -u, 1, (0, 1), events=bad)
            )
    drive = [2.0]
    with pytest.raises(ValueError, match="changes the equations"):
        braidpde.solve(neuron_as_a_ts(lambda *arguments: drive.insert(0, 0.5), drive))


def test_a_resumed_run_goes_on_and_knows_its_resets(tmp_path):
    path = str(tmp_path / "ball.h5")
    whole = braidpde.solve(ball(), method="radau")
    at_a_bounce = int(np.searchsorted(whole.grid, whole.t_events[0][2]))
    stopped(ball(), method="radau", step_limit=at_a_bounce, checkpoint=path)
    resumed = braidpde.solve(ball(), resume=path)
    assert resumed.t_events[0] == pytest.approx(reset_times("ball"))
    assert abs(resumed.u - exact("ball", resumed.t)).max() < 1e-10
    plain = braidpde.Problem(fall, [1.0, 0.0], (0, 3), events=lambda t, u: u[0])
    for other in ball(restitution=0.7), plain:
        with pytest.raises(ValueError, match="other resets"):
            braidpde.solve(other, resume=path)


def test_a_resumed_ball_stays_at_rest(tmp_path):
    path = str(tmp_path / "ball.h5")
    stopped(ball(restitution=0), checkpoint=path)
    assert "pile up" in stopped(ball(restitution=0), resume=path).stats["message"]


@pytest.mark.parametrize("kind", ["neuron", "ts"])
def test_the_estimate_of_the_error_has_the_resets(kind):
    solution = check(kind, estimate_error=True)
    error = solution.u - exact(kind, solution.t)
    assert solution.stats["error_trusted"]
    assert abs(solution.error - error).max() < 0.1 * abs(error).max()


def test_an_output_beside_a_jump_is_not_trusted():
    found = braidpde.solve(problem("neuron"), tol=1e-4).t_events[0][-1]
    times = [(found + reset_times("neuron")[-1]) / 2, 5]
    solution = braidpde.solve(problem("neuron"), tol=1e-4, save_at=times, estimate_error=True)
    assert not solution.stats["error_trusted"] and "reset" in " ".join(solution.stats["notes"])
    solution = braidpde.solve(problem("neuron"), tol=1e-4, save_at=times, accuracy=1e-5)
    assert abs(solution.u - exact("neuron", times)).max() < 1e-5


def test_nor_is_one_that_all_grids_put_on_the_wrong_side():
    # The true solution has jumped by then, and those on grids lag by the square of the spacing.
    just_after = np.log(2) / (0.1 * np.pi**2) + 1e-6
    for t, trusted in (just_after, False), (1.0, True):
        solution = braidpde.solve(problem("grid"), save_at=[t], t_end=1.1, estimate_error=True)
        assert solution.stats["error_trusted"] == trusted


def test_a_reset_costs_no_more_than_a_restart_of_scipy():
    fire = event(lambda t, u: u[0] - 1, lambda t, u: [0.0])
    arguments = {"fun": lambda t, u: 2 - u, "y0": [0.0], "rtol": 1e-8, "atol": 1e-8}
    ours = braidpde.solve_ivp(t_span=(0, 100.5 * np.log(2)), events=fire, **arguments)
    fire.terminal = True
    one = scipy.integrate.solve_ivp(t_span=(0, 70), events=fire, **arguments)
    assert ours.stats["resets"] == [100] and ours.nfev < 1.5 * 100 * one.nfev


def test_windows_do_not_reach_far_beyond_the_next_reset():
    def calls(resets):
        posed = sawtooth(wrap(), resets + 0.5)
        return braidpde.solve(posed, steps=10 * resets, method="bs3").stats["function_calls"]

    assert calls(40) < 6 * calls(10)  # windows up to the end would take 16 times as many


def test_the_gallery_s_ball():
    solution = braidpde.solve(braidpde.load_problem("bouncing-ball"))
    assert solution.t_events[0] == pytest.approx(REST - (REST - FALL) * 0.8 ** np.arange(9))


def test_decisions():
    assert crossings.snapped(1 - 2e-16, 0.1, np.array([0.5, 1, 2])) == 1
    assert crossings.snapped(1 - 1e-9, 0.1, np.array([0.5, 1, 2])) == 1 - 1e-9
    assert not list(crossings.probe_lengths(1.0, 0.1, 1.0))
    assert 0.05 / 8 < max(crossings.probe_lengths(1.0, 0.1, 2.0)) <= 0.05
    assert crossings.leaves_from_rest(-1, -4) and not crossings.leaves_from_rest(-1, -2)
    assert crossings.pile_up([1, 1 + 1e-13], 0) and not crossings.pile_up([1, 1 + 1e-9], 0)
    assert crossings.pile_up([-1e-13, -1e-14], -1) and not crossings.pile_up([1e-14, 1e-13], 0)
    crowd = list(np.arange(2000) * 1e-3)
    assert crossings.are_endless(crowd, 1e4, 1e6) and not crossings.are_endless(crowd, 10, 1e6)
    assert crossings.reset_horizon([1, 2], 0, 2) == 3.25
    assert crossings.reset_horizon([1, 2], 0, 10) == 18
    assert crossings.reset_horizon([0], 0, 0) == np.inf
    better, worse = np.array([1.0]), np.array([1.01])
    for t, expected in (0.99, True), (1.005, True), (1.1, False):
        assert crossings.is_beside_a_jump(np.array([t]), better, worse) == expected
    assert crossings.is_beside_a_jump(np.array([2.0]), better, worse[:0])
    assert not crossings.is_beside_a_jump(better, better, better)


def test_a_blow_passes_through_balls_that_touch():
    def hit(k):
        order = [0, 1, 2, *([4, 3, 5], [3, 5, 4])[k]]
        return event(lambda t, u: u[k + 1] - u[k] - 1, lambda t, u: u[order], -1)

    start = [-1.0, 1, 2, 1, 0, 0]
    problem = braidpde.Problem(
        lambda t, u: [*u[3:], 0, 0, 0], start, (0, 3), events=[hit(0), hit(1)]
    )
    assert np.allclose(braidpde.solve(problem).u[-1], [0, 1, 4, 0, 0, 1])


@pytest.mark.parametrize("end", [1, 2, 3, 5])
def test_a_relay_without_hysteresis_piles_up(end):
    switches = [
        event(lambda t, u: u[0] - 1, lambda t, u, on=on: [u[0], on], 1 - 2 * on) for on in (0, 1)
    ]
    problem = braidpde.Problem(
        lambda t, u: [2 * u[1] - u[0], 0], [0.0, 1], (0, end), events=switches
    )
    with pytest.raises(braidpde.BraidError, match=r"0\.69314"):
        braidpde.solve(problem)
