"""The tasks of a launcher each convert a file."""

import os

import numpy as np
import pytest
from launch import BRAIDPDE, launch

import braidpde
from braidpde._run.files.atomic import replacing


def decayed(path, rate):
    problem = braidpde.Problem(lambda t, y: -rate * y, [1.0], (0, 1))
    braidpde.solve(problem, output=path, save_at=np.linspace(0, 1, 2000))


def is_table_of(path, rate):
    t, y = np.loadtxt(path, delimiter=",", skiprows=1).T
    return len(t) == 2000 and np.abs(y - np.exp(-rate * t)).max() < 1e-6


def test_each_task_of_srun_converts_its_own_file(tmp_path):
    task = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3"}
    decayed(tmp_path / "3.h5", 3)
    for words in (["export", "3.h5", "3.csv"], ["plot", "3.h5"]):
        assert launch([*BRAIDPDE, *words], cwd=tmp_path, env=task).returncode == 0
    assert is_table_of(tmp_path / "3.csv", 3) and (tmp_path / "3.png").exists()
    done = launch([*BRAIDPDE, "export", "absent.h5", "a.csv"], cwd=tmp_path, env=task)
    assert done.returncode == 2 and "no results file" in done.stderr
    assert not launch([*BRAIDPDE, "--version"], env=task).stdout


@pytest.mark.parametrize("ranks", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_tasks_with_one_target_leave_it_whole(ranks, tmp_path):
    decayed(tmp_path / "u.h5", 1)
    done = launch([*BRAIDPDE, "export", "u.h5", "u.csv"], ranks, cwd=tmp_path)
    assert done.returncode == 0 and done.stdout.count("Wrote") == ranks
    assert is_table_of(tmp_path / "u.csv", 1) and len(os.listdir(tmp_path)) == 2


def test_two_writers_with_one_pid_do_not_mix_their_bytes(tmp_path):
    with replacing(path := tmp_path / "u.csv") as slow:
        slow.write(b"slow ")
        with replacing(path) as quick:
            quick.write(b"a quick and long one")
        assert path.read_bytes() == b"a quick and long one"
        slow.write(b"one")
    assert path.read_bytes() == b"slow one" and os.listdir(tmp_path) == ["u.csv"]
