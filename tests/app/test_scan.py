"""`study scan`, from the command line."""

import csv
import sys

import numpy as np
import pytest
from launch import BRAIDPDE, launch

from braidpde._app.main import main

MODEL = """
import os, signal
import numpy as np
import braidpde

def problem(points: int = 9, label: str = "plain", start=(1.0, 2.0), observed: bool = True):
    if points < 3:
        raise ValueError("points must be 3 or more")

    def rhs(t, u, patch, k):
        return k * u * u

    def amount(t, u, patch):
        if t[0] == 1:
            with open("log", "a") as log:
                print(points, file=log)
            if str(points) == os.environ.get("FATAL"):
                os.kill(os.getpid(), getattr(signal, os.environ["SIGNAL"]))
        return patch.integral(u)

    return braidpde.Problem.on_grid(
        braidpde.Grid(points, boundary=braidpde.Neumann()), rhs, start[0] / start[1], (0, 1),
        parameters={"k": -1.0}, observe={"=amount": amount} if observed else None,
    )
"""


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text(MODEL)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])


def words(flags):
    return ["study", "scan", *flags.split(), "--out", "out"]


def table(name="scan"):
    with open(f"out/{name}.csv") as file:
        return list(csv.DictReader(file))


def exact(k, start=0.5, t=1.0):
    return pytest.approx(start / (1 - k * start * t), abs=1e-5)


def test_a_product_of_a_parameter_and_arguments(tmp_path, capfd):
    flags = "model.py --vary k -2 -1 0 1 --vary start 1,2 1,4 --vary label =SUM(A1) --points 5"
    assert main(words(flags)) == 0
    rows = table()
    assert [(row["k"], row["start"]) for row in rows] == [
        (k, start) for k in ("-2.0", "-1.0", "0.0", "1.0") for start in ("1.0 2.0", "1.0 4.0")
    ]
    for row in rows:
        assert float(row["'=amount"]) == exact(float(row["k"]), 1 / float(row["start"][4:]))
        assert row["label"] == "'=SUM(A1)" and row["status"] == "converged"
    curve = table("curves")[:51]
    assert [float(row["'=amount"]) for row in curve] == [
        exact(-2, t=t) for t in np.linspace(0, 1, 51)
    ]
    assert (tmp_path / "out/scan.png").read_bytes().startswith(b"\x89PNG")
    out, err = capfd.readouterr()
    assert "8 converged of 8" in out and "members are finished" in err


def test_a_failure_is_reported_and_a_problem_without_observers_is_described(capfd):
    assert main(words("model.py --vary k 1 4 --no-observed --quiet")) == 1
    good, bad = table()
    assert float(good["mean u"]) == exact(1) and float(good["max u"]) == exact(1)
    assert (bad["status"], bad["mean u"]) == ("failed", "") and "blows up" in bad["message"]
    assert capfd.readouterr().err.startswith("braidpde: k = 4.0: at t = 0.5")
    # A finished scan gives way to the next.
    assert main(words("van-der-pol --vary mu 0 --t-end 1 --step-limit 5")) == 3
    assert "u[1]" in table()[0]


@pytest.mark.parametrize(
    ("flags", "text"),
    [
        ("", "--vary"),
        ("--vary k", "has no values"),
        ("--vary kk 1", "did you mean k?"),
        ("--vary points 5 5.5", "--vary points: '5.5' is not a whole number"),
        ("--vary points 5 2", "with points = 2: model.py: points must be 3 or more"),
        ("--vary k 1 2,3", "member 1: the parameter k has shape"),
        ("--vary k 1 --vary k 2", "not the only flag"),
        ("--vary points 5 --points 7", "not the only flag"),
        ("--vary k 1 --checkpoint a.h5", "its own checkpoint"),
        ("--vary k 1 --output a.h5", "a scan has many"),
    ],
)
def test_bad_input(flags, text, tmp_path, capfd):
    assert main(words(f"model.py {flags}")) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert text in line and not (tmp_path / "log").exists()


@pytest.mark.parametrize(
    ("name", "ranks", "status"),
    [("SIGKILL", None, -9), pytest.param("SIGTERM", 2, 3, marks=pytest.mark.slow)],
)
def test_a_killed_scan_goes_on(name, ranks, status, tmp_path, capfd):
    flags = "model.py --vary points 3 4 5 6 7 8 9 10 11 --checkpoint-every 1e-9"
    done = launch([*BRAIDPDE, *words(flags)], ranks, env={"FATAL": "7", "SIGNAL": name})
    assert done.returncode == status, done.stderr
    assert main(words(f"{flags} --tol 1e-3")) == 2
    assert "another scan: its --tol" in capfd.readouterr().err
    (tmp_path / "log").unlink()
    assert main(words(flags)) == 0
    solved = set((tmp_path / "log").read_text().split())
    assert "11" in solved and not {"3", "5"} & solved
    assert [float(row["'=amount"]) for row in table()] == [exact(-1)] * 9
