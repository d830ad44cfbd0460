"""Plain time stepping on the first time rank: the baseline, and the last resort of cycles."""

import time
from collections.abc import Iterator

import numpy as np

from .._base.errors import Stopped
from .._base.types import Array
from .._mgrit.transfer import Known
from .._policy.grids import anchors
from .convergence import HOPELESS, leading
from .march import March, first_step
from .run import Run, Stretch

STALLED = "the cycles stalled, as they do on sharp transitions, chaos and waves"
_LONGEST_LEG = 4096


def step_adaptively(run: Run, end: float, why: str, most_steps: float = np.inf) -> None:
    """Step to `end`, or for about `most_steps` steps."""
    march, last = None, run.tally.steps + most_steps
    if run.layout.rank == 0:
        march = March(run, np.array([run.t]), run.u[None], np.array([end]), first_step(run, end))
    for leg in _legs(run):
        if run.t >= end or run.tally.steps >= last:
            return
        run.allow(1)
        room = min(last, run.options.step_limit) - run.tally.steps
        track = march.advance(min(leg, room))[0] if march else None
        t, failure = run.layout.gather(track and (track.t, track.failure))[0]
        if len(t) > 1:
            mine = Stretch(t, t, track.errors, track.known, track.end) if track else _idle(run, t)
            run.settle(mine, why)
        if failure:
            raise Stopped(failure, "failed")


def step_through(run: Run, grid: Array, why: str) -> None:
    """Step along a given grid, which starts at the front."""
    for leg in _legs(run):
        if len(grid) == 1:
            return
        last = anchors(grid[: leg + 1], run.options.breakpoints)[1]  # no hint crosses a jump
        t, grid = grid[: last + 1], grid[last:]
        # One interval, which falls to the first time rank.
        level = run.level(t, np.array([0, len(t) - 1]))
        starts = level.starts(np.empty((len(level.own_c) - 1, len(run.u))), run.u)
        sweep, known = run.sweep(level, starts)
        if (good := leading(run.layout.join(sweep.errors) < HOPELESS)) < last:
            step_through(run, t[: good + 1], why)
            raise Stopped(
                f"at t = {t[good]:.10g} the solution blows up, or the method is unstable: "
                "use more steps, an implicit method, or --rtol for a solution that grows",
                "failed",
            )
        end = sweep.ends[0] if len(starts) else None
        run.settle(Stretch(t, level.own_t, sweep.errors, known, end), why)


def _legs(run: Run) -> Iterator[int]:
    """Yield how many steps to take before the other ranks next hear of them."""
    leg = 16
    while True:
        begun = time.monotonic()
        yield leg
        # A leg in progress is lost to a signal, so with checkpoints it stays short.
        if run.save is None or not run.layout.anywhere(time.monotonic() > begun + 0.05):
            leg = min(2 * leg, _LONGEST_LEG)


def _idle(run: Run, t: Array) -> Stretch:
    return Stretch(t, t[-1:], t[:0], Known(t[:0], run.u[None][:0]), None)
