"""The pure decisions of the search for a periodic state."""

import numpy as np
import pytest

from braidpde._methods.choice import Traits
from braidpde._policy import periodic as policy


@pytest.mark.parametrize("gap", [1.0, 1e-2, 1e-4])
@pytest.mark.parametrize("size", [1e3, 1e7])
def test_the_last_period_is_tight_enough_for_the_state_and_for_the_gap(gap, size):
    scale = policy.scale_to_check(gap, 1.0, size)
    assert scale / gap <= 1 and policy.resolution(scale, size) < gap
    assert policy.is_tighter(scale, 1.0) and not policy.is_tighter(scale, scale)
    assert policy.scale_for(size, gap, size) > scale


def test_no_scale_is_below_round_off():
    size = 1e12
    for scale in (
        policy.scale_for(0.0, 1e-9, size),
        policy.scale_to_check(1e-9, 0.1, size),
        policy.scale_to_resolve(0.0, 0.1, size),
    ):
        assert policy.is_tightest(scale, size) and scale / size > 50 * np.finfo(float).eps
    assert policy.is_within_reach(0.1, size) and not policy.is_within_reach(1e-4, size)


def test_a_prediction_tightens_but_not_without_bound():
    assert [policy.feared_gap(0.5, gap) for gap in (1.0, 0.01, 0.0)] == [0.5, 0.01, 5e-4]


def test_a_damped_correction_must_gain_its_share():
    assert policy.is_progress(0.99, 1.0) and not policy.is_progress(0.99, 0.5)
    assert not policy.is_progress(np.nan, 1.0)
    assert policy.shorter(1.0, np.inf) < policy.shorter(1.0, 1.1) < 1


def test_leaps_grow_while_the_model_holds():
    (good, far), (fair, near), (bad, back) = (policy.next_leap(8, x) for x in (0.1, 0.5, np.nan))
    assert good and fair and not bad and far > near > 8 > back


def test_the_answers_period_is_tighter_where_a_mode_grows():
    assert policy.final_scale(1e-6, 100.0) < policy.final_scale(1e-6, None) < 0.1


def test_the_search_keeps_the_kind_of_method():
    traits = Traits(7.0, False, True, False)
    methods = "bs3", "dop853", "beuler", "radau5", "ark4"
    found = [policy.search_method(method, False, traits) for method in methods]
    assert found == ["dopri5", "dop853", "radau", "radau5", "ark4"]
