"""Controllers, the cost model, regridding and verdicts, each on numbers alone."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from braidpde._methods import choice
from braidpde._parallel.crew import is_expensive
from braidpde._policy import auditing, controller, cost, regridding, tuning, verdicts
from braidpde._solvers.banded import BandedLU
from braidpde._solvers.choose import Shape, preconditioner_for

BS3 = cost.Method(q=3, calls=3, implicit=False, width=100, overhead=0.0)
DOP853 = cost.Method(q=8, calls=12, implicit=False, width=100, overhead=0.0)
LONG = cost.Outlook(done=40, ahead=3e4, windows=0, lost=0, size=1e11, long=False, stiff=False)


@pytest.mark.parametrize("name", controller.CONTROLLERS)
@pytest.mark.parametrize("h", [0.05, 3.0])
def test_a_controller_settles_just_under_the_tolerance(name, h):
    past = controller.NO_PAST
    for _ in range(80):
        factor, past = controller.CONTROLLERS[name].factor(
            controller.wanted_factor(h**4, 4), True, past
        )
        h *= factor
    assert 0.6 < h**4 < 0.9


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("i", 2),
        ("pi", 2**0.6 * 3**-0.2),
        ("pid", (2 * 9 * 5) ** (1 / 18)),
        ("h211b", (6 / 7) ** 0.25),
    ],
)
def test_the_filters_are_soederlinds(name, expected):
    past = controller.Past(*np.log([3, 5, 7]))
    assert controller.CONTROLLERS[name].factor(2.0, True, past)[0] == pytest.approx(expected)


def test_a_rejection_shortens_the_step_whatever_came_before():
    for each in controller.CONTROLLERS.values():
        assert each.factor(0.7, False, controller.Past(1, 1, -1)) == (0.7, controller.NO_PAST)
        assert each.factor(1e-9, False, controller.NO_PAST)[0] == tuning.LEAST_FACTOR


def test_a_trend_is_followed_more_readily_downwards():
    assert controller.trend(0.8, 1) == 0.8 and 1 < controller.trend(1.2, 1) < 1.2


@given(st.floats(-5, 5), st.floats(0.01, 3), st.floats(0.1, 10))
def test_steps_land_on_a_stop_without_a_sliver(t, h, span):
    times = [t]
    while times[-1] < t + span:
        times.append(controller.next_time(times[-1], h, t + span))
    assert times[-1] == t + span and np.diff(times).max() <= h * (1 + 1e-9)
    assert np.diff(times).min() >= 0.49 * min(h, span)


def test_the_first_guess_scales_with_time():
    slow, fast = (controller.first_guess(1e6, 1e6 * rate, 1e6 * rate**2, 3) for rate in (1, 1e3))
    assert slow == pytest.approx(0.01) == 1e3 * fast
    assert math.isnan(controller.first_guess(1e6, 0, 0, 3))


def test_stiffness_needs_two_looks_and_a_slow_solution():
    assert controller.is_stiff(0.9, 0.9, 1e4)
    assert not controller.is_stiff(0.9, 0.01, 1e4) and not controller.is_stiff(0.9, 0.9, 3)


def test_one_jump_does_not_make_a_problem_rough():
    assert controller.is_rough(300, 140)
    assert not controller.is_rough(90, 30) and not controller.is_rough(3000, 2300)


def test_a_change_that_gathers_pace_is_not_steady():
    assert controller.is_steady(0.1, 2, 0.1, 1)
    assert not controller.is_steady(0.1, 1, 0.01, 1) and not controller.is_steady(50, 1, 90, 1)


def test_steps_ahead_errs_on_the_low_side():
    assert cost.steps_ahead(np.linspace(0, 1, 41), 11) == pytest.approx(400)
    assert cost.steps_ahead(1.1 ** np.arange(41), 1.1**140) == pytest.approx(100)
    assert cost.steps_ahead(np.cumsum(0.9 ** np.arange(41)), 100) < 101


def test_a_long_run_has_settled_steps_and_far_to_go():
    even = np.linspace(0, 1, 41)
    assert cost.is_long(even, 50) and not cost.is_long(even, 2)
    assert not cost.is_long(1.2 ** np.arange(41), 1e9)


def test_the_plan_follows_the_length_of_the_job_and_its_ranks():
    assert cost.plan_for(LONG, BS3, DOP853, 8) == cost.GUIDED
    assert cost.plan_for(LONG, BS3, None, 8) == cost.PRESOLVE
    assert cost.plan_for(LONG, BS3._replace(q=5), DOP853, 8) not in cost.WINDOWS
    assert cost.plan_for(LONG._replace(long=True), BS3, None, 8) == cost.PROBE
    assert cost.plan_for(LONG, BS3, DOP853, 1) == cost.too_few(1)
    assert cost.plan_for(LONG._replace(ahead=100), BS3, DOP853, 8) == cost.TOO_SHORT
    assert cost.plan_for(LONG._replace(lost=3000), BS3, DOP853, 8) == cost.OVER_BUDGET


def test_batches_pay_on_one_rank_only_where_calls_have_an_overhead():
    assert cost.can_gain(BS3._replace(overhead=10), 1) and not cost.can_gain(BS3, 1)


def test_a_memory_is_of_use_only_if_it_lasts_and_the_run_is_long():
    t = np.arange(10.0)
    assert verdicts.memory_is_of_use(2.0, t, 1000.0)
    assert not verdicts.memory_is_of_use(2.0, t, 20.0)
    assert not verdicts.memory_is_of_use(np.inf, t, 1000.0)
    assert not verdicts.memory_is_of_use(2.0, np.append(t, 500.0), 1000.0)


@given(st.integers(1, 64), st.floats(30, 1e4))
def test_segments_are_long_enough_to_heal_and_never_costlier_on_more_ranks(ranks, span):
    few, many = (cost.segments_for(span, 1.0, BS3, count) for count in (ranks, 2 * ranks))
    assert few.length / few.number >= 0.99 * tuning.SHORTEST_SEGMENT and few.length <= span
    assert many.cost <= 1.05 * few.cost


@given(st.integers(1, 10**6), st.integers(1, 500), st.integers(1, 64))
def test_every_rank_gets_as_many_intervals(steps, least, ranks):
    count = cost.intervals_for(steps, least, BS3._replace(overhead=5), ranks)
    assert count % ranks == 0 and count >= least


def test_only_a_guide_with_digits_to_spare_is_loose():
    assert cost.loose_guide_slack(1e12) == pytest.approx(200) and cost.loose_guide_slack(1e4) < 1


def test_space_gets_ranks_only_while_each_has_enough_to_do():
    assert cost.space_ranks_for((10**6,), 1, 8) == cost.space_ranks_for((65, 65), 1, 8) == 1
    assert [cost.space_ranks_for((129, 129), 1, ranks) for ranks in (2, 8, 1024)] == [2, 8, 8]
    assert cost.space_ranks_for((99,) * 3, 1, 6) == 6


def test_space_ranks_divide_the_ranks():
    assert [cost.space_ranks_for((150, 150), 1, ranks) for ranks in (8, 5, 62)] == [8, 5, 31]


def test_steps_in_flight_take_ranks_from_space_only_where_that_has_run_out():
    assert (
        cost.space_ranks_for((115, 115), 1, 32) > 1 == cost.space_ranks_for((115, 115), 1, 32, True)
    )
    assert cost.space_ranks_for((257, 257), 1, 32, flights=True) == 32
    assert cost.space_ranks_for((513, 513), 1, 4096, flights=True) <= 256


@given(st.integers(20, 2000), st.integers(0, 11), st.booleans())
def test_twice_the_ranks_are_never_predicted_to_be_slower(points, doublings, flights):
    def predicted(ranks):
        space = cost.space_ranks_for((points, points), 1, ranks, flights)
        return cost.layout_cost(points**2, 2, space, ranks // space if flights else 1)

    assert predicted(2 ** (doublings + 1)) <= predicted(2**doublings)


def test_stages_are_shared_only_once_enough_steps_are_in_flight():
    assert [cost.stage_ranks_in_flight(n) for n in (4, 8, 16, 24, 31, 32)] == [1, 1, 2, 2, 1, 4]


def test_stages_are_shared_where_their_solves_are_expensive():
    assert [cost.stage_ranks_for(1e5, True, ranks) for ranks in (1, 2, 3, 5, 8)] == [1, 2, 3, 1, 4]
    assert cost.stage_ranks_for(1e5, False, 4) == cost.stage_ranks_for(100, True, 4) == 1
    assert (
        is_expensive(16e-3, 10, 4)
        and not is_expensive(1e-4, 10, 4)
        and not is_expensive(4e-3, 10**6, 4)
    )


def test_auto_chooses_by_stiffness_digits_and_options():
    plain = choice.Traits(7, needs_implicit=False, has_jacobian=True, needs_snes=False)
    assert choice.forced_method(plain) is None
    assert choice.forced_method(plain._replace(needs_implicit=True)) == "radau"
    assert choice.forced_method(plain._replace(needs_snes=True)) == "esdirk4"
    assert choice.forced_method(plain._replace(has_jacobian=False, digits=3)) == "dopri5"
    assert choice.is_stiff(choice.Rates(1e5, 3)) and not choice.is_stiff(choice.Rates(2e3, 200))
    assert [choice.radau_stages("radau", digits, 1000, True) for digits in (3, 7, 10)] == [4, 6, 8]
    assert [choice.radau_stages("radau", digits, 1000, True, True) for digits in (3, 7)] == [4, 8]
    assert choice.radau_stages("radau", 10, 10**5, False) == 4


def test_no_large_matrix_is_factored_whole_on_every_space_rank():
    line = Shape(10**6, 1, reach=np.inf, shared=True)
    assert preconditioner_for(line) == "gamg"
    assert preconditioner_for(line._replace(reach=1, shared=False)) is BandedLU
    assert preconditioner_for(line._replace(has_grid=True)) == "mg"


def test_intervals_whose_steps_are_too_long_or_too_short_are_misfits():
    t, c, longest = np.linspace(0, 4, 41), np.arange(0, 41, 10), np.full(4, np.inf)
    errors = np.repeat([0.8, 0.8, 0.01, 0.8], 10)
    errors[[15, 30]] = 2.5
    assert regridding.misfits(t, c, errors, 3, longest, np.zeros(4)).tolist() == [0, 1, 1, 1]
    # The last is only the first step after a jump of the iterate.
    assert regridding.misfits(t, c, errors, 3, longest, np.ones(4)).tolist() == [0, 1, 1, 0]


def test_sampled_steps_give_a_grid_that_respects_a_breakpoint():
    t, jump = np.arange(5.0), np.array([2.0])
    edges, wanted = regridding.steps_from_samples(t, np.array([0.1, 0.1, 0.01, 0.01]), jump)
    grid = regridding.grid_from(edges, wanted, jump, np.inf)
    assert 2.0 in grid and [(grid < 2).sum(), (grid > 2).sum()] == [20, 200]


def distance(residual, correction, size=1e6):
    residual, correction = np.array(residual, float), np.array(correction, float)
    return verdicts.Distance.of(
        residual, correction, np.full(len(residual), size), np.ones(len(residual))
    )


def test_an_iterate_is_no_better_than_its_correction_or_its_summed_residuals():
    assert distance([1e-3] * 3, [0, 1, 0]).within(0.03, None).tolist() == [True, False, False]
    assert distance([0, 1, 0], [0, 0, 0]).within(0.03, None).tolist() == [True, False, False]
    assert not distance([0.01] * 100, [0] * 100).within(0.03, None)[-1]
    assert not distance([np.inf], [np.inf]).within(0.03, distance([np.inf], [np.inf]))[0]


def test_round_off_ends_cycles_only_once_it_no_longer_falls():
    noise = distance([0.1], [0.1], size=1e15)
    assert noise.within(0.03, noise)[0] and not noise.within(0.03, distance([1], [1], 1e15))[0]
    assert not distance([0.1], [0.1]).within(0.03, distance([0.1], [0.1]))[0]


def test_a_stall_and_a_setback():
    before, better, worse = (distance([x], [x]) for x in (10, 1, 20))
    assert worse.stalls_after(before) and not better.stalls_after(before)
    assert [verdicts.setback(now, before, False) for now in (better, worse)] == [0, 2]


def test_early_windows_aim_lower():
    assert (
        verdicts.target_for(0.03, 1000, True)
        == 0.03
        == 1000 * verdicts.target_for(0.03, 1000, False)
    )
    assert verdicts.target_for(0.03, 1, False) == pytest.approx(0.003)


def test_what_a_correction_leaves_grows_with_the_guides_misfit():
    left = verdicts.error_after_correction(np.array([0.0, 10, 10]), np.array([1, 1e-3, 0.1]))
    assert left == pytest.approx([0, 0.01, 1.0])


def test_a_prospect_ends_where_cycles_stop_contracting():
    error, earlier = np.array([1, 1, 90, 900.0]), np.array([10, 10, 100, 500.0])
    assert verdicts.prospect_of(error, earlier, np.full(4, 1e3), 4) == (2, 0.1, True)
    assert verdicts.cycles_needed(2e3, 1, 0.1) == 4


def test_the_memory_is_that_of_the_slow_mode():
    t = np.linspace(0, 8, 81)
    assert verdicts.memory_of(t, 10 ** (-t / 2) + 5 * 10 ** (-20 * t)) == pytest.approx(2, rel=0.05)
    assert verdicts.memory_of(t, 10 ** (-t / 20)) == np.inf


def test_an_estimate_leaps_only_beyond_what_a_longer_step_explains():
    assert controller.leaps(50.0, 1.0, 0.5, 1.0, 5)
    assert not controller.leaps(50.0, 2.0, 0.5, 1.0, 5)
    assert not controller.leaps(2.0, 0.1, 0.5, 1.0, 5)  # estimates at round-off do not shrink


def test_audits_take_a_small_share_of_the_calls():
    calls = since = audits = 0
    for _ in range(10_000):
        calls, since = calls + 100, since + 100
        if due := auditing.audits_due(since, calls, 10):
            audits, since = audits + due, 0
        assert 10 * audits <= 0.01 * calls
    assert 30 < audits < 100


def test_an_audit_looks_just_after_breakpoints_and_sharp_dips():
    smooth, nothing = np.linspace(0, 1, 50) ** 2, np.zeros(0)
    assert auditing.turns(smooth, nothing).tolist() == [1]
    assert auditing.turns(smooth[:1], nothing).tolist() == [0]
    assert smooth[9] < auditing.turns(smooth, smooth[[9]])[0] < smooth[10]
    jump = np.concatenate([[0, 1], 3 - 0.5 ** np.arange(20), 3 + 1e-6 * 3.0 ** np.arange(14)])
    (turn,) = auditing.turns(jump, nothing)
    assert 3 < turn < 3.1
