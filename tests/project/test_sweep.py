"""The first few cases of `make sweep`."""

import pytest
import sweep


@pytest.mark.slow
def test_random_cases_are_right():
    verdicts = list(sweep.check(range(40)))
    assert len(verdicts) == 40 and not [text for passed, text in verdicts if not passed]
