"""Each tutorial's code runs, by the tutorial's own command."""

import re
import sys
from pathlib import Path

import pytest
from launch import launch

TUTORIALS = sorted((Path(__file__).parents[2] / "docs/tutorials").glob("*.md"))


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_runs(page, tmp_path):
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL))
    words = [sys.executable if word == "python" else word for word in blocks["sh"].split()]
    (tmp_path / next(word for word in words if word.endswith(".py"))).write_text(blocks["python"])
    done = launch(words, cwd=tmp_path)
    assert done.returncode == 0 and done.stdout, done.stderr
