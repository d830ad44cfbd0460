"""Multilevel FAS cycles. A level's points are the C-points of the level above."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .._methods.batch import step_all
from .._methods.walk import Walk
from .level import Level

Propagator = Callable[[Array], Array]  # from the starts of intervals to their ends
_VISITS = {"V": "V", "W": "WW", "F": "FV"}  # the cycles that each kind runs on the next level


@dataclass(frozen=True)
class Cycle:
    """The kind of cycle and its relaxation."""

    kind: str = "V"
    relax: str = "FCF"
    weight: float = 1.0


class Hierarchy:
    """Levels from fine to coarse. The last is solved sequentially; all its points are C-points.

    On a coarse level the equations are u[i + 1] = step(u[i]) + g[i], where the FAS term g makes
    its solution that of the level above, once the iterate is. Newton's method may leave an error
    of `floor` tolerances in each coarse step.
    """

    def __init__(
        self, levels: Sequence[Level], initial: Array, cycle: Cycle, floor: float = 0.0
    ) -> None:
        self.levels = levels
        self.initial = initial
        self._cycle = cycle
        self._floor = floor
        self.fine = levels[0]

    def loosened(self, floor: float) -> "Hierarchy":
        """Return the same levels with another floor."""
        return Hierarchy(self.levels, self.initial, self._cycle, floor)

    def starts(self, u: Array) -> Array:
        """Return the states at the starts of this rank's intervals."""
        return self.fine.starts(u, self.initial)

    def relax(self, u: Array, ends: Array) -> Array:
        """C-relaxation, given the F-relaxation that reached `ends`."""
        weight = self._cycle.weight
        return ends if weight == 1 else u + weight * (ends - u)

    def cycle(
        self, u: Array, propagate: Propagator, ends: Array | None = None, depth: int = 0,
        kind: str | None = None,
    ) -> tuple[Array, Array, Array]:  # fmt: skip
        """Run one cycle. `ends` is the result of the first F-relaxation, if that is known.

        Returns the new iterate, and the relaxed iterate with the ends that it propagates to.
        """
        starts = self.levels[depth].starts(u, self.initial)
        ends = propagate(starts) if ends is None else ends
        if self._cycle.relax == "FCF":
            u = self.relax(u, ends)
            starts = self.levels[depth].starts(u, self.initial)
            ends = propagate(starts)
        return self.correct(u, starts, ends, depth, kind), u, ends

    def correct(
        self, u: Array, starts: Array, ends: Array, depth: int = 0, kind: str | None = None
    ) -> Array:
        """Return the iterate after a coarse-grid correction."""
        level, coarse = self.levels[depth : depth + 2]
        t = level.t[level.own_c]
        g = ends - step_all(coarse.stepper, t[:-1], t[1:], starts, self._floor)
        corrected = self._solve(depth + 1, u, g, kind or self._cycle.kind)
        # Where the coarse level breaks down, relaxation still moves information forward.
        return np.where(level.norm.finite(corrected)[:, None], corrected, ends)

    def coarse_guess(self, depth: int = 1) -> Array:
        """Step through the coarsest level, and fill in the points of those above it."""
        level = self.levels[depth]
        if level is self.levels[-1]:
            return self._forward(level, None)
        return self._fill(depth, self.coarse_guess(depth + 1), None)

    def _solve(self, depth: int, v: Array, g: Array, kind: str) -> Array:
        """Improve v, which holds all points of a level, shared out as the level above is."""
        level = self.levels[depth]
        above = self.levels[depth - 1]
        if level is self.levels[-1]:
            return self._forward(level, g)
        by_steps = level.c[level.bounds]
        v, g = (level.layout.redistribute(rows, above.bounds, by_steps) for rows in (v, g))
        u = v[level.own_c[1:] - level.own_c[0] - 1]

        def propagate(starts: Array) -> Array:
            return level.sweep(starts, g, floor=self._floor).ends

        for visit in _VISITS[kind]:
            u = self.cycle(u, propagate, None, depth, visit)[0]
        return self._fill(depth, u, g)

    def _fill(self, depth: int, u: Array, g: Array | None) -> Array:
        """F-relax a level, and hand all its points to the level above."""
        level = self.levels[depth]
        above = self.levels[depth - 1]
        c = level.own_c
        v = np.empty((c[-1] - c[0], u.shape[1]))
        starts = level.starts(u, self.initial)
        v[:-1] = level.sweep(starts, g, np.arange(c[0], c[-1]), False, self._floor).kept.u[1:]
        v[c[1:] - c[0] - 1] = u
        return level.layout.redistribute(v, level.c[level.bounds], above.bounds)

    def _forward(self, level: Level, g: Array | None) -> Array:
        """Solve a level by stepping through it, each rank in its turn."""
        t = level.t[level.own_c]
        v = np.full((len(t) - 1, len(self.initial)), np.nan)
        if len(v):
            start = level.take_over(self.initial)[None]
            steps = len(v) if level.norm.finite(start)[0] else 0
            for i, _ in enumerate(
                walk := Walk(level.stepper, t, 0, steps, start, floor=self._floor)
            ):
                walk.move_to(walk.u if g is None else walk.u + g[i])
                v[i] = walk.u
            level.pass_on(v[-1])
        return v
