"""When Newton's method may stop, given the sizes of its corrections alone."""

import numpy as np
import pytest

from braidpde._kernels import verdicts
from braidpde._kernels.verdicts import DIVERGED, DONE, GOING, SLOW
from braidpde._solvers.renewal import Account, Forecast


def verdict_on(*sizes, stall=0.0, slowest=1.0, skew=False, tolerance=0.03):
    rows, marks = np.array(sizes, float)[:, None], np.zeros(1, np.int64)
    for count in range(2, len(sizes) + 1):
        recent = rows[count - 1], rows[count - 2], rows[max(count - 3, 0)]
        limits = np.array([tolerance]), np.zeros(1), stall, count, 8, slowest, skew
        verdict = verdicts.judge(*recent, *limits, marks)
    return verdict


@pytest.mark.parametrize(
    ("sizes", "verdict"),
    [
        ((100, 1.0), DONE),
        ((1e9, 100), GOING),  # the first rate flatters
        ((10, 1.0), GOING),
        ((0.0301, 0.03), SLOW),  # the corrections to come add up to far more
        ((0.021, 0.02, 0.019), SLOW),
        ((1, 2.0), DIVERGED),
        ((1, np.nan), DIVERGED),
    ],
)
def test_an_iteration(sizes, verdict):
    assert verdict_on(*sizes) == verdict


def test_with_a_new_matrix_a_low_stall_is_round_off():
    assert verdict_on(0.021, 0.02, 0.019, stall=0.03) == DONE
    assert verdict_on(0.21, 0.2, 0.19, stall=0.03) == SLOW


def test_real_shifts_are_never_believed_to_be_fast():
    assert verdict_on(100, 1.0, skew=True) == GOING


def test_a_new_matrix_on_offer_ends_a_crawl_unless_that_is_nearly_over():
    assert verdict_on(10, 3.0) == GOING and verdict_on(10, 3.0, slowest=0.2) == SLOW
    assert verdict_on(1, 0.3, slowest=0.2) == GOING


@pytest.mark.parametrize(
    ("size", "rate", "done"),
    [(0.005, 0.9, False), (0.001, 0.9, True), (5.0, 1e-3, True), (np.nan, 0.0, False)],
)
def test_a_first_correction_suffices_only_at_a_known_rate(size, rate, done):
    assert verdicts.suffices(*np.array([[size], [rate], [0.01]])) == done


def hidden(residual, earlier):
    found, y = np.zeros((1, 1)), np.ones((1, 1, len(residual)))
    before, now = np.array([[earlier]], float), np.array([[residual]], float)
    verdicts.hidden_errors(now, before, np.array([[1e-9]]), y, 0.5, True, found)
    return abs(found.item())


def test_a_residual_that_stays_hides_an_error_even_beside_a_noisy_stage():
    assert hidden([1e-3, 1e-3], [1, 1]) == 0
    assert hidden([1, 1], [1, 1]) >= 1 and hidden([0.1, 1], [3, 1]) == 1


def after(account, *steps):
    for spent in steps:
        account.spent = spent
        account.close_step()
    return account


def test_a_jacobian_serves_until_its_losses_would_have_paid_for_another():
    assert not after(Account(6, np.inf, 1.0), 4, 3, 5, 6).is_worn(1.0)
    assert after(Account(6, np.inf, 1.0), 4, 3, 5, 6, 4).is_worn(1.0)
    assert after(Account(1.5, 2, 1.0), 4).is_worn(1.0)  # a cheap one, that was slow even when new
    assert after(Account(6, np.inf, 1.0), 2).is_worn(1e3)


def test_a_rate_grows_with_age_and_is_not_carried_to_another_place():
    forecast = Forecast()
    forecast.measure(np.array([1e-3]), age=2)
    for age in (3, 4):
        forecast.advance(age, continued=True)
    assert forecast.rate == pytest.approx(4e-3)
    forecast.advance(5, continued=False)
    assert forecast.rate is None
