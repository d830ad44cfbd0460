"""The decisions of steps in flight."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from braidpde._policy import cost, flights, nesting
from braidpde._policy.flights import Round
from braidpde._policy.grids import lighter_at_ends
from braidpde._policy.nesting import Flown
from braidpde._policy.verdicts import error_after_iteration

RADAU = cost.Method(5, 12.0, True, 2, 0.5)


def rounds(first, rate, count):
    return [Round(first * rate**k, 0.0) for k in range(count)]


@given(st.lists(st.integers(3, 3000), min_size=1, max_size=3), st.booleans(), st.integers(1, 64))
def test_a_coarser_grid_is_smaller_and_still_a_grid(shape, periodic, space_ranks):
    for forced in False, True:
        coarse = flights.coarse_shape(shape, [periodic] * len(shape), space_ranks, forced)
        if coarse is not None:
            assert all(3 <= m <= n for m, n in zip(coarse, shape, strict=True))
            assert np.prod(coarse) < np.prod(shape) * (1 if forced else 0.2 / space_ranks)


def test_a_small_grid_is_coarsened_only_on_request():
    assert flights.coarse_shape((17, 17), (False, False), 1, forced=False) is None
    assert flights.coarse_shape((17, 17), (False, False), 1, forced=True) == (9, 9)


@given(st.lists(st.floats(0.2, 8), min_size=1, max_size=30), st.integers(2, 40))
def test_a_flight_has_at_most_one_step_for_each_rank(wanted, ranks):
    t = np.arange(len(wanted) + 1.0) ** 1.5
    grid = flights.flight_grid(t, np.array(wanted), ranks, max_step=2.0)
    assert grid[0] == 0 and 0 < np.diff(grid).min() <= np.diff(grid).max() <= 2 + 1e-8
    assert len(grid) == ranks + 1 or (len(grid) <= ranks and grid[-1] == t[-1])


def test_steps_grow_from_a_layer_that_the_coarse_grid_cannot_see():
    t, errors = np.append(0, 1e-5 * 2.0 ** np.arange(18)), np.full(18, 0.5)
    errors[:8] *= (np.diff(t)[:8] / np.diff(t)[8]) ** 5  # it would take steps of 1e-3 at once
    grid = flights.flight_grid(*flights.steps_seen(t, errors, 5, 0.0, 1e-5, np.inf), 8, np.inf)
    assert grid[1] < 2e-5 and (np.diff(grid)[1:] < 2 * np.diff(grid)[:-1]).all()


def test_steps_at_rest_are_no_longer_than_the_scouts():
    t = np.arange(5.0)
    assert (flights.steps_seen(t, np.zeros(4), 5, 0.0, 1.0, np.inf)[1] >= 1).all()


def test_needless_steps_are_worth_little_unless_they_grow():
    tiny = np.full(8, 1e-12)
    assert flights.steps_replaced(np.arange(9.0), tiny, 5, np.inf) < 0.1
    assert flights.steps_replaced(np.arange(9.0), tiny, 5, max_step=1.0) == 8
    assert flights.steps_replaced(2.5 ** np.arange(9.0), tiny, 5, np.inf) > 7


def test_a_leap_of_the_estimates_is_a_jump_unless_the_starts_still_move():
    t, errors = np.arange(6.0), np.array([0.4, 0.3, 0.3, 50.0, 0.4])
    assert flights.before_a_jump(t, errors, np.zeros(5), 5) == 2
    assert flights.before_a_jump(t, errors, np.full(5, 20.0), 5) is None
    assert flights.before_a_jump(t, np.minimum(errors, 3.0), np.zeros(5), 5) is None


def test_a_step_lands_once_it_is_near_or_too_slow():
    assert [flights.may_land(rounds(1e4, 0.05, n), 8, 0.03) for n in (1, 3, 5)] == [0, 0, 1]
    assert flights.may_land(rounds(1e4, 0.9, 3), 8, 0.03)
    near = rounds(50.0, 0.04, 2)
    assert flights.may_land(near, 8, 0.03) and not flights.may_land(near, 256, 0.03)


def test_a_jacobian_is_renewed_where_that_saves_its_price():
    assert flights.wants_jacobian(rounds(1e5, 1, 1), 0, size=1e7, price=0.25)
    assert not flights.wants_jacobian(rounds(1e5, 1, 1), 0, size=1e7, price=3.0)
    assert flights.wants_jacobian(rounds(1e4, 0.4, 2), 0, size=1e7, price=3.0)
    assert not flights.wants_jacobian(rounds(1e4, 0.03, 2), 0, size=1e7, price=0.25)
    assert not flights.wants_jacobian(rounds(10, 0.4, 2), 0, size=1e7, price=0.25)


@pytest.mark.parametrize("corrected", [np.nan, np.inf, 0.9])
def test_a_move_is_not_trusted_without_a_contraction(corrected):
    assert flights.misfit_of(corrected, Round(0.5, 0.5)) == 1.0


def test_an_iteration_that_does_not_contract_bounds_nothing():
    before = np.array([0.0, 1.0, 1.0])
    assert error_after_iteration(before, before / 100)[1].tolist() == [0.0, 1e-3, 1e-3]
    assert error_after_iteration(before, before * 0.6)[1].tolist() == [0.0, np.inf, np.inf]


def test_flights_need_ranks_and_never_race_the_compiled_loop_on_a_short_line():
    assert cost.flight_cost(0.04, RADAU, 8) > 1 > 0.6 > cost.flight_cost(0.04, RADAU, 32)
    assert cost.flight_cost(0.1, RADAU._replace(compiled=True, overhead=4.0), 4096) > 1


def test_flights_that_lose_are_diluted_by_true_steps():
    course = nesting.first_course(False, True, True, 1000)
    assert nesting.after_flight(course, Flown(8, 8, 3.0), 8, False).next_flight == 0
    lost = nesting.after_flight(course, Flown(1, 8, 6.0), 1, False)
    assert lost.next_flight == 101 and lost.why == cost.UNSEEN
    assert nesting.after_flight(lost, Flown(1, 8, 6.0), 102, False).next_flight == 302
    rough = nesting.after_flight(course, Flown(7, 8, 3.0, meets_a_jump=True), 7, True)
    assert rough.next_flight > 7 and rough.why == cost.ROUGH


@given(st.sets(st.integers(1, 999), max_size=3), st.integers(16, 64))
def test_lighter_ends_keep_the_breakpoints(inside, ranks):
    fixed = np.array([0, *sorted(inside), 1000])
    c = lighter_at_ends(ranks, fixed, ranks)
    assert set(fixed) <= set(c) and (np.diff(c) > 0).all()
    assert inside or max(np.diff(c)[[0, -1]]) <= np.median(np.diff(c)) / 2 + 2  # rounded twice
