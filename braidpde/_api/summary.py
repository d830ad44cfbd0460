"""The summary of a solve, as `Solution.stats` and --json give it."""

import math
import platform
import zlib
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache
from itertools import chain
from typing import Any

import mpi4py
import numpy as np
import scipy
from mpi4py import MPI
from petsc4py import PETSc

from .. import _kernels
from .._base.errors import Stopped
from .._base.text import with_times_reversed
from .._base.types import Array
from .._base.version import __version__
from .._methods.choice import EXPLICIT
from .._model.equations import GridEquations
from .._model.problem import Problem
from .._parallel.database import Database
from .._run.ledger import Ledger
from .._run.record import Record
from .._solvers.accuracy import ALGEBRAIC
from .._strategies.driver import CHOSEN
from .._strategies.ensemble.starts import Run
from .._strategies.tools import Tools
from .options import Options

_STIFF_SHARE, _STIFF_STEPS = 0.25, 50  # of the steps, and in all, before it is worth a note
_FAR_CHEAPER = 4.0  # times the calls: a Radau call comes with costlier solves
_DWARFED = 100.0  # tolerances: a field that never exceeds this has fewer than two correct digits
_SPOT_STRIDE = 10  # output times between the states that show whether it does
# The keys that `accuracy/report.py` fills in.
_OF_THE_ERROR = (
    "time_error", "space_error", "space_order", "grids", "error_trusted", "error_advice",
    "observed_errors",
)  # fmt: skip


def summarise(
    problem: Problem,
    options: Options,
    tools: Tools,
    record: Record,
    database: Database,
    stop: Stopped | None,
    seconds: tuple[float, float],
) -> dict[str, Any]:
    """Return the same summary on every rank. `seconds` are in all, and of loading kernels."""
    layout, ledger, work, own = tools.layout, record.ledger, tools.state.work, problem._has_stepper
    layout.watch.barrier()
    # Replicas take the same steps, but each makes calls of its own. Space ranks share theirs.
    totals = map(work.total, ("calls", "jacobians", "factorisations"))
    mine = np.array([layout.evaluations * (layout.replica == 0), *totals], float)
    counts = [
        *map(_rounded_up, _over_ranks(layout.world, mine * (layout.space.rank == 0), MPI.SUM))
    ]
    most = _over_ranks(layout.world, np.array([*seconds, tools.steppers.stage_ranks]), MPI.MAX)
    layout.anywhere(False)  # brings the clocks up to date
    message = f"{stop}" if stop else record.front.ending or "the end time was reached"
    texts = [message, *_notes(tools, record), *_on_order(tools, record, counts[1])]
    message, *notes = texts if problem._time_sign > 0 else map(with_times_reversed, texts)
    estimated = ledger.steps > 0 and not (own and options.steps is not None)
    unused = database.unused()
    equations = problem._equations
    return {
        "status": stop.status if stop else "converged",
        "message": message,
        "notes": notes,
        "t_reached": problem._time_sign * record.front.t,
        "method": None if own else tools.steppers.method,
        "order": tools.steppers.fine.order,
        "steps": ledger.steps,
        "iterations": len(ledger.residuals),
        "refinements": ledger.refinements,
        "residuals": list(ledger.residuals),
        "max_error_ratio": ledger.max_error_ratio if estimated else None,
        "step_evaluations": counts[0],
        "critical_path_steps": layout.clock,
        "function_calls": counts[1],
        "critical_path_calls": _rounded_up(layout.call_clock),
        "jacobians": counts[2],
        "factorisations": counts[3],
        "sequential_fraction": ledger.sequential_steps / max(ledger.steps, 1),
        "compiled": tools.state.trace is not None,
        "solve_seconds": most[0] - most[1],
        "time_ranks": layout.time_ranks,
        "stage_ranks": int(most[2]),
        "space_ranks": layout.space.size,
        "ranks_per_node": _placement(layout.world),
        "events": [len(each.t) for each in record.events.by_event()] if record.events else [],
        "resets": record.events.count_resets() if record.events else None,
        "boundary": equations.grid._describe_sides()
        if isinstance(equations, GridEquations)
        else [],
        "verify_distance": None,
        **dict.fromkeys(_OF_THE_ERROR),
        "unused_petsc_options": sorted(set.intersection(*_everyones(layout.world, unused))),
        "files": [],
        "problem": dict(problem._origin),
        "parameters": problem._parameters.described(),
        "options": _as_given(options, problem._time_sign)
        | {"petsc_options": database.given}
        | ({"method": None} if own else {}),
        "versions": dict(_versions()),
    }


def of_member(like: dict[str, Any], run: Run, tools: Tools, seconds: float) -> dict[str, Any]:
    """Return the summary of a member of an ensemble, given that of another one's own solve."""
    ledger, work, stop = run.ledger, run.work, run.stop
    notes = _on_stiffness(ledger, run.method) if run.method in EXPLICIT else []
    notes += _dwarfed(tools, chain([run.initial, run.end], run.output.u[::_SPOT_STRIDE]))
    return like | {
        "status": stop.status if stop else "converged",
        "message": f"{stop}" if stop else "the end time was reached",
        "notes": notes + list(dict.fromkeys(run.notes)),
        "t_reached": float(run.grid[-1]),
        "method": run.method,
        "order": run.order,
        "steps": ledger.steps,
        "iterations": 0,
        "refinements": 0,
        "residuals": [],
        "max_error_ratio": ledger.max_error_ratio if ledger.steps else None,
        "step_evaluations": run.attempts,
        "critical_path_steps": run.attempts,
        "function_calls": work.calls,
        "critical_path_calls": work.calls,
        "jacobians": work.jacobians,
        "factorisations": work.factorisations,
        "sequential_fraction": float(ledger.steps > 0),
        "solve_seconds": seconds,
    }


def of_no_solve(problem: Problem, options: Options, status: str, message: str) -> dict[str, Any]:
    """Return the summary of a member of an ensemble that has nothing to show."""
    counts = (
        "steps iterations refinements step_evaluations critical_path_steps function_calls "
        "critical_path_calls jacobians factorisations"
    )
    lists = "notes residuals events boundary unused_petsc_options files"
    unknown = "method order max_error_ratio resets verify_distance periods sensitivity_steps"
    return {
        "status": status,
        "message": message,
        "t_reached": problem.t_span[0],
        **dict.fromkeys(counts.split(), 0),
        **{name: [] for name in lists.split()},
        **dict.fromkeys([*unknown.split(), *_OF_THE_ERROR]),
        **dict.fromkeys(["sequential_fraction", "solve_seconds"], 0.0),
        **dict.fromkeys(["time_ranks", "stage_ranks", "space_ranks"], 1),
        "ranks_per_node": [1],
        "compiled": False,
        "problem": dict(problem._origin),
        "parameters": problem._parameters.described(),
        "options": _as_given(options, problem._time_sign),
        "versions": dict(_versions()),
    }


def add_verification(stats: dict[str, Any], tools: Tools, verify: Callable[[], float]) -> None:
    """Enter the distance from sequential stepping, which may withdraw the claim to converge."""
    try:
        distance = verify()
    except Stopped as stop:
        objection = f"{stop} while verifying"
    else:
        stats["verify_distance"] = distance * tools.norm.unit
        if distance <= max(1.0, tools.allowance.algebraic / ALGEBRAIC):
            return
        cure = "lower --mgrit-tol or use --strategy sequential"
        if stats["sequential_fraction"] == 1:
            cure = "expect an error of that size, or try another --method"
        objection = (
            f"the result is {distance:.3g} tolerances from sequential stepping on its grid: the "
            f"problem amplifies small errors, so {cure}"
        )
    if stats["status"] == "converged":
        stats["status"] = "not_converged"
        stats["message"] = objection


def _rounded_up(count: float) -> int:
    """Shares of coarse grids make fractions, and the order of their sum makes round-off."""
    return math.ceil(round(count, 6))


def _as_given(options: Options, time_sign: float) -> dict[str, Any]:
    """Return the options with the user's times, in the order in which the run meets them."""
    times = {
        name: (0.0 + time_sign * np.asarray(getattr(options, name))).tolist()
        for name in ("t_end", "save_at", "breakpoints")
    }
    return options.plain() | times


def _notes(tools: Tools, record: Record) -> list[str]:
    ledger, layout, method = record.ledger, tools.layout, tools.steppers.method
    notes = []
    idle = layout.size > 1 and ledger.sequential_steps > ledger.steps / 2
    if idle and CHOSEN not in ledger.reasons:
        why = max(ledger.reasons, key=ledger.reasons.__getitem__)
        notes.append(f"The run was mostly sequential, because {why}.")
    explicit = tools.steppers.fine.stability < np.inf
    notes += _on_stiffness(ledger, method) if explicit else []
    found = [note for theirs in _everyones(layout.world, tools.state.notes) for note in theirs]
    ends = [piece.u[-1] for piece in record.output.pieces[::2]]
    dwarfed = _dwarfed(tools, [tools.state.initial, record.front.u, *ends])
    return notes + dwarfed + list(dict.fromkeys(found))


def _on_stiffness(ledger: Ledger, method: str) -> list[str]:
    if ledger.stiff_steps <= max(_STIFF_SHARE * ledger.steps, _STIFF_STEPS):
        return []
    return [
        f"The problem is stiff: stability, not accuracy, sets the steps of {method}. "
        "An implicit method, such as --method radau, needs fewer."
    ]


def _on_order(tools: Tools, record: Record, calls: int) -> list[str]:
    """Say so if the guides have shown that a higher order would be far cheaper."""
    steps = sum(each.steps for each in record.guided)
    guide_steps = sum(each.guide_steps for each in record.guided)
    guide_calls = sum(each.calls for each in record.guided)
    fine_calls = steps * tools.steppers.fine.calls
    if 2 * steps <= record.ledger.steps or fine_calls < _FAR_CHEAPER * guide_calls:
        return []
    method = record.guided[-1].method
    about = float(f"{guide_calls * record.ledger.steps / steps:.2g}")
    return [
        f"A higher order would be far cheaper: as a guide, {method} crossed {steps} of these steps "
        f"in {guide_steps}. So --method {method} would take about {about:.0f} calls on one rank, "
        f"where this run has taken {calls} in all."
    ]


def _dwarfed(tools: Tools, states: Iterable[Array]) -> list[str]:
    """Say where the tolerance is no small share of a field, or of a whole system of ODEs."""
    block, norm = tools.state.block, tools.norm
    fields = block.shape[0] if block.fields_first else 1
    peaks = np.zeros(fields)
    for u in states:
        sizes = np.abs(u[:, None]) / norm.tolerances(u[:, None].copy())
        peaks = np.maximum(
            peaks, sizes.reshape(-1, fields, block.parts).max(axis=(0, 2), initial=0)
        )
        if tools.layout.world.size == 1 and peaks.min() >= _DWARFED:
            return []
    return [
        f"The tolerance dwarfs {block.field_name(f)}, which stays within {peak:.2g} times it, so "
        "its digits are not to be trusted: lower --tol, or change the units."
        for f, peak in enumerate(_over_ranks(tools.layout.world, peaks, MPI.MAX))
        if 0 < peak < _DWARFED
    ]


def _placement(comm: MPI.Comm) -> list[int]:
    """Count the ranks on each node, in the order of their first ranks."""
    if comm.size == 1:
        return [1]
    names = np.empty(comm.size, np.int64)
    comm.Allgather(np.array([zlib.crc32(MPI.Get_processor_name().encode())], np.int64), names)
    return list(Counter(names.tolist()).values())


def _over_ranks(comm: MPI.Comm, values: Any, operation: MPI.Op) -> list[Any]:
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values, operation)
    return values.tolist()


def _everyones(comm: MPI.Comm, value: Any) -> list[Any]:
    """Gather a value that is usually empty on all ranks."""
    if comm.size == 1 or not _over_ranks(comm, np.array([len(value)]), MPI.MAX)[0]:
        return [value]
    return comm.allgather(value)


@cache
def _versions() -> dict[str, str]:
    return {
        "braidpde": __version__,
        "python": platform.python_version(),
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": MPI.Get_library_version().split(",")[0].splitlines()[0].strip("\0 "),
        **{module.__name__: module.__version__ for module in (mpi4py, np, scipy)},
        "numba": _kernels.numba_version(),
    }
