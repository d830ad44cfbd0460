"""`braidpde doctor` on this installation, and on ones broken in the usual ways."""

import sys
import time

import numpy
import pytest
from launch import launch

from braidpde._app import doctor

DOCTOR = [sys.executable, "-m", "braidpde", "doctor"]


def program(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return str(path)


@pytest.fixture
def shadow(tmp_path, monkeypatch):
    """Replaces a module for the probes, which are new processes."""
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    return lambda name, source: (tmp_path / f"{name}.py").write_text(source)


@pytest.fixture(scope="module")
def libraries():
    """What this installation's mpi4py and PETSc say of themselves."""
    return doctor.probe_libraries(doctor.Report())


def causes(check, *arguments, timeout=60):
    report = doctor.Report(timeout)
    check(report, *arguments)
    return [cause for cause, _ in report.faults]


@pytest.mark.parametrize("ranks", [None, 2])
def test_healthy_installation(ranks):
    result = launch(DOCTOR, ranks=ranks)
    assert result.returncode == 0, result.stdout + result.stderr
    assert numpy.__version__ in result.stdout and "kernels        compiled" in result.stdout
    assert result.stdout.count("both see 2 ranks") == 1
    assert result.stdout.count("6 of 6 families of methods are right") == 1


def test_the_families_that_crash_or_are_wrong_are_named(shadow):
    # Only Radau's complex shifts, and its real ones for three stages, need eigenvalues.
    fault = """
import os, numpy, braidpde
numpy.linalg.eig = lambda matrix: os.abort() if len(matrix) == 3 else 1 / 0
solve = braidpde.solve

def spoilt(problem, method, **options):
    solution = solve(problem, method=method, **options)
    solution.u[-1] *= {"dopri5": 1.001, "ark4": numpy.nan}.get(method, 1)
    return solution

braidpde.solve = spoilt
"""
    shadow("sitecustomize", fault)
    explicit, imex, complex_shifts, multigrid, real_shifts = causes(doctor.check_solves)
    assert "an explicit method is wrong by 3.6e-04" in explicit
    assert "the IMEX method is wrong by nan" in imex
    assert "complex shifts failed: ZeroDivisionError" in complex_shifts
    assert "multigrid failed: ZeroDivisionError" in multigrid
    assert "real shifts and PETSc's solvers failed" in real_shifts


def test_set_up_can_load_it_with_the_standard_library_alone():
    code = f"import runpy; runpy.run_path({doctor.__file__!r})['Report']()"
    result = launch([sys.executable, "-I", "-S", "-c", code])
    assert result.returncode == 0, result.stderr


def test_launcher_of_another_mpi_and_broken_packages(tmp_path, shadow, capsys):
    # To an MPI library, a foreign launcher is just something that starts a lone process.
    launcher = program(tmp_path / "other mpirun", 'shift 2; exec "$@"')
    shadow("h5py", "raise ModuleNotFoundError(\"No module named 'h5py'\")")
    shadow("numba", "import os; os.abort()")
    shadow("scipy", "__version__ = '1.9.3'")
    assert doctor.main(["--launcher", launcher]) == 1
    output = capsys.readouterr().out
    assert "started 2 ranks but mpi4py sees 1" in output
    assert "h5py cannot be imported: ModuleNotFoundError" in output
    assert "numba cannot be imported" in output
    assert "scipy 1.9.3 is too old" in output
    assert output.count("problem:") == output.count("cure:") == 4


@pytest.mark.parametrize(
    ("difference", "expected"),
    [
        ({"scalar": "complex128"}, "scalars are complex"),
        ({"scalar": "float32"}, "not in double precision"),
        ({"version": "3.9.4"}, "PETSc 3.9.4 is too old"),
    ],
    ids=["complex", "single", "old"],
)
def test_verdict_on_an_unusable_petsc(libraries, difference, expected):
    mpi4py, petsc = libraries
    (cause,) = causes(doctor.judge_libraries, mpi4py, petsc | difference)
    assert expected in cause


@pytest.mark.skipif(sys.platform != "linux", reason="loaded libraries are read from /proc")
def test_mpi_libraries_are_found_and_compared(libraries):
    mpi4py, petsc = libraries
    assert set(mpi4py["files"]) & set(petsc["files"])
    other = "/elsewhere/libmpich.so.12"
    (cause,) = causes(doctor.judge_libraries, mpi4py, petsc | {"files": [other]})
    assert "different MPIs" in cause and other in cause


def test_verdict_on_a_petsc_that_sees_one_rank():
    (cause,) = causes(doctor.judge_world, "the launcher", 2, {"mpi4py": 2, "petsc": 1})
    assert "mpi4py sees 2 ranks but PETSc sees 1" in cause


def test_a_launcher_that_hangs_is_given_up(tmp_path):
    launcher = program(tmp_path / "mpirun", "exec sleep 60")
    start = time.monotonic()
    (cause,) = causes(doctor.check_world, 2, [launcher], timeout=0.3)
    assert "no answer within 0.3 s" in cause
    assert time.monotonic() - start < 10


def test_a_missing_launcher_is_named():
    (cause,) = causes(doctor.check_world, 2, ["/no/such/mpirun"])
    assert "/no/such/mpirun" in cause and "No such file" in cause
