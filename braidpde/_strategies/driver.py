"""Take a run from its front to the end time, window by window, by the chosen strategy."""

from dataclasses import replace

import numpy as np

from .._base.errors import Stopped
from .._base.types import Array
from .._mgrit.transfer import Known
from .._policy.grids import limit_steps, with_points
from .._run.output import Output
from .classical import Classical
from .nested import Nested
from .run import Run, Tally
from .sequential import step_adaptively, step_through

CHOSEN = "the sequential strategy was chosen"


def integrate(run: Run) -> None:
    """Settle the whole solution, or raise `Stopped`."""
    options, start = run.options, run.grids[0][0]
    steps = options.initial_steps if options.strategy == "paper" else options.steps
    if run.t == start:
        run.allow(max(steps or 1, (options.t_end - start) / options.max_step - 1e-9))
    if steps is None:
        nested = Nested(run)
        for end in np.linspace(start, options.t_end, options.windows + 1)[1:].tolist():
            if options.strategy == "nested":
                nested.solve(end)
            elif run.t < end:
                step_adaptively(run, end, CHOSEN)
        return
    uniform = np.linspace(start, options.t_end, steps + 1)
    grid = limit_steps(with_points(uniform, options.breakpoints), options.max_step)
    for last in np.linspace(0, len(grid) - 1, options.windows + 1)[1:].round().astype(int):
        if run.t >= grid[last]:
            continue
        if run.out_of_cycles:
            raise Stopped(f"the cycles ran out at t = {run.t:.6g}: raise --max-iter")
        t = grid[grid.searchsorted(run.t) : last + 1]
        if options.strategy == "sequential":
            step_through(run, t, CHOSEN)
        else:
            Classical(run, t).solve()


def close_output(run: Run) -> None:
    """Add the state at the front, if its time is an output time."""
    times = run.output.times(np.array([run.t]), closed=True)
    if run.layout.rank == 0 and len(times):
        run.output.add(Known(times, run.u[None]), not run.provisional)


def verify(run: Run, initial: Array) -> float:
    """Step sequentially on the final grid, and return the largest distance from the output."""
    grid = run.grid
    times = np.union1d(run.output.times(grid), grid[-1:])
    again = replace(
        run, output=Output(times), tally=Tally(), t=float(grid[0]), u=initial, save=None,
        say=lambda text: run.say(f"verifying: {text}"),
    )  # fmt: skip
    try:
        step_through(again, grid, CHOSEN)
    except Stopped:
        return np.inf
    close_output(again)
    pieces = run.layout.gather(again.output.pieces)[0]
    truth = pieces[0].merged(*pieces[1:])
    distances = [
        run.norm(piece.u - truth.u[truth.t.searchsorted(piece.t)], piece.u).max()
        for piece in [*run.output.pieces, Known(grid[-1:], run.u[None])]
    ]
    return float(max(run.layout.gather(max(distances))))
