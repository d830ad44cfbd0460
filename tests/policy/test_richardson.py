"""The decisions about the total error, on made-up sequences whose limits are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from braidpde._policy import accuracy
from braidpde._policy.accuracy import Comparison
from braidpde._policy.advice import Parts, advice
from braidpde._policy.richardson import expand, observed_order

X = np.linspace(0, 1, 20)


def expansion_of(error, spacings, scheme=2):
    errors = np.array([error(h) for h in spacings])
    return expand(list(-np.diff(errors, axis=0)), spacings, np.linalg.norm, 0.0, scheme), errors[-1]


@given(st.floats(0.3, 8), st.floats(1.5, 2.5), st.floats(1.5, 2.5))
def test_the_order_is_found_at_any_ratios(p, first, second):
    h = np.array([first * second, second, 1])
    assert observed_order(*-np.diff(h**p), h) == pytest.approx(p, abs=1e-6)


@given(
    st.sampled_from([1, 1.5, 2, 3]), st.sampled_from([1, 2]), st.floats(-3, 3), st.integers(3, 6)
)
def test_the_bound_covers_what_extrapolation_leaves(p, step, b, grids):
    spacings = 0.1 / 2.0 ** np.arange(grids)
    found, error = expansion_of(
        lambda h: h**p * (np.sin(3 * X) + b * h**step * X), spacings, min(p, 2)
    )
    assert np.linalg.norm(error - found.removable) <= accuracy.SPACE_SAFETY * found.bound + 1e-15


def test_each_further_grid_takes_out_another_term():
    found, error = expansion_of(lambda h: np.cosh(h * (1 + X)) - 1, 0.4 / 2.0 ** np.arange(5))
    assert found.bound < 1e-6 * np.linalg.norm(error)


def test_grids_that_do_not_converge_give_no_bound():
    found, _ = expansion_of(lambda h: np.sin(X / h), 0.01 / 2.0 ** np.arange(4))
    assert found.bound == np.inf and found.removable == 0


def test_a_lower_order_than_the_schemes_is_not_taken_out():
    found, error = expansion_of(lambda h: h * X, 0.1 / 2.0 ** np.arange(4))
    assert found.removable == 0 and found.bound >= np.linalg.norm(error)


def test_only_data_that_stay_as_rough_have_jumps():
    def has_jumps(coarse, fine):
        return accuracy.has_jumps(np.array([coarse]), np.array([fine]), 50)

    assert has_jumps(0.3, 0.3) and has_jumps(6, 3)
    assert not (has_jumps(0.3, 0.15) or has_jumps(1e-9, 1e-8))


def test_levels_keep_the_ends_and_the_period():
    assert accuracy.shape_at(-1, (101, 100, 100), (False, False, True)) == (51, 51, 50)
    assert accuracy.shape_at(1, (10, 10), (False, True)) == (19, 20)
    assert accuracy.first_levels((33, 9), (False, False)) == range(-1, 2)


@pytest.mark.parametrize(
    ("found", "is_measured"),
    [
        (Comparison(0.05, 0.3, None, 1e6), True),
        (Comparison(0.05, 0.3, None, 1e6, by_radau=False), False),
        (Comparison(0.05, 0.06, None, 1e6), False),
        (Comparison(0.05, 1e5, None, 1e6), False),
        (Comparison(0.002, 1e5, 9e4, 1e6), False),
        (Comparison(0.002, 1e5, 5e3, 1e6), True),
    ],
)
def test_a_reference_must_be_far_better_than_the_solve(found, is_measured):
    assert accuracy.is_measured(found, is_adaptive=True) == is_measured


def test_refinement_stops_when_it_is_costly_and_far_from_its_goal():
    assert accuracy.levels_ahead([1e-2, 2.5e-3], 2.0, 1e-4) == 3
    assert accuracy.may_refine(1e3, [np.inf] * 5) and accuracy.may_refine(1e9, [9, 9, 3])
    assert not accuracy.may_refine(1e9, [9, 9, 9])


@pytest.mark.parametrize(
    ("parts", "steps", "text"),
    [
        (Parts(1e-6, 1e-4, 2.0, True), None, "about 500 x 200 points"),
        (Parts(1e-4, 1e-6, 2.0, True), None, "--tol 1e-07"),
        (Parts(1e-4, 1e-6, 2.0, True), 30, "--steps 300"),
        (Parts(1e-6, 1e-4, 0.5, False), None, "where the solution is steep"),
    ],
)
def test_advice(parts, steps, text):
    assert text in advice(parts, (50, 20), 1e-5, steps, 2)
