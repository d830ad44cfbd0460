"""Solve a window of time in parallel.

Every window goes the same way. A cheap sequential solve gives a guess at the C-points, and lays out
the fine grid. Then all ranks sweep the fine grid from that iterate, a coarse part corrects it and
judges how far it is from sequential stepping, and what has converged is settled.

There are three coarse parts:

==========  =====================  ============================================================
part        guess and grid         correction
==========  =====================  ============================================================
`parareal`  `guide`                one linearised parareal correction, by a method of high order
`cycles`    `presolve`, `survey`   multigrid cycles (MGRIT), mostly on the cheap sweeps of `ladder`
`flight`    `scout`                linear solves between Newton's iterations, in `rounds`
==========  =====================  ============================================================

What is settled has passed a true fine sweep, so a poor coarse part can only cost time.
"""

from typing import Protocol

from ..._base.types import Mask
from ..._policy.verdicts import leading
from ..._run.record import Record
from ..._run.snapshot import Iterate
from ..tools import Tools, count_cycle, cycles_left, require_room
from .sweeps import Trial, give_up, settle_intervals


class CoarsePart(Protocol):
    """What a window asks of its coarse levels. Sizes are in units of the tolerance."""

    residual: float  # the largest that `sweep` has seen last
    error: float  # the algebraic error that it has then estimated

    def guess(self, iterate: Iterate) -> Iterate:
        """Improve the first iterate by whatever is cheaper than a fine sweep."""

    def sweep(self, iterate: Iterate) -> Trial:
        """Take the true steps of the fine grid, and carry their residuals through the window."""

    def converged(self, target: float) -> Mask:
        """Tell up to which C-points the algebraic error is within a target."""

    def next_iterate(self) -> Iterate | None:
        """Return an iterate from which another sweep is worth its cost, if there is one."""

    def result(self, trial: Trial, count: int) -> Trial:
        """Return the first intervals of a sweep as they are to be settled."""


def solve_window(tools: Tools, record: Record, iterate: Iterate, coarse: CoarsePart) -> bool:
    """Settle as much of a window as converges, and tell if that was all of it."""
    tools.layout.begin("cycles")
    iterate = coarse.guess(iterate)
    while True:
        trial = coarse.sweep(iterate)
        fine = trial.level
        if cycles_left(tools, record) > 0:
            count_cycle(tools, record, coarse.residual, len(trial.level.t) - 1)
        count = leading(trial.fits & coarse.converged(tools.target(fine.t[-1])))
        if count == fine.intervals:
            break
        if cycles_left(tools, record) <= 0:
            give_up(tools, record, trial, coarse.error)
        if (following := coarse.next_iterate()) is None:
            # What is settled is then not the last window, and must meet a stricter target.
            count = leading(trial.fits & coarse.converged(tools.target(record.front.t)))
            break
        iterate = following
    tools.layout.begin("output")
    require_room(tools, record, trial.level.c[count])
    settle_intervals(tools, record, coarse.result(trial, count), count)
    return count == fine.intervals
