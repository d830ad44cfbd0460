"""Observed values and dense output, from the solve to its files, and `study grid`."""

import base64
import csv
from pathlib import Path
from xml.etree import ElementTree

import exact
import numpy as np
import pytest
from launch import on_ranks
from numpy import exp, pi
from truth import rms, stopped

from braidpde import open_results, solve
from braidpde._app.main import main

OBSERVERS = {
    "heat": lambda t, u, patch: patch.integral(u),
    "=power": lambda t, u, patch: patch.inflow(u, 1.0, "x-"),
}
ROD = exact.rod(observe=OBSERVERS)
TIMES = np.linspace(0, 0.2, 77)
FORMATS = Path(__file__).parents[1] / "formats"


def truth(t):
    slow, fast = exp(-(pi**2) * t), exp(-9 * pi**2 * t)
    return {"heat": 2 / pi * slow + fast / (3 * pi), "=power": -pi * slow - 1.5 * pi * fast}


def check(solution):
    for name, values in truth(solution.t_observed).items():
        error = solution.observed[name] - values
        assert abs(solution.observed_error[name] - error).max() < 0.05 * abs(error).max()


def table(path):
    with open(path) as file:
        names, *rows = csv.reader(file)
    return dict(zip(names, zip(*rows, strict=True), strict=True))


@on_ranks(1, 2)
def test_a_curve_has_its_own_times_and_an_estimate_of_its_error():
    from mpi4py import MPI

    for options in ({"space_ranks": MPI.COMM_WORLD.size}, {"always_cycle": True}):
        solution = solve(
            ROD.problem, save_at=[0.2], observe_at=TIMES, estimate_error=True, **options
        )
        assert len(solution.u) == 1 and np.array_equal(solution.t_observed, TIMES)
        check(solution)
        dense = solve(ROD.problem, dense_output=True, **options)
        assert rms(dense(TIMES) - solve(ROD.problem, save_at=TIMES, tol=1e-10).u) < 1e-6


def test_a_curve_survives_a_restart_unless_the_observers_have_changed(tmp_path):
    options = {"method": "sdirk2", "tol": 1e-5, "observe_at": TIMES}
    whole = solve(ROD.problem, **options)
    first = stopped(ROD.problem, step_limit=60, checkpoint=tmp_path / "run.h5", **options)
    second = solve(ROD.problem, resume=tmp_path / "run.h5", **options)
    assert 0 < len(first.t_observed) < len(second.t_observed)
    assert np.allclose(second.observed["heat"], whole.observed["heat"], rtol=0, atol=1e-5)
    other = exact.rod(observe=OBSERVERS | {"heat": lambda t, u, patch: patch.integral(u**2)})
    with pytest.raises(ValueError, match="other observers"):
        solve(other.problem, resume=tmp_path / "run.h5", **options)


def test_dense_output_has_the_shape_of_its_argument_and_its_bounds():
    solution = solve(exact.string().problem, dense_output=True, save_at=[1.0])
    assert solution(1.0).shape == (2, 51) and solution([[0, 2]]).shape == (1, 2, 2, 51)
    assert rms(solution([1.0]) - solution.u) < 1e-6 and solution.t.tolist() == [1.0]
    with pytest.raises(ValueError, match="keep within"):
        solution(2.1)
    with pytest.raises(ValueError, match="dense_output=True"):
        solve(ROD.problem)(0.1)


def test_files_pictures_and_exports_have_it_all(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solution = solve(
        ROD.problem, estimate_error=True, dense_output=True, output="a.h5", plot="a.svg"
    )
    stored = open_results("a.h5")
    assert np.array_equal(stored.error_in_space, solution.error_in_space)
    assert np.array_equal(stored(TIMES), solution(TIMES))
    data = stored.to_xarray()
    assert np.array_equal(data["u_error"], solution.error) and data["heat_error"].dims == ("t",)
    for text in ("=power", "in space", "The grid makes most"):
        assert text in Path("a.svg").read_text()
    assert main(["export", "a.h5", "a.csv"]) == main(["export", "a.h5", "a.pvd"]) == 0
    assert np.array_equal(np.float64(table("a.csv")["u_error"]), solution.error.ravel())
    assert np.array_equal(np.float64(table("a.csv")["heat"][::41]), solution.observed["heat"])
    assert np.array_equal(
        np.float64(table("a_observed.csv")["'=power"]), solution.observed["=power"]
    )
    number = ElementTree.parse("a_files/50.vtr").find(".//FieldData/DataArray[@Name='heat']")
    assert np.frombuffer(base64.b64decode(number.text))[1] == solution.observed["heat"][-1]
    assert main(["plot", "a.h5", "--field", "heat"]) == 0


def test_stored_files_with_errors_and_curves_still_open():
    stored = open_results(FORMATS / "results-1-errors.h5")
    check(stored)
    assert rms(stored.error - (stored.u - ROD.at(stored.t))) < 2e-5
    assert rms(stored(TIMES) - ROD.at(TIMES)) < 1e-3
    options = {"method": "sdirk2", "tol": 1e-4, "save_at": [0.2], "observe_at": TIMES}
    resumed = solve(ROD.problem, resume=FORMATS / "checkpoint-1-observed.h5", **options)
    assert abs(resumed.observed["heat"] - truth(TIMES)["heat"]).max() < 2e-3


def test_a_study_of_grids_gives_their_true_errors(tmp_path, capsys):
    file = tmp_path / "rod.py"
    file.write_text(f"import {__name__}\ndef problem(): return {__name__}.ROD.problem")
    assert main(["study", "grid", str(file), "--finer", "2", "--out", str(tmp_path)]) == 0
    columns = table(tmp_path / "grid.csv")
    assert columns["points"] == ("6", "11", "21", "41", "81", "161")
    for points, error in list(zip(columns["points"], columns["error"], strict=True))[2:]:
        known = exact.rod(int(points))
        solution = solve(known.problem, tol=1e-10)
        assert float(error) == pytest.approx(rms(solution.u - known.at(solution.t)), rel=0.03)
    assert abs(float(columns["order"][-1]) - 2) < 0.01 and "'=power_order" in columns
    assert (tmp_path / "grid.png").stat().st_size > 1000
    assert main(["study", "grid", "dilution", "--out", str(tmp_path)]) == 2
    assert "study tolerance" in capsys.readouterr().err
