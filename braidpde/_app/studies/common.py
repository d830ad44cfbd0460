"""What the studies share: reference solutions, errors, and writing from one rank."""

import csv
import io
import sys
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..._api.solution import Solution
from ..._api.solve import solve
from ..._base.errors import BraidError, InputError
from ..._base.text import put_line
from ..._base.types import Array
from ..._model.problem import Problem
from ..._parallel.failure import together
from ..._run.files.atomic import check_writable, replacing
from ..._run.files.export import as_text

Row = dict[str, Any]


def on_first_rank(task: Callable[[], None]) -> None:
    """Run a task on one rank. If it fails, all do."""
    with together(MPI.COMM_WORLD):
        try:
            if MPI.COMM_WORLD.rank == 0:
                task()
        except OSError as error:
            raise BraidError(f"cannot write the study's files: {error}") from None


def say(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        put_line(text, sys.stderr)


def make_folder(name: str) -> Path:
    def make() -> None:
        try:
            Path(name).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot make --out {name} ({error.strerror}): choose another"
            ) from None
        check_writable(f"{name}/table.csv", "--out")

    on_first_rank(make)
    return Path(name)


def reference(problem: Problem, tol: float, like: Solution, **options: Any) -> Array:
    """Step sequentially at high order, far below `tol` or as far as round-off allows."""
    if not problem._has_stepper:
        options["method"] = "radau"
    shape = like.stats["options"]
    options |= {name: shape[name] for name in ("t_end", "save_at", "breakpoints", "space_ranks")}
    tight = tol / (100 if problem._has_stepper else 1000)
    rtol = max(shape["rtol"] / shape["tol"] * tight, 16 * np.finfo(float).eps)
    return solve(problem, strategy="sequential", tol=tight, rtol=rtol, norm="max", **options).u


def errors(solution: Solution, truth: Array) -> Array:
    """Return the error at each output time, in the solve's own norm."""
    difference = np.abs(solution.u - truth)[:, np.isfinite(truth[0])]  # a shape has NaN outside
    kind = solution.stats["options"]["norm"]
    lengths = np.linalg.norm(difference, np.inf if kind == "max" else 2, axis=1)
    return lengths / np.sqrt(difference.shape[1] if kind == "rms" else 1)


def fit(tols: Sequence[float], error: Sequence[float]) -> tuple[float, float]:
    """Return the slope of log error against log TOL, and the band C/c of error / TOL."""
    if len(tols) < 2 or min(error) <= 0:
        return np.nan, np.nan
    ratios = np.divide(error, tols)
    return np.polyfit(np.log(tols), np.log(error), 1)[0], ratios.max() / ratios.min()


def draw_errors(axes: Any, tols: Sequence[float], error: Sequence[float], label: str) -> None:
    slope, band = fit(tols, error)
    text = f"{label}: slope {slope:.2f}, C/c {band:.2f}"
    axes.loglog(tols, np.where(np.greater(error, 0), error, np.nan), "o-", markersize=3, label=text)
    axes.set(xlabel="TOL", ylabel="error")
    axes.legend(fontsize="small")


def write_table(path: Path, rows: Sequence[Row]) -> None:
    write_columns(path, list(rows[0]), ([row.get(name) for name in rows[0]] for row in rows))


def write_columns(path: Path, names: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Text stays text, also for a spreadsheet."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [as_text(cell) if isinstance(cell, str) else cell for cell in row]
        for row in chain([names], rows)
    )
    with replacing(path) as file:
        file.write(text.getvalue().encode(errors="backslashreplace"))
