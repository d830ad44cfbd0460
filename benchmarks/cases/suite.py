"""Work-precision curves on one rank, against CVODE, LSODA, SciPy and PETSc's BDF.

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

from benchmarks.paths import PEERS
from benchmarks.plots import Curve, draw_panels
from benchmarks.report import Row, Table, at_least, goals
from benchmarks.suite.problems import PROBLEMS, Ode, Pde

Points = list[tuple[float, float, float]]  # tolerance, error, seconds


class Group(NamedTuple):
    """Problems that have the same contestants, each with its tolerances; and their goals."""

    errors: tuple[float, ...]
    ours: dict[str, list[float]]
    peers: dict[str, list[float]]
    repeats: int
    mean: float
    least: float = 1.0
    rounds: int = 1  # in which the contestants take turns, as the machine's speed drifts


def _decades(first: int, last: int, step: float = 1) -> list[float]:
    return (10.0 ** -np.arange(first, last + 0.1, step)).tolist()


_ON_WIDE_GRIDS = (
    (1e-4, 1e-6, 1e-8),
    {"braidpde": [1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8]},
    dict.fromkeys(["TS bdf", "CVODE"], _decades(4, 10, 2)),
    1,
)
_BOTH = ["braidpde", "braidpde, untraced"]
GROUPS = {
    "1d": Group(
        (1e-6, 1e-8),
        dict.fromkeys(_BOTH, _decades(5, 9)),
        dict.fromkeys(["CVODE", "LSODA"], _decades(6, 11)),
        3,
        mean=2.5,
        least=1.2,
        rounds=3,
    ),
    "2d": Group(*_ON_WIDE_GRIDS, mean=8),
    "3d": Group(*_ON_WIDE_GRIDS, mean=4),
    "odes": Group(
        (1e-4, 1e-7), dict.fromkeys(_BOTH, _decades(3, 10)), {"SciPy": _decades(3, 10)}, 2, mean=5
    ),
}


def group_of(problem: Pde | Ode) -> str:
    return "odes" if isinstance(problem, Ode) else f"{len(problem.shape)}d"


def measure(name: str, solver: str, tols: list[float], repeats: int) -> tuple[Points, float]:
    """Return a curve, and for a peer the share of its time in the right-hand side."""
    if solver == "CVODE" and not (PEERS / "cvode.installed").exists():
        return [], 0.0
    print(f"  {name}: {solver}", file=sys.stderr)
    python = str(PEERS / "cvode/bin/python") if solver == "CVODE" else sys.executable
    command = [python, "-m", "benchmarks.suite", name, solver, str(repeats), *map(str, tols)]
    return json.loads(subprocess.check_output(command, stdin=subprocess.DEVNULL).splitlines()[0])


def best_of(rounds: tuple[tuple[Points, float], ...]) -> tuple[Points, float]:
    """Keep the quickest run at each tolerance."""
    runs = zip(*(points for points, _ in rounds), strict=True)
    return [min(each, key=lambda point: point[2]) for each in runs], rounds[0][1]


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


def rows_of(name: str, group: Group, results: dict[str, tuple[Points, float]]) -> Iterator[Row]:
    for error in group.errors:
        seconds = {solver: seconds_at(points, error) for solver, (points, _) in results.items()}
        best = min(group.peers, key=lambda peer: np.nan_to_num(seconds[peer], nan=np.inf))
        row = {"problem": name + " *" * PROBLEMS[name].held_out, "error": error}
        row |= {"best peer": best, "its seconds": seconds[best]}
        row["its gain if f were free"] = 1 / (1 - results[best][1])
        yield row | {ours: seconds[best] / seconds[ours] for ours in group.ours}


def goals_of(kind: str, rows: list[Row]) -> Iterator[Row]:
    group = GROUPS[kind]
    for label, held_out in ("tuned on", False), ("held out", True):
        ratios = [row["braidpde"] for row in rows if row["problem"].endswith("*") == held_out]
        if ratios := [ratio for ratio in ratios if not math.isnan(ratio)]:
            yield at_least(f"{kind}, {label}: mean", np.exp(np.log(ratios).mean()), group.mean)
            yield at_least(f"{kind}, {label}: least", min(ratios), group.least)


def run(repeats: int | None = None) -> Iterator[Table]:
    names = os.environ["SUITE"].split(",") if "SUITE" in os.environ else list(PROBLEMS)
    panels, tables = {}, {kind: [] for kind in GROUPS}
    for name in names:
        group = GROUPS[kind := group_of(PROBLEMS[name])]
        measure(name, "reference", [], 1)
        contestants = (group.ours | group.peers).items()
        rounds = [
            [measure(name, solver, tols, repeats or group.repeats) for solver, tols in contestants]
            for _ in range(group.rounds)
        ]
        results = dict(zip(dict(contestants), map(best_of, zip(*rounds, strict=True)), strict=True))
        tables[kind] += rows_of(name, group, results)
        panels[name] = [
            Curve(
                solver,
                [p[1] for p in points],
                [p[2] for p in points],
                "o-" if "braid" in solver else "s--",
            )
            for solver, (points, _) in results.items()
        ]
    draw_panels("suite", "error", "seconds", panels)
    caption = (
        "The best peer's time over braidpde's, at equal error. A star marks a held-out problem."
    )
    yield from (Table(f"suite-{kind}", caption, rows) for kind, rows in tables.items() if rows)
    yield goals("suite", *(row for kind, rows in tables.items() for row in goals_of(kind, rows)))
