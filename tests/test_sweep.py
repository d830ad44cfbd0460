"""The first few cases of `make sweep`."""

import pytest
import sweep


@pytest.mark.parametrize("number", range(4))
def test_a_random_case_is_right_or_says_that_it_is_not(number):
    passed, text = sweep.check(number)
    assert passed, text
