"""No accelerator can make an answer wrong, so each is held to what it gains in calls."""

import numpy as np
import pytest
from ablation import PARTS, calls
from launch import on_ranks


def gains_enough(name):
    part = PARTS[name]
    usual = calls(part.job)
    assert usual < np.inf and calls(part.job, name) >= part.gain * usual, name


@pytest.mark.parametrize("name", [name for name, part in PARTS.items() if part.ranks == 1])
def test_a_part_gains(name):
    gains_enough(name)


@on_ranks(4)
def test_the_parts_that_need_ranks_gain():
    for name, part in PARTS.items():
        if part.ranks > 1:
            gains_enough(name)
