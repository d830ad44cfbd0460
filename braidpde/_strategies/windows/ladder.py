"""Converge on cheap sweeps, which stand in for the fine one."""

import numpy as np

from ..._base.types import Array, States
from ..._mgrit.hierarchy import Hierarchy
from ..._mgrit.level import Level
from ..._policy import tuning
from ..._policy.grids import thin
from ..._policy.regridding import extrapolation, rungs_for
from ..tools import Tools


class Ladder:
    """Sweeps with k steps an interval, and cycles on them that aim at the fine solution.

    Nothing here waits for all ranks, so one rank's next sweep overlaps the coarse solve of the
    ranks after it. A `goal` is the error that Newton's method may leave in a whole sweep.
    """

    def __init__(self, tools: Tools, hierarchy: Hierarchy, stable: Array) -> None:
        self._tools = tools
        self._hierarchy = hierarchy
        self._stable = stable
        self._fine = fine = hierarchy.fine
        steps = (len(fine.t) - 1) / fine.intervals
        self._base = tuning.BASE_STEPS // (
            1 if steps >= tuning.RUNG_SHARE * tuning.BASE_STEPS else 2
        )
        self.worthwhile = steps >= tuning.RUNG_SHARE * self._base
        self.rungs = rungs_for(steps, fine.stepper.order)
        self.residuals: list[float] = []  # on this rank, of the cycles that nobody has counted yet
        self._defects: dict[int, States] = {}  # what k steps an interval add to the cheapest sweep
        self._levels: dict[int, Level] = {}

    def climb(self, u: States, k: int, cycles: int, goal: float) -> States:
        """Cycle towards the fine solution as sweeps of k, k/2 and the fewest steps predict it.

        A defect hardly depends on the iterate, so that for k/2 is kept from the rung below.
        """
        starts = self._hierarchy.starts(u)
        counts = sorted({self._base, k // 2, k})
        cheap = self._sweep(self._base, starts, goal)
        kept = self._defects
        self._defects = {
            n: kept[n] if n in kept else _defect(self._sweep(n, starts, goal), cheap)
            for n in counts[1:]
        }
        weights = extrapolation(counts, np.diff(self._fine.own_c), self._fine.stepper.order)
        terms = zip(weights[1:], self._defects.values(), strict=True)
        return self._cycles(u, cheap + sum(w[:, None] * v for w, v in terms), cheap, cycles, goal)

    def follow(self, u: States, starts: States, ends: States, cycles: int, goal: float) -> States:
        """Cycle towards the fine solution, given one true fine sweep from `starts`."""
        return self._cycles(u, ends, self._sweep(self._base, starts, goal), cycles, goal)

    def _cycles(self, u: States, ends: States, cheap: States, cycles: int, goal: float) -> States:
        """Cycle on the cheapest sweep, plus its defect."""
        defect = _defect(ends, cheap)
        hierarchy = self._hierarchy.loosened(goal / self._fine.intervals)

        def propagate(starts: States) -> States:
            return self._sweep(self._base, starts, goal) + defect

        for cycle in range(cycles):
            u, relaxed, reached = hierarchy.cycle(u, propagate, None if cycle else ends)
            self.residuals.append(self._tools.norm(reached - relaxed, reached).max(initial=0.0))
        return u

    def _sweep(self, k: int, starts: States, goal: float) -> States:
        if k not in self._levels:
            fine, steppers = self._fine, self._tools.steppers
            t = thin(fine.t, fine.c, k)
            c = k * np.arange(len(fine.c))
            stable = (np.diff(t) <= np.repeat(self._stable, k) / tuning.SAFELY_STABLE).all()
            # Extrapolation needs one method on all rungs, so the cheapest decides.
            base = self._levels.get(self._base)
            own = steppers.coarse if stable else steppers.twin
            self._levels[k] = self._tools.level(t, c, base.stepper if base else own)
        return self._levels[k].sweep(starts, floor=goal / (k * self._fine.intervals)).ends


def _defect(ends: States, cheap: States) -> States:
    return np.nan_to_num(ends - cheap, nan=0.0, posinf=0.0, neginf=0.0)
