"""The distance E of an iterate from sequential stepping, to first order.

It obeys E[j + 1] = G' E[j] + r[j], where r has the residuals of a fine sweep, and G' is the
derivative of the guide's step. That is a chain from rank to rank. So where there are Jacobians,
the chain is run with a linearised step L in place of G', which calls no function. All ranks then
apply G' side by side, and a second chain carries what L has got wrong.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Indices, Sizes, States, Times
from ..._methods.batch import forced_step, step_all
from ..._methods.radau.linearised import Linearised
from ..._mgrit.level import Level
from ..._parallel.partition import batches
from ..._policy import tuning
from ..._policy.verdicts import error_after_correction, error_after_iteration
from ..._systems.system import Linearisation
from ..tools import Tools

# (this rank's steps, a time within each, E at their starts) -> E at those times
Propagator = Callable[[Indices, Times, States], States]


class Correction(NamedTuple):
    """Only `left` and `size` cover all ranks."""

    e: States  # at this rank's points of the guide's grid, with the residuals there
    propagator: Propagator
    left: Sizes  # an estimate of the algebraic error after the correction, up to each C-point
    size: Sizes  # of E, likewise


def correctable(scale: float) -> float:
    """Return the largest E that is worth carrying, on a solution of this size."""
    return max(tuning.CORRECTABLE * scale, tuning.LEAST_MAGNIFIED)


def correction_of(
    tools: Tools, coarse: Level, starts: States, residuals: States, scale: float,
    linearised: Linearised | None,
) -> Correction:  # fmt: skip
    """Carry the residuals of the intervals, which began at `starts`, through the window."""
    guide = _Derivative(coarse, starts, scale)
    sources = np.zeros_like(guide.base)
    sources[coarse.own_c[1:] - coarse.own_c[0] - 1] = residuals
    if linearised is not None:
        goal = tools.target(coarse.t[-1]) * tuning.LINEARISED_SHARE
        allowed = tools.allowance.algebraic * (1 - tuning.LINEARISED_SHARE)
        if found := _by_linearised_steps(guide, sources, linearised, goal, allowed):
            return found
    return guide.judged(_chain(coarse, guide.step, sources), guide.side_steps, 0.0)


def _chain(coarse: Level, propagator: Propagator, sources: States) -> States:
    """Return E at this rank's points, each rank in its turn."""
    e = np.zeros((len(sources) + 1, sources.shape[1]))
    if len(sources):
        e[0] = coarse.take_over(e[0])
        for j, source in enumerate(sources):
            e[j + 1] = propagator(np.array([j]), coarse.own_t[[j + 1]], e[[j]])[0] + source
        coarse.pass_on(e[-1])
    return e


def _by_linearised_steps(
    guide: "_Derivative", sources: States, linearised: Linearised, goal: float, allowed: float
) -> Correction | None:
    """Iterate until what L leaves is within the goal, unless it is too poor for that."""
    coarse, t = guide.level, guide.level.own_t
    rates = (guide.after - guide.base) / np.diff(t)[:, None]
    own = np.arange(len(sources))

    def halfway(steps: Indices, times: Times) -> list[Linearisation]:
        half = (times - t[steps]) / 2
        states = guide.base[steps] + half[:, None] * rates[steps]
        return linearised.jacobians(t[steps] + half, np.nan_to_num(states), rates[steps])

    def through(jacobians: list[Linearisation], h: Array, e: States) -> States:
        each = zip(jacobians, h.tolist(), e, strict=True)
        return np.reshape(
            [linearised.step(*step) if step[1] else step[2] for step in each], e.shape
        )

    whole = halfway(own, t[1:])

    def propagator(steps: Indices, ends: Times, e: States) -> States:
        return through([whole[j] for j in steps], ends - t[steps], e)

    def side_steps(steps: Indices, times: Times, e: States) -> States:
        return through(halfway(steps, times), times - t[steps], e)

    def sizes(v: States) -> Sizes:
        return np.maximum.accumulate(coarse.layout.join(coarse.norm(v[1:], guide.after)))

    e = _chain(coarse, propagator, sources)
    changes = [sizes(e)]
    is_close = None  # whether L errs so little in any one step that it can reach the output
    for _ in range(tuning.MOST_LINEARISED):
        defects = guide.step(own, t[1:], e[:-1]) + sources - e[1:]
        if is_close is None:
            is_close = bool((coarse.norm(defects, guide.after) <= allowed).all())
        change = _chain(coarse, propagator, defects)
        e = e + change
        changes.append(sizes(change))
        rate, left = error_after_iteration(*changes[-2:])
        if left[-1] <= goal:
            return guide.judged(e, side_steps if is_close else guide.side_steps, left)
        if not rate < tuning.POOR_LINEARISED:
            break
    return None


class _Derivative:
    """G' on this rank's steps, by differences of the guide's steps over a magnified E."""

    def __init__(self, level: Level, starts: States, scale: float) -> None:
        self.level = level
        self._scale = scale
        steps = len(level.own_t) - 1
        # No hint passes a term g, so these steps are just those that `step` disturbs.
        g = np.zeros((steps, starts.shape[1]))
        points = np.arange(*level.own_c[[0, -1]])
        reached, self._errors, (_, self.base) = level.sweep(starts, g, keep=points)
        self.after = np.vstack([self.base[1:], reached[-1:]])
        self.after[level.own_c[1:] - level.own_c[0] - 1] = reached
        self._misfits = np.zeros(steps)  # the share of E that each step has carried wrongly
        self._magnified = max(tuning.MAGNIFIED_SHARE * scale, tuning.LEAST_MAGNIFIED)
        if level.stepper.stability < np.inf:
            self._magnified = tuning.MAGNIFIED_EXPLICIT * scale

    def step(self, steps: Indices, ends: Times, e: States) -> States:
        """A `Propagator` to the ends of the steps. An E that is too large becomes NaN."""
        stepper, t = self.level.stepper, self.level.own_t
        sizes, gains = self._gains(steps, e)
        usable = sizes <= correctable(self._scale)
        carried = np.where(usable[:, None], e, np.nan)
        self._misfits[steps] = np.where(usable, 0.0, 1.0)
        rows = np.flatnonzero(usable & (sizes > 0))
        for part in batches(len(rows), stepper.width):
            b, j = rows[part], steps[rows[part]]
            step = forced_step(stepper, t[j], ends[b], self.base[j] + gains[b, None] * e[b])
            carried[b] = (step.u - self.after[j]) / gains[b, None]
            moved = gains[b] * sizes[b]
            # What the guide cannot resolve of E shows in its estimate.
            unresolved = abs(step.error - self._errors[j]) / moved
            self._misfits[j] = np.fmin(unresolved + tuning.CURVATURE * moved / self._scale, 1.0)
        return carried

    def side_steps(self, steps: Indices, times: Times, e: States) -> States:
        """A `Propagator` to any times."""
        gains = self._gains(steps, e)[1][:, None]
        starts = self.base[steps] + gains * e, self.base[steps]
        moved, plain = (
            step_all(self.level.stepper, self.level.own_t[steps], times, u) for u in starts
        )
        return (moved - plain) / gains

    def judged(self, e: States, propagator: Propagator, unsolved: Sizes | float) -> Correction:
        """Return the correction E, in which an iteration has left so much. Collective."""
        level, norm = self.level, self.level.norm
        mine = np.column_stack([norm(e[:-1], self.base), self._misfits, norm.finite(e[1:])])
        sizes, misfits, finite = level.layout.join(mine).T
        left = np.where(finite, error_after_correction(sizes, misfits) + unsolved, np.inf)
        last = level.c[1:] - 1
        return Correction(e, propagator, left[last], np.maximum.accumulate(sizes)[last])

    def _gains(self, steps: Indices, e: States) -> tuple[Sizes, Array]:
        sizes = self.level.norm(e, self.base[steps])
        return sizes, np.maximum(self._magnified / np.where(sizes > 0, sizes, np.inf), 1.0)
