"""A program written against the first release gives its answers, and its counts or fewer.

`first_release.json` is what `jobs.py` printed at commit cc38ea7, by the number of ranks.
"""

import json
import sys
from pathlib import Path

import pytest
from launch import launch

HERE = Path(__file__).parent
# The jobs whose work has changed, and why. Any other may differ by a few trial steps.
CHEAPER = {
    "heat": "a guide and one sweep have replaced the cycles",
    "lotka-volterra": "likewise",
    "heat, forgets": "batches are no longer widened at any price in lead-ins",
    "robertson": "the first step comes from the equations, with fewer trials",
    "front": "likewise",
    "two fields": "likewise",
    "stepper": "cycles that barely pay are no longer tried",
}


@pytest.mark.parametrize("ranks", [1, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 4))])
def test_the_jobs_of_the_first_release(ranks):
    done = launch([sys.executable, HERE / "jobs.py"], ranks, timeout=300)
    assert done.returncode == 0, done.stderr
    now, then = json.loads(done.stdout), json.loads((HERE / "first_release.json").read_text())
    for name, (steps, cycles, evaluations, mean) in then[str(ranks)].items():
        assert now[name][0] == pytest.approx(steps, rel=0.02), name
        assert now[name][3] == pytest.approx(mean, abs=1e-8), name
        if name in CHEAPER:
            assert now[name][1] <= cycles and now[name][2] <= 1.02 * evaluations, name
        else:
            assert now[name][1:3] == [cycles, pytest.approx(evaluations, rel=0.02)], name
