"""Results are never lost, old files still open, and users' files are read as they were saved."""

import codecs
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import truth
from launch import full_disk

import braidpde
from braidpde._app.main import main

FORMATS = Path(__file__).parents[1] / "formats"
MODEL = '''import braidpde  # Température


def problem(rate: float = 1.0, start=(1.0, 2.0), tol: float = 0.0, label="a"):
    """Decay at a given rate."""
    return braidpde.Problem(lambda t, y: -rate * y + tol, start, (0, 1))
'''


def test_results_of_format_1_open(tmp_path):
    shutil.copy(FORMATS / "results-1.h5", tmp_path)
    assert main(["plot", f"{tmp_path}/results-1.h5"]) == 0
    assert (tmp_path / "results-1.png").stat().st_size > 10_000


def test_a_checkpoint_of_format_1_resumes():
    problem, path = braidpde.load_problem("heat", p=2, nx=9), FORMATS / "checkpoint-1.h5"
    solution = braidpde.solve(problem, tol=1e-5, always_cycle=True, windows=2, resume=path)
    with h5py.File(path) as file:
        assert "iterate" in file and len(file["u"]) > 1
        assert np.array_equal(solution.u[: len(file["u"])], file["u"])
    assert truth.rms(solution.u - truth.heat(2, 9)) < 0.5e-5


def test_a_checkpoint_of_format_1_resumes_within_a_sweep():
    problem, path = braidpde.load_problem("heat", p=2, nx=9), FORMATS / "checkpoint-1-sweep.h5"
    solution = braidpde.solve(problem, tol=1e-5, always_cycle=True, cfactor=32, resume=path)
    assert solution.stats["step_evaluations"] < solution.stats["steps"]
    assert truth.rms(solution.u - truth.heat(2, 9)) < 0.5e-5


def test_a_checkpoint_of_format_1_resumes_within_a_guided_window():
    problem, path = braidpde.load_problem("heat", p=2, nx=9), FORMATS / "checkpoint-1-guided.h5"
    solution = braidpde.solve(problem, tol=1e-6, resume=path)
    assert solution.stats["iterations"] == 1 and truth.rms(solution.u - truth.heat(2, 9)) < 0.5e-6


def test_results_of_format_1_with_names_and_events_open():
    solution = braidpde.open_results(FORMATS / "results-1-scales.h5")
    assert solution.t_events[0] == pytest.approx([np.log(2)], abs=1e-6)
    assert solution.to_xarray()["a"].sel(t=1, x=0.3) == pytest.approx(np.exp(-1), abs=1e-6)


@pytest.mark.parametrize("kind", ["output", "json", "plot"])
def test_a_full_disk_leaves_the_earlier_file_whole(kind, tmp_path):
    path, problem = tmp_path / "earlier.png", braidpde.load_problem("dilution")
    braidpde.solve(problem, **{kind: path})
    earlier = path.read_bytes()
    with full_disk():
        solution = truth.stopped(problem, tol=1e-5, **{kind: path})
    assert f"cannot write {path}" in solution.stats["message"] and solution.u.shape == (51, 2)
    assert path.read_bytes() == earlier and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + MODEL.replace("\n", "\r\n").encode(),
        MODEL.encode("utf-16"),
        MODEL.encode("cp1252"),
    ],
    ids=["windows", "utf-16", "cp1252"],
)
def test_a_problem_file_as_saved_gets_its_flags(data, tmp_path, capsys):
    path, output = tmp_path / "mon modèle $1.py", tmp_path / "résultat 1.h5"
    path.write_bytes(data)
    assert main([str(path), "--help"]) == 0 and "Decay at a given" in capsys.readouterr().out
    flags = f"--rate 2d0 --start 3 -4 --solver-tol 1e-9 --label x --plot {tmp_path}/a.png".split()
    assert main([str(path), *flags, "--output", str(output)]) == 0
    with h5py.File(output) as file:
        np.testing.assert_allclose(file["u"][-1], np.exp(-2) * np.array([3, -4]), atol=1e-8)


@pytest.mark.parametrize(
    ("old", "new", "status", "shown"),
    [
        ("-rate * y", "-rat * y", 1, "line 6"),
        ("(0, 1))", "(0, 1)", 1, "line 6"),
        ("def problem", "def model", 2, "no function `problem`"),
        ("return braidpde", "braidpde", 2, "must return a Problem"),
        ("-rate * y + tol", "y[:1]", 2, "shape (1,)"),
    ],
)
def test_a_fault_in_a_problem_file_is_located(old, new, status, shown, tmp_path, capsys):
    path = tmp_path / "model.py"
    path.write_text(MODEL.replace(old, new))
    assert main([str(path)]) == status
    err = capsys.readouterr().err
    assert shown in err and "loader.py" not in err
