"""Refuse, before any work is done, a job that could not end well."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from .._base.errors import InputError
from .._base.memory import BYTES_A_TIME, SURELY_FITS, require_memory, require_memory_for_times
from .._methods.choice import AUTO
from .._model.equations import GridEquations
from .._model.problem import Problem
from .._parallel.failure import Watch
from .._run.files.atomic import check_writable
from .._run.files.figures import check_format
from .._solvers.accuracy import ALGEBRAIC, Allowance
from .._space.norm import EPS, Norm
from .._systems.pde import GridSystem
from .._systems.state import DiscreteProblem
from .options import Options, flag
from .tolerances import for_each_unknown

_WORKING_STATES = 60  # stages, matrices and index arrays, in states' worth
_ROOM = 3  # times that low estimate: running out of memory would lose the best answer so far
_COPIES_TO_COMPARE = 2.5  # of a grid's output, while it is dealt and carried to the user's points
_OTHER_FORMATS = ".csv", ".tsv", ".txt", ".pvd", ".vtk", ".vtr", ".vtu", ".npy", ".npz", ".xlsx"
_COPIES = 6  # of the C-points during a cycle, and of the time grid
# Small systems of ODEs are often oscillators, whose fast transitions amplify an error in phase by
# orders of magnitude. Their iterations are cheap enough to allow for that.
_SMALL_SYSTEM = 200
_GROWTH = 1000.0


def check_job(problem: Problem, options: Options, given: Mapping[str, Any], watch: Watch) -> None:
    if problem._has_stepper and "method" in given:
        raise InputError("--method has no meaning for a problem with its own stepper: drop it")
    if problem._has_stepper and options.stage_ranks not in (AUTO, 1):
        raise InputError("--stage-ranks has no meaning for a problem with its own stepper: drop it")
    if options.space_coarsening == "on" and not isinstance(problem._equations, GridEquations):
        raise InputError(
            "--space-coarsening on needs a problem from Problem.on_grid, as no other can be posed "
            "on a coarser grid: drop it"
        )
    on_grid = isinstance(equations := problem._equations, GridEquations)
    scalars = getattr(equations, "scalars", None)
    if options.observe_at is not None and scalars and options.accuracy:
        raise InputError(
            "--observe-at cannot go with --accuracy on a problem with scalars, which are combined "
            "at the output times alone: list the times that you need with --save-at"
        )
    if options.observe_at is not None and not (scalars or getattr(equations, "observers", None)):
        raise InputError("--observe-at (observe_at) needs a problem with observe={...}: drop it")
    for name in ("dense_output", "until_steady") if on_grid and options.accuracy else ():
        if getattr(options, name):
            raise InputError(
                f"{flag(name)} cannot go with --accuracy on a grid, which combines several solves "
                "at their common output times: list the times that you need with --save-at"
            )
    if options.periodic:
        _check_periodic(options)
    if watch.comm.rank == 0:
        _check_paths(options)
    watch.barrier()


def _check_periodic(options: Options) -> None:
    for name in ("sensitivities", "adjoint"):
        if getattr(options, name):
            raise InputError(
                f"{flag(name)} cannot go with --periodic: the derivative of a periodic state is "
                "not offered, and that of one period from a fixed start would be another. Take "
                "differences of periodic solves at a tight tolerance"
            )
    if options.until_steady:
        raise InputError(
            "--until-steady cannot go with --periodic, whose answer is one whole period: drop one "
            "of them"
        )


def checked_norm(options: Options, state: DiscreteProblem) -> Norm:
    """Return the error norm, if the tolerance fits the state and is above its round-off."""
    tol = for_each_unknown(options.tol, "tol", state.block)
    rtol = for_each_unknown(options.rtol, "rtol", state.block)
    if where := state.locate(np.broadcast_to(tol + rtol == 0, state.initial.shape)):
        place = f" (both are 0 for {where})" if np.ndim(tol + rtol) else ""
        raise InputError(f"--tol must be positive, unless rtol is{place}")
    # The copies of a scalar add to the sum of squares, but must not dilute the mean of the fields.
    count = math.prod(state.block.visible.shape)
    if isinstance(state, GridSystem) and (cut := state.mesh.cut) is not None:
        count = round(count * cut.shape.inside.mean())  # the others have no error to dilute it with
    norm = Norm(options.norm, tol, rtol, count, state.comm, state.block.complex)
    shortfall = 4 * EPS * norm(state.initial[None], state.initial[None])[0]
    if shortfall > 1 and np.ndim(tol):
        ratios = np.abs(state.initial) / norm.tolerances(state.initial[:, None].copy())[:, 0]
        worst = state.comm.allreduce(np.nanmax(ratios, initial=0.0), MPI.MAX)
        raise InputError(
            "the tolerance is below the round-off of the initial value, most of all for "
            f"{state.locate(ratios == worst)}: choose a larger --tol or --rtol there"
        )
    if shortfall > 1:
        size = state.comm.allreduce(np.abs(state.initial).max(initial=0.0), MPI.MAX)
        least = shortfall * norm.unit if shortfall < np.inf else 4 * EPS * size
        raise InputError(
            f"the tolerance {norm.unit:g} is below the round-off of the initial value: "
            f"choose a --tol above {1.05 * least:.2g}, or a larger --rtol"
        )
    return norm


def allowance_for(options: Options, state: DiscreteProblem, norm: Norm) -> Allowance:
    """Return the error that iterations may leave."""
    algebraic = ALGEBRAIC if options.mgrit_tol is None else options.mgrit_tol / norm.unit
    small = state.size <= _SMALL_SYSTEM and not state.block.domain.coordinates
    return Allowance(algebraic, _GROWTH if small else 1.0)


def _check_paths(options: Options) -> None:
    taken = {} if options.resume is None else {os.path.realpath(options.resume): "resume"}
    for name in ("checkpoint", "output", "json", "plot", "journal"):
        if (path := getattr(options, name)) is not None:
            check_writable(path, flag(name), seekable=name in ("checkpoint", "output"))
            other = taken.setdefault(os.path.realpath(path), name)
            if other != name and name != "checkpoint":
                raise InputError(f"{flag(other)} and {flag(name)} both name {path}: change one")
    if options.output is not None and options.output.lower().endswith(_OTHER_FORMATS):
        raise InputError(
            f"--output writes HDF5, which {options.output} would not be: name a .h5 file, and turn "
            "that into .csv or .pvd with `python -m braidpde export`"
        )
    if options.plot is not None:
        check_format(options.plot)


def check_memory(unknowns: float, options: Options, space_ranks: int, comm: MPI.Comm) -> None:
    """Compare a low estimate of what the ranks of a node need with what the node has."""
    time_ranks = max(comm.size // space_ranks, 1)
    steps = options.initial_steps if options.strategy == "paper" else options.steps or 0
    steps = steps if steps <= options.step_limit else 0  # the limit stops such a run by itself
    c_points = steps / options.windows / (options.cfactor or 2) * (options.strategy != "sequential")
    states = _WORKING_STATES + (len(options.save_at) + _COPIES * c_points) / time_ranks
    need = 8 * (states * unknowns / space_ranks + _COPIES * steps)
    need += BYTES_A_TIME * len(options.save_at)
    if need < SURELY_FITS:
        return
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    sharers = node.size
    node.Free()
    cure = "use more nodes, --space-ranks or --windows, or fewer points or output times"
    require_memory(need, "this job", cure, sharers)


def check_memory_to_compare(unknowns: float, options: Options, stats: Mapping[str, Any]) -> None:
    """Refuse a further grid of so many unknowns, after a solve with this summary.

    The message lacks its subject.
    """
    ranks = stats["space_ranks"] * stats["time_ranks"]
    states = _ROOM * _WORKING_STATES / stats["space_ranks"]
    states += _COPIES_TO_COMPARE * len(options.save_at) / ranks
    cure = "ask for less, or for fewer output times, or use more nodes"
    require_memory(8 * states * unknowns, "", cure, max(stats["ranks_per_node"]))


def check_times(problem: Problem, keywords: Mapping[str, Any], ranks: int) -> None:
    """Refuse lists of times that would not fit, before they are made into arrays."""
    require_memory_for_times(keywords.get("save_at"), "save_at", 8 * problem._unknowns / ranks)
    for name in ("breakpoints", "observe_at"):
        require_memory_for_times(keywords.get(name), name)
