"""Solve on coarser and finer grids, and compare each with what they give together.

Writes grid.csv and grid.png. The tolerance is tightened until the steps do not disturb that.
"""

import os
import sys
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..._api.options import Wish, flag
from ..._api.solve import solve_with
from ..._base.errors import BraidError, InputError
from ..._base.text import put_line
from ..._model.equations import GridEquations
from ..._model.problem import Problem
from ..._parallel.failure import together
from ..._run.files.figures import new_figure, plain, save_figure
from . import common

_PER_RUN = "output", "json", "plot", "journal", "accuracy"
_MOST_FINER = 12  # levels: 4,096 times the points along each axis


def study(problem: Problem, options: dict[str, Any], finer: int, out: str) -> int:
    """Run the study, and return its exit status."""
    with together(MPI.COMM_WORLD):
        if not isinstance(problem._equations, GridEquations):
            raise InputError(
                "a study of grids needs a problem from Problem.on_grid, as no other can be posed "
                "on other points: try `study tolerance`"
            )
        if clash := [name for name in _PER_RUN if name in options]:
            raise InputError(f"{flag(clash[0])} has no meaning in a study of grids: drop it")
        if not 0 <= finer <= _MOST_FINER:
            raise InputError(f"--finer must be from 0 to {_MOST_FINER}, not {finer}")
    folder = common.make_folder(out)
    wish = Wish(states=False, finer=finer)
    try:
        stats = solve_with(
            problem, None, None, None, options | {"estimate_error": True}, wish
        ).stats
    except BraidError as error:
        if error.solution is None:
            raise
        common.say(f"braidpde: {error}")
        return 3
    common.on_first_rank(lambda: _write(stats, folder))
    return 0


def _write(stats: dict[str, Any], folder: Path) -> None:
    found = stats["convergence"]
    rows = [row | {"points": " x ".join(map(str, row["points"]))} for row in found]
    common.write_table(folder / "grid.csv", rows)
    cells = [list(rows[0]), *([_cell(*each) for each in row.items()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.rjust, line, widths)) for line in cells]

    name = os.path.basename(stats["problem"]["problem"])
    figure = new_figure(7, 5, f"{name}: error against the number of points")
    axes = figure.subplots()
    points = [prod(row["points"]) ** (1 / len(row["points"])) for row in found]
    for column in (column for column in rows[0] if column.endswith("error")):
        prefix = column.removesuffix("error")
        order = rows[-1][f"{prefix}order"]
        label = plain(prefix[:-1] or "solution") + ("" if order is None else f": order {order:.2f}")
        errors = [row[column] or np.nan for row in rows]
        axes.loglog(points, errors, "o-", markersize=3, label=label)
    axes.set(xlabel="points along an axis", ylabel="error in space")
    axes.set_xticks(points, [f"{n:.0f}" for n in points])
    axes.set_xticks([], minor=True)
    axes.legend(fontsize="small")
    save_figure(figure, folder / "grid.png")
    for line in (*lines, *stats["notes"], f"Wrote grid.csv and grid.png in {folder}"):
        put_line(line, sys.stdout)


def _cell(column: str, value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or "-"
    return f"{value:.2f}" if column.endswith("order") else f"{value:.2e}"
