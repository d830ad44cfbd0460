"""The first few cases of `make sweep`."""

import pytest
import sweep


@pytest.mark.slow
def test_random_cases_are_right_or_say_that_they_are_not():
    verdicts = list(sweep.check(range(6)))
    assert len(verdicts) == 6 and not [text for passed, text in verdicts if not passed]
