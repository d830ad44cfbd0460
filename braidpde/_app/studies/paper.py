"""Regenerate the table and the simulation figures of doi:10.3390/a18080484.

The nested and sequential strategies appear beside the paper's three refinement factors.
"""

import sys
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..._api.loader import load_problem
from ..._api.solution import Solution
from ..._api.solve import solve
from ..._base.text import put_line
from ..._run.files.figures import draw_steps, new_figure, save_figure
from . import common

_ODES = "dilution", "lotka-volterra", "van-der-pol"
_PROBLEMS: dict[str, tuple[str, dict[str, Any]]] = {
    **{name: (name, {}) for name in _ODES},
    "heat-p1": ("heat", {"p": 1}),
    "heat-p2": ("heat", {"p": 2}),
    "stiff": ("van-der-pol", {"mu": 30, "y0": (1.5, 3)}),
}
_SOLVERS: dict[str, dict[str, Any]] = {
    **{rule: {"strategy": "paper", "refine": rule} for rule in ("r", "rmod", "rexp")},
    "nested": {"always_cycle": True},
    "sequential": {"strategy": "sequential"},
}
# The paper's table of the steps in the final grid.
_TABLE_TOLS = 1e-5, 1e-7, 1e-9, 1e-11, 1e-13
_TABLE = {
    ("dilution", "r"): (128, 191, 718, 3997, 22562),
    ("dilution", "rmod"): (128, 169, 620, 2828, 13076),
    ("lotka-volterra", "r"): (218, 855, 4237, 22371, 107982),
    ("lotka-volterra", "rmod"): (184, 754, 3449, 15963, 74047),
    ("van-der-pol", "r"): (931, 3777, 20432, 100043, 475284),
    ("van-der-pol", "rmod"): (773, 3070, 14090, 65258, 302692),
}


def study(out: str, quick: bool) -> int:
    """Run the study, and return its exit status."""
    folder = common.make_folder(out)
    _step_counts(folder, _TABLE_TOLS[:4] if quick else _TABLE_TOLS)
    rows = []
    for name in (*_ODES, "heat-p1", "heat-p2"):
        if name in _ODES:
            exponents = np.arange(7, 11.1, 1 if quick else 0.5)
        else:
            exponents = np.arange(5, 7.1) if quick else np.arange(5, 9.1, 0.5)
        tols = [float(f"{10**-e:.3g}") for e in exponents]
        _step_sizes(folder, name, [tols[0], tols[len(tols) // 2], tols[-1]])
        rows += _accuracy(folder, name, tols)
    _initial_steps(folder)
    _stiff(folder)
    _solved.cache_clear()

    def finish() -> None:
        common.write_table(folder / "accuracy.csv", rows)
        put_line(f"Wrote the tables and the figures in {folder}", sys.stdout)

    common.on_first_rank(finish)
    return 0


@cache
def _solved(name: str, solver: str, tol: float, **options: Any) -> Solution:
    problem, parameters = _PROBLEMS[name]
    solution = solve(load_problem(problem, **parameters), tol=tol, **_SOLVERS[solver], **options)
    common.say(f"{name}, {solver}, TOL {tol:g}: {solution.stats['steps']} steps")
    return solution


def _step_counts(folder: Path, tols: tuple[float, ...]) -> None:
    rows = []
    for name in _ODES:
        for solver in _SOLVERS:
            published = _TABLE.get((name, solver), [None] * len(tols))
            for tol, theirs in zip(tols, published, strict=False):
                steps = _solved(name, solver, tol).stats["steps"]
                deviation = theirs and round(steps / theirs - 1, 5)
                rows.append({"problem": name, "solver": solver, "tol": tol, "steps": steps})
                rows[-1] |= {"paper_steps": theirs, "deviation": deviation}

    def write() -> None:
        common.write_table(folder / "step_counts.csv", rows)
        deviations = [abs(row["deviation"]) for row in rows if row["paper_steps"]]
        text = f"{len(deviations)} step counts are within {max(deviations):.2%} of the paper's"
        put_line(text, sys.stdout)

    common.on_first_rank(write)


def _draw_grids(path: Path, title: str, panels: dict[str, dict[str, Solution]]) -> None:
    """Draw step sizes, with a panel for each entry. Sequential runs are thin and black."""

    def draw() -> None:
        columns = 2 if len(panels) == 4 else len(panels)
        figure = new_figure(5 * columns, 3.8 * len(panels) / columns + 0.4, title)
        grid = figure.subplots(len(panels) // columns, columns, sharey=True, squeeze=False)
        for axes, (heading, curves) in zip(grid.flat, panels.items(), strict=True):
            for label, solution in curves.items():
                if solution.stats["options"]["strategy"] == "sequential":
                    shown = label if label == "sequential" else None
                    draw_steps(axes, solution.grid, color="black", linewidth=0.5, label=shown)
                else:
                    steps = solution.stats["steps"]
                    draw_steps(axes, solution.grid, linewidth=1.5, label=f"{label}, {steps} steps")
            axes.set_title(heading)
            axes.legend(fontsize="x-small", loc="upper center", bbox_to_anchor=(0.5, -0.2), ncol=2)
        save_figure(figure, path)

    common.on_first_rank(draw)


def _step_sizes(folder: Path, name: str, tols: list[float]) -> None:
    baseline = {"sequential" + " " * i: _solved(name, "sequential", t) for i, t in enumerate(tols)}
    panels = {
        solver: {f"TOL {tol:g}": _solved(name, solver, tol) for tol in tols} | baseline
        for solver in list(_SOLVERS)[:-1]
    }
    _draw_grids(folder / f"steps-{name}.png", f"{name}: step sizes", panels)


def _accuracy(folder: Path, name: str, tols: list[float]) -> list[common.Row]:
    """Compare at the end time for the ODEs, and over all output times for diffusion."""
    problem, parameters = _PROBLEMS[name]
    like = _solved(name, "nested", tols[-1])
    truth = common.reference(load_problem(problem, **parameters), tols[-1], like)
    counted = slice(-1 if name in _ODES else 0, None)
    errors = {
        solver: [common.errors(_solved(name, solver, tol), truth)[counted].max() for tol in tols]
        for solver in _SOLVERS
    }

    def draw() -> None:
        figure = new_figure(10, 4.2, f"{name}: error against tolerance")
        axes, ratios = figure.subplots(1, 2)
        for solver, error in errors.items():
            common.draw_errors(axes, tols, error, solver)
            ratios.loglog(tols, np.divide(error, tols), "o-", markersize=3)
        ratios.set(xlabel="TOL", ylabel="error / TOL")
        save_figure(figure, folder / f"accuracy-{name}.png")
        bands = (f"{solver} {common.fit(tols, error)[1]:.2f}" for solver, error in errors.items())
        put_line(f"{name}: band C/c of {', '.join(bands)}", sys.stdout)

    common.on_first_rank(draw)
    return [
        {"problem": name, "solver": solver, "tol": tol, "error": error}
        | {"steps": _solved(name, solver, tol).stats["steps"]}
        for solver in _SOLVERS
        for tol, error in zip(tols, errors[solver], strict=True)
    ]


def _initial_steps(folder: Path) -> None:
    name = "lotka-volterra"
    tol = 1e-7
    others = {solver: _solved(name, solver, tol) for solver in ("nested", "sequential")}
    panels = {
        f"{count} initial steps": {"rmod": _solved(name, "rmod", tol, initial_steps=count)} | others
        for count in (32, 128, 512)
    }
    _draw_grids(folder / "initial-steps.png", f"{name}, TOL {tol:g}: the first grid", panels)


def _stiff(folder: Path) -> None:
    tol = 1e-6
    panels = {
        method: {
            solver: _solved("stiff", solver, tol, t_end=10, method=method) for solver in solvers
        }
        for method, solvers in (("bs3", _SOLVERS), ("esdirk4", ("nested", "sequential")))
    }
    _draw_grids(folder / "stiff.png", f"van-der-pol with mu = 30, TOL {tol:g}", panels)
