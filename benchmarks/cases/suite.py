"""Work-precision curves on 16 problems, against CVODE, LSODA, SciPy and PETSc's BDF.

SUITE names some of the problems, with commas between them.
"""

import json
import math
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.measure import launcher
from benchmarks.paths import PEERS
from benchmarks.plots import Curve, draw_panels
from benchmarks.report import Row, Table, at_least, goals
from benchmarks.suite.problems import PROBLEMS, Ode, Pde

Points = list[tuple[float, float, float]]  # tolerance, error, seconds


class Group(NamedTuple):
    """Problems that have the same contestants. Each is a name, its ranks and its tolerances."""

    errors: tuple[float, ...]
    ours: list[tuple[str, int, list[float]]]
    peers: list[tuple[str, int, list[float]]]
    repeats: int


def _decades(first: int, last: int, step: float = 1) -> list[float]:
    return (10.0 ** -np.arange(first, last + 0.1, step)).tolist()


_WIDE = [3e-4, 1e-5, 1e-6, 1e-8]
GROUPS = {
    "1d": Group(
        (1e-6, 1e-8),
        [("braidpde", 2, _decades(5, 9))],
        [(name, 1, _decades(6, 11)) for name in ("CVODE", "LSODA")],
        5,
    ),
    "2d-3d": Group(
        (1e-4, 1e-6, 1e-8),
        [
            ("braidpde", 1, _WIDE),
            *((f"braidpde, 2 {k} ranks", 2, _WIDE) for k in ("stage", "space")),
        ],
        [(name, 1, _decades(4, 10, 2)) for name in ("TS bdf", "CVODE")],
        1,
    ),
    "odes": Group(
        (1e-4, 1e-7), [("braidpde", 1, _decades(3, 10))], [("SciPy", 1, _decades(3, 10))], 2
    ),
}


def group_of(problem: Pde | Ode) -> str:
    return "odes" if isinstance(problem, Ode) else "1d" if len(problem.shape) == 1 else "2d-3d"


def measure(name: str, solver: str, ranks: int, tols: list[float], repeats: int) -> Points:
    if solver == "CVODE" and not (PEERS / "cvode.installed").exists():
        return []
    print(f"  {name}: {solver}", file=sys.stderr)
    python = str(PEERS / "cvode/bin/python") if solver == "CVODE" else sys.executable
    command = [python, "-m", "benchmarks.suite", name, solver, str(repeats), *map(str, tols)]
    output = subprocess.check_output(
        launcher(ranks) * (ranks > 1) + command, stdin=subprocess.DEVNULL
    )
    return json.loads(output.splitlines()[0])


def seconds_at(points: Points, error: float) -> float:
    """Interpolate between the runs on both sides of an error. Beyond the loosest, take that."""
    reached = [point for point in points if point[1] <= error]
    if not reached:
        return math.nan
    _, below, slow = min(reached, key=lambda point: point[2])
    quicker = [point for point in points if point[1] > error and point[2] < slow]
    if not quicker:
        return slow
    _, above, fast = min(quicker, key=lambda point: point[1])
    return fast * (slow / fast) ** (math.log(above / error) / math.log(above / below))


def rows_of(name: str, group: Group, curves: dict[str, Points]) -> Iterator[Row]:
    for error in group.errors:
        theirs = {peer: seconds_at(curves[peer], error) for peer, *_ in group.peers}
        best = min(theirs, key=lambda peer: np.nan_to_num(theirs[peer], nan=np.inf))
        row = {"problem": name + " *" * PROBLEMS[name].held_out, "error": error}
        row |= {"best peer": best, "its seconds": theirs[best]}
        yield row | {
            ours: theirs[best] / seconds_at(curves[ours], error) for ours, *_ in group.ours
        }


def run(repeats: int | None = None) -> Iterator[Table]:
    names = os.environ["SUITE"].split(",") if "SUITE" in os.environ else list(PROBLEMS)
    panels, tables = {}, {kind: [] for kind in GROUPS}
    for name in names:
        group = GROUPS[kind := group_of(PROBLEMS[name])]
        measure(name, "reference", 1, [], 1)
        entries = group.ours + group.peers
        curves = {entry[0]: measure(name, *entry, repeats or group.repeats) for entry in entries}
        tables[kind] += rows_of(name, group, curves)
        panels[name] = [
            Curve(
                solver,
                [p[1] for p in points],
                [p[2] for p in points],
                "o-" if "braid" in solver else "s--",
            )
            for solver, points in curves.items()
        ]
    draw_panels("suite", "error", "seconds", panels)
    caption = (
        "The best peer's time over braidpde's, at equal error. A star marks a held-out problem."
    )
    yield from (Table(f"suite-{kind}", caption, rows) for kind, rows in tables.items() if rows)

    def mean(kind: str, column: str = "braidpde") -> float:
        return float(np.exp(np.nanmean(np.log([row[column] for row in tables[kind]] or [np.nan]))))

    def least(kind: str) -> float:
        return min((row["braidpde"] for row in tables[kind]), default=math.nan)

    yield goals(
        "suite",
        at_least("1D on 2 ranks, geometric mean", mean("1d"), 1.5),
        at_least("1D on 2 ranks, least", least("1d"), 0.7),
        at_least("2D and 3D on 1 rank, geometric mean", mean("2d-3d"), 2),
        at_least("the same on 2 stage ranks", mean("2d-3d", "braidpde, 2 stage ranks"), 3),
        at_least("small ODEs, least", least("odes"), 1),
    )
