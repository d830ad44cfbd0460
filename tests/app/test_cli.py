"""The command line: what it shows, what it writes, and how it refuses."""

import csv
import json
import os
import pty
import subprocess

import h5py
import numpy as np
import pytest
from launch import BRAIDPDE, launch, solved

from braidpde._app.main import main

SUMMARY_KEYS = {
    "status", "steps", "iterations", "refinements", "residuals", "max_error_ratio",
    "step_evaluations", "critical_path_steps", "sequential_fraction", "solve_seconds",
    "method", "stage_ranks", "critical_path_calls", "time_ranks", "space_ranks",
    "verify_distance", "options", "versions",
}  # fmt: skip
PNG = b"\x89PNG"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "name the problem"),
        ("haet", "did you mean heat"),
        ("missing.py", "no problem or file"),
        ("heat --tolerance 1e-5", "unknown flag"),
        ("heat --to 1e-5", "did you mean --tol"),
        ("heat -tol 1e-5", "write --tol"),
        ("heat -p 2", "write --p"),
        ("heat --dt 0.1", "did you mean --steps"),
        ("heat --output o.csv", "export"),
        ("heat --method ark4", "explicit="),
        ("akzo-nobel --method dopri5", "algebraic"),
        ("heat --stage-ranks 2", "needs a Radau method"),
        ("export absent.h5 a.csv", "no results file"),
        ("heat --tol nan", "--tol must be"),
        ("heat --tol inf", "--tol must be"),
        ("heat --tol 0", "must be positive"),
        ("heat --tol -1e-5", "--tol must be"),
        ("heat --tol 0,001", "decimal point"),
        ("heat --tol 1e-17", "round-off"),
        ("heat --p 0.5", "1 or above"),
        ("heat --p nan", "finite"),
        ("heat --nx 2", "3 or above"),
        ("heat --nx 10.5", "whole number"),
        ("heat --dim 3 --nx 20000", "GB of memory"),
        ("heat --nx 1e10", "GB of memory"),
        ("heat --nx 1e18 --dim 3", "GB of memory"),
        ("layered-wall --nx 1e14", "ran out of memory"),
        ("heat --steps 0", "positive whole number"),
        ("heat --t-end -1", "after the start"),
        ("heat --save-at 1 6", "keep within [0, 5]"),
        ("heat --breakpoints -1", "keep within"),
        ("heat --method rk4", "one of"),
        ("heat --space-ranks 2", "does not divide"),
        ("heat --refine r", "no meaning with --strategy nested"),
        ("heat --strategy sequential --cycle W", "no meaning"),
        ("heat --strategy paper --steps 10", "no meaning"),
        ("heat --checkpoint-every 5", "needs --checkpoint"),
        ("heat -options_file absent.txt", "cannot read the options file"),
        ("heat --output absent/u.h5", "create the folder"),
        ("heat --output .", "is a folder"),
        ("heat --output a --json a", "both name"),
        ("heat --plot u.doc", "end its name in"),
        ("heat --resume absent.h5", "no checkpoint file"),
        ("van-der-pol --y0 1 2 3", "y0"),
        ("plot absent.h5", "no results file"),
        ("study papr --out x", "did you mean paper"),
        ("study tolerance heat --tols 1e-3 0 --out x", "positive"),
    ],
)
def test_bad_input_gets_one_line(line, cause, capsys, tmp_path):
    assert main(line.split()) == 2
    out, err = capsys.readouterr()
    assert not out and len(err.splitlines()) == 1 and cause in err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("line", "cause"),
    [("heat --tol 0,1", "decimal point"), ("heat --nx 3 --space-ranks 4", "cannot share")],
)
def test_one_rank_speaks_for_all(line, cause):
    done = launch([*BRAIDPDE, *line.split()], 4)
    assert done.returncode == 2
    assert done.stderr.count(cause) == 1 and "Traceback" not in done.stderr


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE"])
def test_a_launcher_of_another_mpi_is_noticed(variable):
    done = launch([*BRAIDPDE, "heat"], env={variable: "4"})
    assert done.returncode == 2 and "started 4 ranks but MPI sees 1" in done.stderr


def test_a_serial_program_inside_an_srun_step_runs():
    done = launch([*BRAIDPDE, "dilution"], env={"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"})
    assert done.returncode == 0 and "each solves by itself" in done.stderr


def test_help_and_list_show_every_problem(capsys):
    assert main(["list"]) == 0
    names = [line.split()[0] for line in capsys.readouterr().out.split("\n\n")[0].splitlines()]
    assert {"heat", "barenblatt", "fisher-kpp", "burgers", "robertson", "hires"} < set(names)
    for name in names:
        assert main([name, "--help"]) == 0
        out = capsys.readouterr().out
        assert f"problem {name}" in out and "--space-ranks" in out


def test_nothing_is_written_unless_asked(tmp_path, capsys):
    assert main(["dilution", "--tol", "1d-6", "--quiet"]) == 0
    out, err = capsys.readouterr()
    assert "converged" in out and "tol 1e-06" in out and not err
    assert not list(tmp_path.iterdir())


def test_files_hold_what_is_promised(tmp_path):
    flags = "heat --dim 2 --nx 9 --tol 1e-4 --save-at 0 0.5 5 --space-ranks 2 --verify"
    stats, data = solved(tmp_path, f"{flags} --plot {tmp_path}/run.png", 4)
    assert stats.keys() >= SUMMARY_KEYS and (stats["time_ranks"], stats["space_ranks"]) == (2, 2)
    assert data["t"].tolist() == [0, 0.5, 5] and data["u"].shape == (3, 9, 9)
    assert len(data["grid"]) == stats["steps"] + 1
    assert data["x"].tolist() == data["y"].tolist() == np.linspace(0, 1, 9).tolist()
    with h5py.File("output.h5") as file:
        assert (file.attrs["format_version"], file.attrs["status"]) == (1, "converged")
    assert main(["plot", "output.h5"]) == 0
    assert all((tmp_path / name).read_bytes()[:4] == PNG for name in ("run.png", "output.png"))


@pytest.mark.parametrize(
    ("flags", "cure"),
    [
        ("--steps 512 --max-iter 1", "--max-iter"),
        ("--always-cycle --max-iter 2", "--max-iter"),
        ("--strategy paper --max-iter 3", "--max-iter"),
        ("--step-limit 100", "--step-limit"),
        ("--strategy sequential --step-limit 100", "--step-limit"),
        ("--strategy paper --step-limit 600", "--step-limit"),
    ],
)
def test_a_limit_is_exit_3_and_marks_the_files(flags, cure, capsys, tmp_path):
    assert main(f"heat --p 2 --nx 33 {flags} --json s.json --output u.h5".split()) == 3
    assert cure in capsys.readouterr().err
    assert json.loads((tmp_path / "s.json").read_text())["status"] == "not_converged"
    with h5py.File("u.h5") as file:
        assert file.attrs["status"] == "not_converged"
        assert len(file["t"]) == len(file["u"]) > 0 and np.isfinite(file["u"]).all()


def test_progress_is_plain_in_a_log_and_live_on_a_terminal():
    command = [*BRAIDPDE, "heat", "--nx", "17", "--strategy", "paper"]
    logged = launch([*command, "--verbose"])
    assert logged.returncode == 0
    assert "cycle 2 " in logged.stderr and "\033" not in logged.stderr
    screen, terminal = pty.openpty()
    subprocess.run(command, stderr=terminal, stdout=subprocess.DEVNULL, timeout=60, check=True)
    assert b"\r\033[K[" in os.read(screen, 4096)
    os.close(screen), os.close(terminal)


def test_the_tolerance_study_finds_slope_one(tmp_path, capsys):
    assert main("study tolerance dilution --tols 1e-7 1e-8 1e-9 --out study".split()) == 0
    rows = list(csv.DictReader((tmp_path / "study/tolerance.csv").read_text().splitlines()))
    tols, errors = ([float(row[name]) for row in rows] for name in ("tol", "end_error"))
    assert np.polyfit(np.log(tols), np.log(errors), 1)[0] == pytest.approx(1, abs=0.05)
    assert "band C/c" in capsys.readouterr().out
    assert (tmp_path / "study/tolerance.png").read_bytes()[:4] == PNG
