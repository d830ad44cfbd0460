"""The default strategy: presolve, decide what pays, and go on in windows that converge."""

import numpy as np

from .._base.errors import Stopped
from .presolve import Preview, presolve
from .run import Run
from .segments import segment_plan, solve_segments
from .sequential import STALLED, step_adaptively
from .survey import Start, survey
from .window import Window

_LEAST_REACH, _MOST_REACH = 16, 1024  # presolve steps in a window
_PRESOLVE_BYTES = 2**27


class Nested:
    """Where cycles stall, windows shrink and sequential stretches between them grow."""

    def __init__(self, run: Run) -> None:
        self._run, options = run, run.options
        room = _PRESOLVE_BYTES // (8 * run.layout.space.allreduce(len(run.u), max))
        self._reach = self._most_reach = int(np.clip(room, 2 * _LEAST_REACH, _MOST_REACH))
        self._stretch = 0
        self._probe = options.levels is None and options.cfactor is None

    def solve(self, end: float) -> None:
        run = self._run
        if run.iterate is not None:
            level, u, stage, swept = run.iterate
            Window(run, Start(level, u, level.intervals, 1e3, 0.1)).solve(stage, swept)
        while run.t < end:
            if run.out_of_cycles:
                raise Stopped(f"the cycles ran out at t = {run.t:.6g}: raise --max-iter")
            self._advance(end)

    def _advance(self, end: float) -> None:
        run = self._run
        alone = run.layout.size == 1 and run.steppers.fine.overhead < 0.5
        if alone and not run.options.always_cycle:  # neither ranks nor batches have work to share
            return step_adaptively(run, end, _too_few(1))
        run.say(f"t = {run.t:.6g}: presolve")
        preview, states = presolve(run, end, self._reach, self._probe)
        if preview.failed or len(preview.t) == 1:
            beyond = min(end, run.t + 1.1 * (preview.t[-1] - run.t))
            step_adaptively(run, beyond, "the presolve failed")
            step_adaptively(run, end, "the presolve failed", 64)
        elif preview.memory < np.inf:
            edges, cost = segment_plan(run, preview, end)
            worthwhile = cost < 1 or run.options.always_cycle
            self._probe = worthwhile and solve_segments(run, preview, edges)
        elif (why := _objection(run, preview)) and not run.options.always_cycle:
            # A presolve costs little beside a stretch that is several times as long.
            self._stretch = max(2 * self._stretch, 4 * int(preview.wanted.sum()), 64)
            step_adaptively(run, end, why, self._stretch)
        else:
            start = survey(run, preview, states)
            del states
            converged = start is not None and Window(run, start).solve()
            self._adapt(preview, converged, end)

    def _adapt(self, preview: Preview, converged: bool, end: float) -> None:
        """Fit the next window to how far this one got."""
        run = self._run
        covered = int(preview.t.searchsorted(run.t, side="right")) - 1
        whole = converged and run.t == preview.t[-1]
        reach = 2 * self._reach if whole else 2 * covered
        self._reach = int(np.clip(reach, _LEAST_REACH, self._most_reach))
        if whole or covered >= _LEAST_REACH // 2:
            self._stretch //= 2
        elif not run.out_of_cycles:
            self._stretch = max(2 * self._stretch, 4 * int(preview.wanted.mean()), 16)
            step_adaptively(run, end, STALLED, self._stretch)


def _objection(run: Run, preview: Preview) -> str | None:
    """Say why cycling would be slower than stepping, by a model that counts and never times."""
    stepper, ranks = run.steppers.fine, run.layout.size
    coarse, steps = len(preview.wanted), preview.wanted.sum()
    single = 1 + stepper.overhead
    batched = 1 + stepper.overhead / np.clip(coarse / ranks, 1, stepper.width)
    # A window takes about 1.5 fine sweeps, cheap ones of 40 steps an interval and 8 coarse solves.
    dearer = 5 if preview.stiff else 1  # an implicit twin's steps, than the explicit method's
    sweeps, solves = 1.5 * steps + 40 * coarse * dearer, 8 * coarse * dearer
    if sweeps * batched / min(ranks, steps) + solves * single < steps * single:
        return None
    if steps < 2 * solves:
        return (
            "the job is too short for cycles to pay: "
            "its steps are not much finer than those that a coarse level needs"
        )
    return _too_few(ranks)


def _too_few(ranks: int) -> str:
    return f"the extra work of cycles would not pay on {ranks} time rank{'s' * (ranks > 1)}"
