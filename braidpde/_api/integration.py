"""Run the strategies on the parts of a job, with its output and its checkpoints."""

import contextlib
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from .._base.errors import Stopped
from .._base.types import Array, Times
from .._model.problem import Problem
from .._parallel.database import Database
from .._parallel.layout import Layout
from .._run.files.rows import Rows
from .._run.output import Output
from .._run.progress import Progress
from .._space.norm import Norm
from .._stepping.accuracy import Allowance
from .._stepping.steppers import Steppers
from .._strategies.driver import close_output, integrate, verify
from .._strategies.run import Run
from .._systems.system import State
from . import summary
from .checkpoint import Checkpoints, output_rows
from .options import Options

Monitor = Callable[[float, Array], Any] | None


class Parts(NamedTuple):
    """What a job has built for its solve."""

    layout: Layout
    state: State
    norm: Norm
    allowance: Allowance
    steppers: Steppers
    database: Database


class Outcome(NamedTuple):
    """What a solve has found, converged or not."""

    times: Times
    rows: Rows
    grid: Times
    stats: dict[str, Any]


def solve_parts(
    problem: Problem,
    options: Options,
    parts: Parts,
    monitor: Monitor,
    per_step: int | None,
    progress: Progress,
    begun: float,
) -> Outcome:
    """Integrate and summarise. `begun` is when the job's clock started."""
    layout, state, norm, allowance, steppers, database = parts

    def show(t: float, u: Array) -> None:
        if monitor is not None:
            monitor(t, state.block.unflatten(u[None])[0])

    output = Output(None if per_step else options.save_at, per_step or 1, monitor and show)
    start = problem.t_span[0]
    run = Run(options, layout, norm, allowance, steppers, output, progress, start, state.initial)
    with contextlib.closing(progress):
        stop = _integrate(run, Checkpoints(run, problem, state, layout.world))
        stats = summary.summarise(run, problem, state, database, stop, time.perf_counter() - begun)
        if options.verify:
            summary.add_verification(stats, run, verify(run, state.initial))
    times = output.times(run.grid, closed=True)
    return Outcome(times, output_rows(run, state.block, times), run.grid, stats)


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
