"""The summary of a solve, as `Solution.stats` and --json give it."""

import platform
from functools import cache
from typing import Any

import mpi4py
import numba
import numpy as np
import scipy
from mpi4py import MPI
from petsc4py import PETSc

from .. import __version__
from .._base.errors import Stopped
from .._model.problem import Problem
from .._parallel.database import Database
from .._stepping.accuracy import ALGEBRAIC
from .._strategies.driver import CHOSEN
from .._strategies.run import Run
from .._systems.system import State


def summarise(
    run: Run,
    problem: Problem,
    state: State,
    database: Database,
    stop: Stopped | None,
    seconds: float,
) -> dict[str, Any]:
    """Return the same summary on every rank."""
    layout, tally = run.layout, run.tally
    layout.watch.barrier()
    counts = layout.gather((layout.evaluations, state.calls, state.jacobians))
    evaluations, calls, jacobians = map(sum, zip(*counts, strict=True))
    options = run.options.plain() | {"petsc_options": database.given}
    message = f"{stop}" if stop else "the end time was reached"
    if stop and stop.status != "failed" and run.options.checkpoint:
        message += f"; --resume {run.options.checkpoint} goes on from here"
    return {
        "status": stop.status if stop else "converged",
        "message": message,
        "notes": _notes(run),
        "t_reached": run.t,
        "steps": tally.steps,
        "iterations": len(tally.residuals),
        "refinements": tally.refinements,
        "residuals": list(tally.residuals),
        "max_error_ratio": tally.max_error_ratio,
        "step_evaluations": evaluations,
        "critical_path_steps": layout.clock,
        "function_calls": calls,
        "jacobians": jacobians,
        "sequential_fraction": tally.sequential_steps / max(tally.steps, 1),
        "solve_seconds": layout.world.allreduce(seconds, MPI.MAX),
        "time_ranks": layout.size,
        "space_ranks": layout.space.size,
        "verify_distance": None,
        "unused_petsc_options": sorted(
            set.intersection(*layout.world.allgather(database.unused()))
        ),
        "problem": dict(problem._origin),
        "options": options | ({"method": None} if problem._has_stepper else {}),
        "versions": dict(_versions()),
    }


def add_verification(stats: dict[str, Any], run: Run, distance: float) -> None:
    """Enter the distance from sequential stepping, which may withdraw the claim to converge."""
    stats["verify_distance"] = distance * run.norm.unit
    if stats["status"] == "converged" and not distance <= max(
        1.0, run.allowance.algebraic / ALGEBRAIC
    ):
        stats["status"] = "not_converged"
        stats["message"] = (
            f"the result is {distance:.3g} tolerances from sequential stepping on its grid: the "
            "problem amplifies small errors, so lower --mgrit-tol or use --strategy sequential"
        )


def _notes(run: Run) -> list[str]:
    tally, notes = run.tally, []
    if tally.sequential_steps > tally.steps / 2 and CHOSEN not in tally.reasons:
        why = max(tally.reasons, key=tally.reasons.__getitem__)
        notes.append(f"The run was mostly sequential, because {why}.")
    if tally.stiff_steps > max(tally.steps / 4, 50):
        notes.append(
            f"The problem is stiff: stability, not accuracy, sets the steps of the explicit method "
            f"{run.options.method}. An implicit one, such as --method esdirk4, needs fewer."
        )
    return notes


@cache
def _versions() -> dict[str, str]:
    return {
        "braidpde": __version__,
        "python": platform.python_version(),
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": MPI.Get_library_version().split(",")[0].splitlines()[0].strip("\0 "),
        **{module.__name__: module.__version__ for module in (mpi4py, np, scipy, numba)},
    }
