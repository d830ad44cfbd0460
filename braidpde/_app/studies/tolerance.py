"""Solve at each tolerance, and compare with a far tighter sequential solve.

Writes tolerance.csv and tolerance.png. A relative tolerance is the one that goes with the
loosest TOL, and shrinks with it.
"""

import os
import sys
from typing import Any

import numpy as np
from mpi4py import MPI

from ..._api.options import flag, given_options
from ..._api.solution import Solution
from ..._api.solve import solve
from ..._base.errors import BraidError, InputError
from ..._base.text import put_line
from ..._model.problem import Problem
from ..._parallel.failure import together
from ..._run.files.figures import new_figure, save_figure
from . import common

_PER_RUN = (
    "tol", "steps", "accuracy", "estimate_error", "output", "json", "plot", "journal", "checkpoint",
    "resume",
)  # fmt: skip
_MEASURES = {"error": "largest over the output times", "end_error": "at the last output time"}
_COUNTS = "steps", "iterations", "step_evaluations", "solve_seconds", "status"


def study(problem: Problem, options: dict[str, Any], tols: list[float], out: str) -> int:
    """Run the study, and return its exit status."""
    with together(MPI.COMM_WORLD):
        if clash := [name for name in _PER_RUN if name in options]:
            raise InputError(f"{flag(clash[0])} has no meaning in a study of tolerances: drop it")
        if bad := [tol for tol in tols if not 0 < tol < np.inf]:
            raise InputError(f"--tols must be positive, finite numbers, not {bad[0]}")
        if not isinstance(given_options(options).get("rtol", 0.0), float):
            raise InputError("a study of tolerances takes one --rtol for all fields: give a number")
    folder = common.make_folder(out)
    tols = sorted(set(tols), reverse=True)
    solutions = [_attempt(problem, options, tol, tol / tols[0]) for tol in tols]
    done = [s for s in solutions if s.stats["status"] == "converged"]
    if not done:
        raise BraidError(f"no tolerance converged: {solutions[0].stats['message']}")
    tightest = done[-1].stats["options"]["tol"]
    truth = common.reference(problem, tightest, done[-1], max_step=options.get("max_step"))
    rows = []
    for tol, solution in zip(tols, solutions, strict=True):
        error = common.errors(solution, truth) if solution in done else np.full(1, np.nan)
        measured = {
            "error": error.max(),
            "error_over_tol": error.max() / tol,
            "end_error": error[-1],
        }
        rows.append({"tol": tol, **measured, **{name: solution.stats[name] for name in _COUNTS}})

    def write() -> None:
        common.write_table(folder / "tolerance.csv", rows)
        name = os.path.basename(done[0].stats["problem"]["problem"])
        figure = new_figure(7, 5, f"{name}: error against tolerance")
        axes = figure.subplots()
        good = [row for row in rows if row["status"] == "converged"]
        for column, label in _MEASURES.items():
            points = [row["tol"] for row in good], [row[column] for row in good]
            common.draw_errors(axes, *points, label)
            slope, band = common.fit(*points)
            put_line(f"error {label}: slope {slope:.3f}, band C/c {band:.3f}", sys.stdout)
        save_figure(figure, folder / "tolerance.png")
        put_line(f"Wrote tolerance.csv and tolerance.png in {folder}", sys.stdout)

    common.on_first_rank(write)
    return 0 if len(done) == len(tols) else 3


def _attempt(problem: Problem, options: dict[str, Any], tol: float, scale: float) -> Solution:
    options = options | {"tol": tol, "rtol": options.get("rtol", 0) * scale}
    try:
        solution = solve(problem, **options)
    except BraidError as error:
        if error.solution is None:
            raise
        solution = error.solution
    if not options.get("quiet"):
        common.say(f"TOL {tol:g}: {solution.stats['steps']} steps; {solution.stats['message']}")
    return solution
