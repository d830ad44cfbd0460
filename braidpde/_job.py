"""Wire the layers together for one solve, and take them apart again."""

import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from . import _admission, _summary
from ._errors import Stopped
from ._files.checkpoint import Checkpoints, output_rows
from ._files.store import store
from ._options import Options, given_options, resolve
from ._parallel.database import Database
from ._parallel.failure import Watch, together
from ._parallel.layout import Layout
from ._progress import Progress
from ._solution import Solution
from ._space import external, ode, pde, ts  # noqa: F401  (so that no solve times an import)
from ._space.norm import Norm
from ._space.problem import Problem
from ._space.system import State
from ._stepping.steppers import Steppers
from ._strategies.driver import close_output, integrate, verify
from ._strategies.output import Output
from ._strategies.run import Run
from ._types import Array

Monitor = Callable[[float, Array], Any] | None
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
        _admission.check_job(problem, options, given, watch)
        shown = comm.rank == 0 and (options.verbose or keywords.get("quiet") is False)
        progress = stack.enter_context(contextlib.closing(Progress(shown, options.verbose)))
        database = Database(petsc_options)
        stack.callback(database.restore)

        begun = time.perf_counter()
        layout, state, norm, steppers = stack.enter_context(
            _parts(problem, options, database, watch)
        )

        def show(t: float, u: Array) -> None:
            if monitor is not None:
                monitor(t, state.block.unflatten(u[None])[0])

        output = Output(None if per_step else options.save_at, per_step or 1, monitor and show)
        run = Run(
            options, layout, norm, steppers, output, progress, problem.t_span[0], state.initial
        )
        stop = _integrate(run, Checkpoints(run, problem, state, layout.world))
        stats = _summary.summarise(run, problem, state, database, stop, time.perf_counter() - begun)
        if options.verify:
            _summary.add_verification(stats, run, verify(run, state.initial))
        progress.close()
        if comm.rank == 0:
            for name in stats["unused_petsc_options"]:
                warnings.warn(f"nothing used the PETSc option -{name}", stacklevel=4)
        grid = run.grid
        times = output.times(grid, closed=True)
        rows = output_rows(run, state.block, times)
        watch.barrier()
        store(options, layout.world, times, rows, grid, stats)
    return Solution(times, grid, stats, rows, comm)


def _integrate(run: Run, checkpoints: Checkpoints) -> Stopped | None:
    stop = None
    with checkpoints.active():
        try:
            integrate(run)
        except Stopped as error:
            stop = error.with_traceback(None)
        run.layout.interruptible = False
        if run.save is not None:
            run.save(True)
    close_output(run)
    return stop


@contextlib.contextmanager
def _parts(
    problem: Problem, options: Options, database: Database, watch: Watch
) -> Iterator[tuple[Layout, State, Norm, Steppers]]:
    """Build what needs collective clean-up. After a failure, only a lone rank can do that."""
    layout, built, orderly = Layout(watch, options.space_ranks), [], False
    if layout.rank > 0:
        database.hide_views()
    try:
        state = problem._lay_out(layout.space, (problem.t_span[0], options.t_end))
        built.append(state.destroy)
        norm = _admission.checked_norm(options, state)
        steppers = Steppers(state, norm, options.method, options.steps is None, database, layout)
        built.append(steppers.destroy)
        yield layout, state, norm, steppers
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
