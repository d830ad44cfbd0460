"""A scheduler may warn a job, stop it and start it again, and no work is lost."""

import json
import os
import shutil
import textwrap
import warnings
from pathlib import Path

import numpy as np
import pytest
import truth
from launch import BRAIDPDE, full_disk, launch, on_ranks, script, world

import braidpde

RANKS = [1, 2, pytest.param(4, marks=pytest.mark.slow)]
JOB = {"method": "bs3", "strategy": "sequential"}


def wave(on_call=lambda t: None):
    return braidpde.Problem(lambda t, y: on_call(t) or [np.cos(t)], [0.0], (0, 10))


def told(solve, problem, **options):
    """Return the solution, and the warnings that the first rank has shown."""
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        solution = solve(problem, **JOB, **options)
    return solution, world().bcast(" ".join(str(each.message) for each in shown))


@on_ranks(1, 2, 4)
def test_one_command_starts_goes_on_and_ends():
    files = {"checkpoint": "run.h5", "resume": "./run.h5"}
    first, text = told(truth.stopped, wave(), step_limit=400, **files)
    assert "no checkpoint ./run.h5 yet" in text and "--resume run.h5" in first.stats["message"]
    whole = braidpde.solve(wave(), **JOB).stats["step_evaluations"]
    for most in (whole - 300, 5):
        rest, text = told(braidpde.solve, wave(), **files)
        assert not text and rest.stats["step_evaluations"] < most
        assert np.abs(rest.u[:, 0] - np.sin(rest.t)).max() < 1e-6
    assert os.listdir() == ["run.h5"] == rest.stats["files"]
    with pytest.raises(ValueError, match="no checkpoint file"):
        braidpde.solve(wave(), checkpoint="run.h5", resume="misspelt.h5")


@on_ranks(1, 2, 4)
def test_an_unfinished_checkpoint_is_kept_and_a_finished_one_replaced():
    truth.stopped(wave(), checkpoint="run.h5", step_limit=400, **JOB)
    first = Path("run.h5").read_bytes()
    world().barrier()
    _, text = told(truth.stopped, wave(), checkpoint="run.h5", step_limit=10)
    assert "unfinished run, so it is kept as run.kept-1.h5" in text
    assert "run.kept-2.h5" in told(braidpde.solve, wave(), checkpoint="run.h5")[1]
    assert not told(braidpde.solve, wave(), checkpoint="run.h5")[1]
    assert Path("run.kept-1.h5").read_bytes() == first and len(os.listdir()) == 3


@pytest.mark.parametrize("option", ["output", "json"])
def test_results_do_not_replace_an_unfinished_checkpoint(option, tmp_path):
    path = tmp_path / "run.h5"
    truth.stopped(wave(), checkpoint=path, step_limit=400, **JOB)
    first = path.read_bytes()
    assert "kept as" in told(braidpde.solve, wave(), **{option: path})[1]
    assert not told(braidpde.solve, wave(), **{option: path})[1]
    assert (tmp_path / "run.kept-1.h5").read_bytes() == first


def test_a_file_that_is_no_checkpoint_is_kept(tmp_path):
    (path := tmp_path / "notes").write_text("a year of work")
    assert "kept as" in told(braidpde.solve, wave(), checkpoint=path)[1]
    assert (tmp_path / "notes.kept-1").read_text() == "a year of work"


@on_ranks(1, 2, 4)
def test_a_failed_checkpoint_promises_only_what_is_on_disk():
    def remove_the_folder(t):
        if t > 1 and world().rank == 0:
            shutil.rmtree("scratch", ignore_errors=True)

    Path("scratch").mkdir(exist_ok=True)
    options = {"checkpoint": "scratch/run.h5", "step_limit": 400}
    stats = told(truth.stopped, wave(remove_the_folder), **options)[0].stats
    assert "not written (No such file or directory), so there is nothing" in stats["message"]
    assert "--resume" not in stats["message"] and stats["files"] == []


def test_a_full_disk_names_the_earlier_checkpoint(tmp_path):
    path = tmp_path / "run.h5"
    reached = truth.stopped(wave(), checkpoint=path, step_limit=20, **JOB).stats["t_reached"]
    with full_disk():
        solution, text = told(truth.stopped, wave(), checkpoint=path, resume=path, step_limit=400)
    assert "cannot write the checkpoint" in text
    assert solution.stats["message"].endswith(f"--resume {path} goes back to t = {reached:.10g}")
    assert braidpde.solve(wave(), resume=path, **JOB).u[-1] == pytest.approx(np.sin(10), abs=1e-6)


# A process that signals itself as it begins and as it completes each file but the checkpoint.
NAGGED = """
    import atexit, os, signal, sys
    import braidpde

    def warn():
        os.kill(os.getpid(), signal.SIGUSR1)

    def on_file(event, arguments):
        if event in ("open", "os.rename") and ".partial" in str(arguments[0]):
            if "state" not in str(arguments[0]):
                warn()
                os.write(2, b"signalled" + os.linesep.encode())

    sys.addaudithook(on_file)

    def problem():
        return braidpde.Problem(lambda t, y: -y, [1.0], (0, 1))
"""


@pytest.mark.parametrize("ranks", RANKS)
def test_a_warning_after_the_solve_lets_the_command_finish(ranks, tmp_path):
    after = "atexit.register(warn)\n"
    (tmp_path / "nagged.py").write_text(textwrap.dedent(NAGGED) + after)
    files = "--output u.h5 --json u.json" + [" --plot u.png", " --checkpoint state.h5"][ranks > 1]
    done = launch([*BRAIDPDE, "nagged.py", *files.split()], ranks, cwd=tmp_path)
    assert done.returncode == 0 and "converged" in done.stdout, done.stderr
    assert done.stderr.count("signalled") >= 4
    for name in json.loads((tmp_path / "u.json").read_text())["files"]:
        assert (tmp_path / name).exists()
    assert braidpde.open_results(tmp_path / "u.h5").u[-1] == pytest.approx(np.exp(-1))


def test_a_warning_during_the_output_lets_a_program_finish(tmp_path):
    after = """
    braidpde.solve(problem(), output="u.h5")
    assert signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL
    """
    done = script(tmp_path, NAGGED + after)
    assert done.returncode == 0 and "signalled" in done.stderr
    assert braidpde.open_results(tmp_path / "u.h5").u[-1] == pytest.approx(np.exp(-1))


def test_a_warning_during_an_export_lets_it_finish(tmp_path):
    braidpde.solve(wave(), output=tmp_path / "u.h5")
    after = """
    from braidpde._app.main import main
    sys.argv[1:] = ["export", "u.h5", "u.csv"]
    sys.exit(main())
    """
    done = script(tmp_path, NAGGED + after)
    assert done.returncode == 0 and "signalled" in done.stderr and (tmp_path / "u.csv").exists()
