"""Parareal's correction as the coarse part of a window, with the guide as its coarse propagator.

The sweep from the iterate U leaves a residual r[i] at each C-point. The distance E from sequential
stepping then obeys E[i + 1] = G' E[i] + r[i] to first order, with G' the derivative of the
guide's step. That is parareal's correction (Lions, Maday and Turinici 2001). It is added to the
sweep's states themselves, so one fine sweep is usually enough.
"""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Mask, Sizes, States, Times
from ..._methods.batch import forced_step, step_all
from ..._methods.known import Known
from ..._mgrit.level import Level
from ..._policy import tuning
from ..._policy.grids import lagrange
from ..._policy.verdicts import error_after_correction, round_off
from ..._run.record import Record
from ..._run.snapshot import Iterate
from ..tools import Tools
from .levels import stable_steps
from .sweeps import Trial

# Chebyshev's points in a step of the guide, through which a polynomial follows the correction.
_NODES = (1 - np.cos(np.pi * np.arange(5) / 4.5)) / 2


class _Correction(NamedTuple):
    """E along this rank's steps of the guide. Only `left` and `size` cover all ranks."""

    base: Known  # the guide's own states, from the iterate
    magnified: States  # the base plus `gains` times E
    gains: Array
    at_ends: States  # E at the end of each interval, with the residual there
    left: Sizes  # an estimate of the algebraic error after the correction, up to each C-point
    size: Sizes  # of E, likewise


class Parareal:
    """Meets the protocol `CoarsePart`, for an iterate that a guide has made."""

    def __init__(self, tools: Tools, record: Record, iterate: Iterate) -> None:
        self._tools = tools
        self._record = record
        guide = tools.steppers.guide(iterate.stiff)
        assert guide is not None and iterate.guide is not None
        fine = tools.level(iterate.t, iterate.c)
        self._coarse = tools.level(iterate.guide, iterate.guide.searchsorted(fine.t[fine.c]), guide)
        self.stable = stable_steps(tools, fine, iterate.u)
        self._scale = self._largest(tools.norm(iterate.u, iterate.u), 1.0)  # of the solution
        self._sweeps = 0

    def guess(self, iterate: Iterate) -> Iterate:
        return iterate

    def correct(self, iterate: Iterate, starts: States, trial: Trial) -> None:
        residuals = trial.ends - iterate.u
        self._correction = _propagate(self._tools, self._coarse, starts, residuals, self._scale)
        u = iterate.u + self._correction.at_ends
        self._iterate = iterate._replace(t=trial.level.t, c=trial.level.c, u=u, swept=None)
        self.residual = self._largest(self._tools.norm(residuals, trial.ends), 0.0)
        self.error = self._correction.left[-1]
        self._sweeps += 1

    def converged(self, target: float) -> Mask:
        noise = round_off(self._scale, self._iterate.c[1:])
        attainable = np.maximum(target, np.minimum(noise, self._tools.allowance.algebraic))
        return self._correction.left <= attainable

    def next_iterate(self) -> Iterate | None:
        near = self._correction.size[-1] <= _correctable(self._scale)
        return self._iterate if near and self._sweeps < tuning.GUIDED_ATTEMPTS else None

    def result(self, trial: Trial, count: int) -> Trial:
        t, record = trial.level.t, self._record
        known = trial.known.where(trial.known.t < t[trial.level.c[count]])
        following = t[t.searchsorted(known.t, side="right")]
        needed = record.output.needs(known.t, following) | bool(record.events)  # not just sketched
        known.u[needed] += _correction_at(
            self._tools, self._coarse, self._correction, known.t[needed]
        )
        return trial._replace(ends=self._iterate.u, known=known)

    def _largest(self, sizes: Sizes, least: float) -> float:
        return float(self._tools.layout.largest([sizes.max(initial=least)])[0])


def _correctable(scale: float) -> float:
    return max(tuning.CORRECTABLE * scale, tuning.LEAST_MAGNIFIED)


def _propagate(
    tools: Tools, coarse: Level, starts: States, residuals: States, scale: float
) -> _Correction:
    """Carry E through the window, each rank in its turn. `scale` is the size of the solution."""
    norm = tools.norm
    t = coarse.own_t
    ends = coarse.own_c[1:] - coarse.own_c[0]
    # No hint passes a term g, so these steps are just those that the loop below disturbs.
    g = np.zeros((len(t) - 1, starts.shape[1]))
    points = np.arange(*coarse.own_c[[0, -1]])
    reached, errors, base = coarse.sweep(starts, g, keep=points)
    after = np.vstack([base.u[1:], reached[-1:]])
    after[ends - 1] = reached
    magnified = base.u.copy()
    gains = np.ones(len(t) - 1)
    at_ends = np.empty_like(residuals)
    sizes, misfits = np.zeros((2, len(t) - 1))
    wanted = max(tuning.MAGNIFIED_SHARE * scale, tuning.LEAST_MAGNIFIED)
    wanted = wanted if coarse.stepper.stability == np.inf else tuning.MAGNIFIED_EXPLICIT * scale
    e = coarse.take_over(np.zeros(starts.shape[1]))[None] if len(ends) else starts
    for j, interval in enumerate(ends.searchsorted(np.arange(len(t) - 1), side="right")):
        sizes[j] = norm(e, base.u[j : j + 1]).item()
        if not sizes[j] <= _correctable(scale):
            e = np.full_like(e, np.nan)
            misfits[j] = np.inf
        elif sizes[j]:
            gains[j] = max(wanted / sizes[j], 1.0)
            magnified[j] += gains[j] * e[0]
            step = forced_step(coarse.stepper, t[j : j + 1], t[j + 1 : j + 2], magnified[j : j + 1])
            e = (step.u - after[j]) / gains[j]
            moved = gains[j] * sizes[j]
            # What the guide cannot resolve of E shows in its estimate.
            misfits[j] = (
                abs(step.error.item() - errors[j]) / moved + tuning.CURVATURE * moved / scale
            )
        if j + 1 == ends[interval]:
            at_ends[interval] = e = e + residuals[interval]
    if len(ends):
        coarse.pass_on(e[0])
    sizes, misfits = tools.layout.join(np.column_stack([sizes, np.fmin(misfits, 1.0)])).T
    last = coarse.c[1:] - 1
    left = error_after_correction(sizes, misfits)[last]
    size = np.maximum.accumulate(sizes)[last]
    left[~tools.layout.join(norm.finite(at_ends))] = np.inf
    return _Correction(base, magnified, gains, at_ends, left, size)


def _correction_at(tools: Tools, coarse: Level, correction: _Correction, times: Times) -> States:
    """Return E at some of this rank's times: by side steps, or between a few if there are many."""
    base, guide, t = correction.base, coarse.stepper, coarse.own_t

    def by_side_steps(j: Array, at: Times) -> States:
        moved, plain = (step_all(guide, t[j], at, u[j]) for u in (correction.magnified, base.u))
        return (moved - plain) / correction.gains[j, None]

    steps = t.searchsorted(times, side="right") - 1
    used, place = np.unique(steps, return_inverse=True)
    if len(times) <= len(_NODES) * len(used):
        return by_side_steps(steps, times)
    nodes = t[used, None] + _NODES * np.diff(t)[used, None]
    values = by_side_steps(used.repeat(len(_NODES)), nodes.ravel()).reshape(*nodes.shape, -1)
    weights = lagrange(_NODES, (times - t[steps]) / np.diff(t)[steps])
    return sum(weights[:, [i]] * values[place, i] for i in range(len(_NODES)))  # type: ignore[return-value]
