"""Wire the layers together for one solve, and take them apart again."""

import contextlib
import os
import time
import warnings
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from .._model.problem import Problem
from .._parallel.database import Database
from .._parallel.failure import Watch, together
from .._parallel.layout import Layout
from .._run.progress import Progress
from .._stepping.choice import AUTO
from .._stepping.steppers import Steppers
from .._systems.lay_out import lay_out
from . import admission
from .integration import Monitor, Parts, solve_parts
from .options import Options, given_options, resolve
from .solution import Solution
from .store import store

_THREAD_VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"


def run_job(
    problem: Problem,
    comm: Any,
    petsc_options: Mapping[str, Any],
    monitor: Monitor,
    keywords: Mapping[str, Any],
    per_step: int | None,
) -> Solution:
    """Solve and store. The solution's status tells how that went."""
    comm = MPI.COMM_WORLD if comm is None else comm
    comm = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
    with together(comm) as watch, _unwrapped(), _one_thread(), contextlib.ExitStack() as stack:
        # Trial steps may overflow. Every result is checked, so warnings would only be noise.
        stack.enter_context(np.errstate(all="ignore"))
        given = given_options(keywords)
        options = resolve(given, problem._defaults, problem.t_span)
        if options.space_ranks == AUTO:
            options.space_ranks = 1
        admission.check_job(problem, options, given, watch)
        shown = comm.rank == 0 and (options.verbose or keywords.get("quiet") is False)
        progress = Progress(shown, options.verbose)
        database = Database(petsc_options)
        stack.callback(database.restore)

        begun = time.perf_counter()
        parts = stack.enter_context(_parts(problem, options, database, watch))
        outcome = solve_parts(problem, options, parts, monitor, per_step, progress, begun)
        times, rows, grid, stats = outcome
        if comm.rank == 0:
            for name in stats["unused_petsc_options"]:
                warnings.warn(f"nothing used the PETSc option -{name}", stacklevel=4)
        watch.barrier()
        store(options, parts.layout.world, times, rows, grid, stats)
    return Solution(times, grid, stats, rows, comm)


@contextlib.contextmanager
def _parts(problem: Problem, options: Options, database: Database, watch: Watch) -> Iterator[Parts]:
    """Build what needs collective clean-up. After a failure, only a lone rank can do that."""
    layout, built, orderly = Layout(watch, options.space_ranks), [], False
    if watch.comm.rank >= layout.space.size:
        database.hide_views()
    try:
        state = lay_out(problem, layout.space, (problem.t_span[0], options.t_end))
        built.append(state.destroy)
        norm = admission.checked_norm(options, state)
        allowance = admission.allowance_for(options, state, norm)
        layout.split_stages(1 if options.stage_ranks == AUTO else options.stage_ranks)
        steppers = Steppers(
            state, norm, allowance, options.method, options.steps is None, database, layout
        )
        built.append(steppers.destroy)
        yield Parts(layout, state, norm, allowance, steppers, database)
        orderly = True
    finally:
        if orderly or layout.space.size == 1:
            for destroy in reversed(built):
                destroy()
            PETSc.garbage_cleanup(layout.space)
        if orderly:
            layout.close()
        else:
            layout.abandon()


@contextlib.contextmanager
def _unwrapped() -> Iterator[None]:
    """Raise a callback's own exception, which newer petsc4py wraps in one of its own."""
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException = error
        while isinstance(cause, PETSc.Error) and cause.__cause__ is not None:
            cause = cause.__cause__
        raise cause from cause.__cause__


def _one_thread() -> Any:
    """Limit BLAS to one thread a rank, unless the user has chosen a number."""
    if any(name in os.environ for name in _THREAD_VARIABLES):
        return contextlib.nullcontext()
    return _thread_pools().limit(limits=1)


_thread_pools = cache(ThreadpoolController)
