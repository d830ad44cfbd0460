"""The pure decisions of the search for a periodic state."""

import numpy as np
import pytest

from braidpde._methods.choice import Traits
from braidpde._policy import landmarks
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


def test_only_the_errors_of_its_steps_may_leave_a_period_open():
    assert policy.most_unclosed(20, 0.01, 1.0) == policy.UNCLOSED
    assert policy.most_unclosed(10**4, 0.1, 1.0) > 10**3 < policy.most_unclosed(20, 0.1, 1e3)


def test_a_source_is_a_drift_that_a_tighter_period_repeats():
    scale = policy.scale_to_see(1e-3, 0.1)
    assert policy.is_source(1e-3, 1e-6, scale)
    assert not policy.is_source(1e-3, 9e-4, scale) and not policy.is_source(1e-3, 0.0, 0.1)
    assert policy.is_noise(0.1, 1.0) and not policy.is_noise(0.1, policy.scale_to_follow(0.1, 1e3))


def test_a_growth_must_show_on_both_sides():
    found = [policy.confirmed_growth(1.0001, other) for other in (None, 1.00001, 1.00012)]
    assert found == [None, None, 1.0001] and policy.confirmed_growth(3.0, 1.2) == 3.0


def test_a_move_passes_no_reset_that_the_orbit_has_not():
    def skips(*signs):
        return policy.skips_a_reset(*np.array(signs)[:, None])

    assert skips(-1, -1, 1, 1) and skips(-1, -1, 1, 0) and skips(0, -1, 1, 1)
    assert not (skips(-1, -1, 1, -1) or skips(-1, 1, 1, 1) or skips(-1, -1, -1, 1))


def test_a_leap_keeps_signs_and_follows_growth():
    def changes(low, high, moved, is_field=False):
        return policy.changes_a_sign(*np.array([[-low], [high], [-moved], [moved]]), is_field)

    assert changes(0.5, 1, -1e-4) and changes(-1, -0.5, 0.1) and changes(0, 1, -0.1, True)
    assert not (changes(0.5, 1, 0.1) or changes(-0.1, 1, -1) or changes(0, 1, -1e-4, True))
    assert 0.02 * policy.longest_leap(0.02) < 1 and policy.longest_leap(0.0) == policy.HORIZON
    assert policy.is_at_the_state(1.0) and not policy.is_at_the_state(5.0)


def test_only_what_is_brief_stands_out_of_a_forcing():
    t = np.linspace(0, 1, 2049)
    smooth = 300 + np.sin(2 * np.pi * t) + np.cos(40 * np.pi * t)
    assert not len(landmarks.sharp_places(smooth)) and not len(landmarks.sharp_places(0 * t))
    found = t[landmarks.sharp_places(smooth + 0.1 * np.exp(-(((t - 0.4) / 0.002) ** 2)))]
    assert abs(found[0] - 0.4) < 1e-3 and abs(found - 0.4).max() < 0.01
    assert landmarks.is_resolved(smooth) and not landmarks.is_resolved(1.0 * (200 * t % 1 < 0.3))
    assert t[landmarks.crests(np.sin(2 * np.pi * t))].tolist() == [0.25, 0.75]
    assert not len(landmarks.crests(1.0 * (abs(t - 0.5) < 0.1)))


def test_a_corner_is_placed_between_the_samples_and_a_spike_stays():
    k = np.arange(200)
    signal = abs(k - 50.3) + (k == 120)
    found = landmarks.to_the_corners(signal, landmarks.sharp_places(signal))
    assert np.unique(found.round(9)).tolist() == [50.3, 120]


def test_a_feature_that_steps_have_met_gets_one_landmark():
    grid = np.cumsum([0, 1e-3, 1e-3, 0.2, 0.2, 1e-3, 0.02, 1e-3, 0.2])
    found = landmarks.features_met(grid, np.zeros(0))
    assert found == pytest.approx([0.413]) and not len(landmarks.features_met(grid, found + 1e-3))
    more = np.array([0.0, 0.7, 0.5 + 1e-14, 0.2, 1 - 1e-14])
    assert landmarks.joined(np.array([0.5]), more, (0, 1)).tolist() == [0.2, 0.5, 0.7]


def test_a_turn_is_placed_between_the_steps():
    t = np.linspace(0, 1, 13)
    u = np.column_stack([np.sin(2 * np.pi * (t - 0.04)), t, 0 * t])
    assert landmarks.turning_times(t, u) == pytest.approx([0.29, 0.79], abs=1e-3)
