"""Converge on cheap sweeps, which stand in for the fine one."""

from collections.abc import Sequence

import numpy as np

from .._base.types import Array
from .._mgrit.hierarchy import Hierarchy
from .._mgrit.level import Level
from .._policy.grids import thin
from .run import Run

_BASE = 4  # steps an interval in the cheapest sweep


class Ladder:
    """Sweeps with k steps an interval, and cycles on them that aim at the fine solution.

    Nothing here waits for all ranks, so one rank's next sweep overlaps the coarse solve of the
    ranks after it.
    """

    def __init__(self, run: Run, hierarchy: Hierarchy, stable: Array) -> None:
        self._run, self._hierarchy, self._stable = run, hierarchy, stable
        self._fine = fine = hierarchy.fine
        steps = (len(fine.t) - 1) / fine.intervals
        self._base = _BASE if steps >= 3 * _BASE else 2
        self.worthwhile = steps >= 3 * self._base
        # Extrapolating from k steps to m leaves an error of about m^p / k^(p + 1) tolerances.
        p = fine.stepper.order
        top = int(min(1.25 * steps ** (p / (p + 1)), steps / 3))
        self.rungs = [top // 2**j for j in range(20, -1, -1) if top // 2**j >= 2 * _BASE]
        self._defects: dict[int, Array] = {}  # what k steps an interval add to the cheapest sweep
        self._levels: dict[int, Level] = {}
        self._residuals: list[float] = []
        self.goal = 0.0  # the error that Newton's method may leave in a whole sweep

    def climb(self, u: Array, k: int, cycles: int) -> Array:
        """Cycle towards the fine solution as sweeps of k, k/2 and the fewest steps predict it.

        A defect hardly depends on the iterate, so that for k/2 is kept from the rung below.
        """
        starts, counts = self._hierarchy.starts(u), sorted({self._base, k // 2, k})
        cheap, kept = self._sweep(self._base, starts), self._defects
        self._defects = {
            count: kept[count] if count in kept else _defect(self._sweep(count, starts), cheap)
            for count in counts[1:]
        }
        weights = extrapolation(counts, np.diff(self._fine.own_c), self._fine.stepper.order)
        terms = zip(weights[1:], self._defects.values(), strict=True)
        return self._cycles(u, cheap + sum(w[:, None] * v for w, v in terms), cheap, cycles)

    def follow(self, u: Array, starts: Array, ends: Array, cycles: int) -> Array:
        """Cycle towards the fine solution, given one true fine sweep from `starts`."""
        return self._cycles(u, ends, self._sweep(self._base, starts), cycles)

    def report(self) -> None:
        """Enter the cycles so far in the accounts."""
        for residual in np.max(self._run.layout.gather(self._residuals), axis=0):
            self._run.count_cycle(residual, len(self._fine.t) - 1)
        self._residuals = []

    def _cycles(self, u: Array, ends: Array, cheap: Array, cycles: int) -> Array:
        """Cycle on the cheapest sweep, plus its defect."""
        run, defect = self._run, _defect(ends, cheap)

        def propagate(starts: Array) -> Array:
            return self._sweep(self._base, starts) + defect

        left = (run.options.max_iter or np.inf) - len(run.tally.residuals) - len(self._residuals)
        for cycle in range(int(min(cycles, left))):
            with run.guessing(self.goal / self._fine.intervals):
                u, relaxed, reached = self._hierarchy.cycle(u, propagate, None if cycle else ends)
            self._residuals.append(run.norm(reached - relaxed, reached).max(initial=0.0))
        return u

    def _sweep(self, k: int, starts: Array) -> Array:
        if k not in self._levels:
            fine, run = self._fine, self._run
            t, c = thin(fine.t, fine.c, k), k * np.arange(len(fine.c))
            stable = (np.diff(t) <= np.repeat(self._stable, k) / 0.8).all()
            # Extrapolation needs one method on all rungs, so the cheapest decides.
            base = self._levels.get(self._base)
            own = run.steppers.coarse if stable else run.steppers.stable
            self._levels[k] = Level(t, c, base.stepper if base else own, run.layout, run.norm)
        with self._run.guessing(self.goal / (k * self._fine.intervals)):
            return self._levels[k].sweep(starts).ends


def _defect(ends: Array, cheap: Array) -> Array:
    return np.nan_to_num(ends - cheap, nan=0.0, posinf=0.0, neginf=0.0)


def extrapolation(counts: Sequence[int], steps: Array, order: int) -> Array:
    """Return weights that take results with `counts` steps to those with `steps`, by Richardson.

    There is a row for each count, and a column for each entry of `steps`.
    """
    powers = np.array([0, *range(order, order + len(counts) - 1)])[:, None]
    target = counts[0] / np.maximum(steps, counts[0])
    return np.linalg.solve((counts[0] / np.array(counts)) ** powers, target**powers)
