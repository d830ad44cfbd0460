"""`make setup` and `make run` in a copy of the checkout, and the shell functions behind them."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from launch import launch

ROOT = Path(__file__).resolve().parents[2]
# No index, and none of the settings of the make that may be running these tests.
OFFLINE = ["env", "-u", "MAKEFLAGS", "-u", "RANKS", "PIP_NO_INDEX=1"]
BORROW = ["STACK=existing", f"PYTHON={sys.executable}"]


def copy_checkout(target):
    for name in "braidpde", "problems", "scripts":
        shutil.copytree(ROOT / name, target / name)
    for name in "Makefile", "pyproject.toml", "environment.yml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, target)
    return target


def make(folder, *arguments):
    return launch([*OFFLINE, "make", *arguments], cwd=folder, timeout=300)


@pytest.fixture(scope="module")
def first_setup(tmp_path_factory):
    """A checkout that held a broken .venv, after `make setup`, and what that printed."""
    folder = copy_checkout(tmp_path_factory.mktemp("clone") / "my clone é")
    (folder / ".venv").mkdir()
    (folder / ".venv" / "notes.txt").write_text("mine")
    result = make(folder, "setup", *BORROW)
    assert result.returncode == 0, result.stdout + result.stderr
    return folder, result.stdout


def test_setup_borrows_a_working_stack(first_setup):
    _, output = first_setup
    assert f"Using the petsc4py and MPI of {sys.executable}" in output
    assert "No problems found" in output


def test_a_venv_of_the_users_is_kept(first_setup):
    folder, _ = first_setup
    assert [path.read_text() for path in folder.glob(".venv-old-*/notes.txt")] == ["mine"]


def test_venv_runs_the_live_sources_from_anywhere_with_no_variables(first_setup, tmp_path):
    folder, _ = first_setup
    (folder / "braidpde" / "added_later.py").write_text("print('live')")
    python = str(folder / ".venv" / "bin" / "python")
    code = "import petsc4py, braidpde.added_later"
    result = launch(["env", "-u", "PYTHONPATH", python, "-c", code], cwd=tmp_path)
    assert result.stdout == "live\n", result.stderr


def test_run_sets_up_nothing_twice_and_starts_the_ranks(first_setup):
    folder, _ = first_setup
    result = make(folder, "run", "RANKS=3", "ARGS=heat --nx 17 --tol 1e-3 --json run.json")
    assert result.returncode == 0, result.stderr
    assert "Installing" not in result.stdout
    assert '"time_ranks": 3' in (folder / "run.json").read_text()


@pytest.mark.parametrize("setting", ["STACK=conda", "PYTHON=/no/such/python"])
def test_bad_settings_are_refused_before_anything_is_made(tmp_path, setting):
    result = make(copy_checkout(tmp_path), "setup", setting)
    assert result.returncode != 0
    assert setting.split("=")[1] in result.stderr
    assert not (tmp_path / ".venv").exists()


@pytest.mark.parametrize(
    ("target", "ci", "fails"),
    [("setup-conda", "", True), ("test-conda", "", False), ("test-conda", "true", True)],
)
def test_without_conda_its_targets_say_what_to_install(tmp_path, target, ci, fails):
    folder = copy_checkout(tmp_path / "clone")
    for name in "make", "bash", "dirname", "cat", "cksum":
        (tmp_path / name).symlink_to(shutil.which(name))
    result = launch(["env", "-i", f"PATH={tmp_path}", f"CI={ci}", "make", target], cwd=folder)
    assert "needs micromamba, mamba or conda" in result.stderr
    assert bool(result.returncode) == fails
    assert not (folder / ".venv-conda").exists()


def shell(script, code, *settings):
    return launch(["env", *settings, "bash", "-c", f"source scripts/{script}; {code}"], cwd=ROOT)


@pytest.fixture
def mock_apt(tmp_path):
    """A PATH on which only the package `present` is installed, and apt and sudo print a trace."""
    programs = {
        "dpkg-query": 'case "$*" in *present) echo installed ;; esac',
        "apt-get": 'echo "apt-get $*" >&3',
        "sudo": 'echo sudo >&3; [ "$1" = -n ] && shift; exec "$@"',
    }
    for name, body in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    return f"PATH={tmp_path}:{os.environ['PATH']}"


def test_apt_announces_then_updates_then_installs_what_is_missing(mock_apt):
    lines = shell("apt.sh", "apt_install present absent 3>&1", mock_apt).stdout.splitlines()
    assert ("sudo" in lines) == (os.geteuid() != 0)
    announcement, update, install = (line for line in lines if line != "sudo")
    assert announcement.endswith(": absent")
    assert update.startswith("apt-get update")
    assert install.startswith("apt-get install") and install.endswith(" absent")
    assert "present" not in install


def test_apt_is_left_alone_when_nothing_is_missing(mock_apt):
    result = shell("apt.sh", "apt_install present 3>&1", mock_apt)
    assert (result.returncode, result.stdout) == (0, "")


@pytest.mark.parametrize(
    ("tasks", "cpus", "cpus_per_task", "expected"),
    [("12", "64", "", 12), ("", "72(x2),36", "", 180), ("", "8(x3)", "2", 12)],
)
def test_cores_of_a_slurm_allocation(tasks, cpus, cpus_per_task, expected):
    settings = f"SLURM_NTASKS={tasks}", f"SLURM_JOB_CPUS_PER_NODE={cpus}", "SLURM_JOB_ID=1"
    result = shell("mpi.sh", "available_cores", *settings, f"SLURM_CPUS_PER_TASK={cpus_per_task}")
    assert int(result.stdout) == expected


def test_thread_settings_do_not_change_the_core_count():
    counts = {shell("mpi.sh", "local_cores", f"OMP_NUM_THREADS={n}").stdout for n in (1, 999)}
    assert len(counts) == 1
    assert 1 <= int(counts.pop()) <= os.cpu_count()
