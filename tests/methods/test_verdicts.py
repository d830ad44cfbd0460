"""When Newton's method may stop, given the sizes of its corrections alone."""

import numpy as np
import pytest

from braidpde._kernels import rounds, stages


def radau_verdict(*sizes, exact=True):
    history, verdicts = np.zeros((2, 1)), np.zeros(1, np.int64)
    for count, size in enumerate(sizes, 1):
        verdict = rounds.judge(
            np.array([size], float), history, np.array([0.03]), count, 8, exact, verdicts
        )
    return verdict


@pytest.mark.parametrize(
    ("sizes", "verdict"),
    [
        ((1e-9,), rounds.GOING),  # a small correction proves nothing
        ((100, 1.0), rounds.DONE),
        ((1e9, 100), rounds.GOING),  # the first rate flatters
        ((10, 1.0), rounds.GOING),
        ((0.0301, 0.03), rounds.SLOW),  # the corrections to come add up to far more
        ((1, 2.0), rounds.DIVERGED),
        ((1, np.nan), rounds.DIVERGED),
        ((0.021, 0.02, 0.019), rounds.DONE),  # round-off in f
    ],
)
def test_a_round_of_radau(sizes, verdict):
    assert radau_verdict(*sizes) == verdict


def test_inexact_solves_are_never_believed_to_be_fast():
    assert radau_verdict(100, 1.0, exact=False) == rounds.GOING


@pytest.mark.parametrize(
    ("size", "previous", "done"),
    [
        (0.1, 100, True),
        (0.1, 0.2, False),
        (0.009, 0.01, False),
        (1e-3, 1e-4, False),
        (np.nan, 1, False),
        (0.005, 0, False),
    ],
)
def test_an_iteration_of_a_diagonal_stage(size, previous, done):
    marks = np.zeros(1, bool)
    stages.judge(*np.array([[size], [previous], [0.01], [1e-12], [0.9]]), 0.0, marks)
    assert marks[0] == done


def hidden(residual, earlier):
    found, y = np.zeros((1, 1)), np.ones((1, 1, len(residual)))
    before, now = np.array([[earlier]], float), np.array([[residual]], float)
    rounds.hidden_errors(now, before, np.array([[1e-9]]), y, 0.5, True, found)
    return abs(found.item())


def test_a_residual_that_stays_hides_an_error_even_beside_a_noisy_stage():
    assert hidden([1e-3, 1e-3], [1, 1]) == 0
    assert hidden([1, 1], [1, 1]) >= 1 and hidden([0.1, 1], [3, 1]) == 1
