"""Converge a guided window with one fine sweep, and a linear correction of its states.

The sweep from the iterate U leaves a residual r[i] at each C-point. The distance E from sequential
stepping then obeys E[i + 1] = G' E[i] + r[i] to first order, with G' the derivative of the
guide's step. That is parareal's correction, and it is added to the sweep's states themselves.
"""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Sizes, States, Times
from ..._methods.batch import forced_step, step_all
from ..._methods.known import Known
from ..._mgrit.level import Level
from ..._policy import tuning
from ..._policy.grids import lagrange
from ..._policy.verdicts import error_after_correction, leading, round_off
from ..._run.record import Record
from ..._run.snapshot import Iterate
from ..tools import Tools, count_cycle
from .levels import stable_steps
from .sweeps import Trial, fine_sweep, settle_intervals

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


def solve_guided(tools: Tools, record: Record, iterate: Iterate) -> bool:
    """Settle as much of the window as converges, and tell if that was all of it."""
    guide, layout = tools.steppers.guide(iterate.stiff), tools.layout
    assert guide is not None and iterate.guide is not None
    fine = tools.level(iterate.t, iterate.c)
    coarse = tools.level(iterate.guide, iterate.guide.searchsorted(fine.t[fine.c]), guide)
    stable = stable_steps(tools, fine, iterate.u)
    scale = float(layout.largest([tools.norm(iterate.u, iterate.u).max(initial=1.0)])[0])
    for _ in range(tuning.GUIDED_ATTEMPTS):
        tools.pauses.offer(iterate)
        starts = fine.starts(iterate.u, record.front.u)
        trial = fine_sweep(tools, record, fine, iterate, starts, stable)
        fine, residuals = trial.level, trial.ends - iterate.u
        correction = _propagate(tools, coarse, starts, residuals, scale)
        worst = layout.largest([tools.norm(residuals, trial.ends).max(initial=0.0)])[0]
        count_cycle(tools, record, worst, len(fine.t) - 1)
        u = iterate.u + correction.at_ends
        noise = np.minimum(round_off(scale, fine.c[1:]), tools.allowance.algebraic)
        count = leading(
            trial.fits & (correction.left <= np.maximum(tools.target(fine.t[-1]), noise))
        )
        if count == fine.intervals or not correction.size[-1] <= _correctable(scale):
            break
        iterate = iterate._replace(t=fine.t, c=fine.c, u=u, swept=None)
    if count < fine.intervals:
        count = leading(
            trial.fits & (correction.left <= np.maximum(tools.target(record.front.t), noise))
        )
    known = trial.known.where(trial.known.t < fine.t[fine.c[count]])
    following = fine.t[fine.t.searchsorted(known.t, side="right")]
    needed = record.output.needs(known.t, following) | bool(record.events)  # and not just sketched
    known.u[needed] += _correction_at(tools, coarse, correction, known.t[needed])
    settle_intervals(tools, record, Trial(fine, u, trial.errors, known), count)
    return count == fine.intervals


def _correctable(scale: float) -> float:
    return max(tuning.CORRECTABLE * scale, tuning.LEAST_MAGNIFIED)


def _propagate(
    tools: Tools, coarse: Level, starts: States, residuals: States, scale: float
) -> _Correction:
    """Carry E through the window, each rank in its turn. `scale` is the size of the solution."""
    norm, t, ends = tools.norm, coarse.own_t, coarse.own_c[1:] - coarse.own_c[0]
    # No hint passes a term g, so these steps are just those that the loop below disturbs.
    g, points = np.zeros((len(t) - 1, starts.shape[1])), np.arange(*coarse.own_c[[0, -1]])
    reached, errors, base = coarse.sweep(starts, g, keep=points)
    after = np.vstack([base.u[1:], reached[-1:]])
    after[ends - 1] = reached
    magnified, gains, at_ends = base.u.copy(), np.ones(len(t) - 1), np.empty_like(residuals)
    sizes, misfits = np.zeros((2, len(t) - 1))
    wanted = max(tuning.MAGNIFIED_SHARE * scale, tuning.LEAST_MAGNIFIED)
    wanted = wanted if coarse.stepper.stability == np.inf else tuning.MAGNIFIED_EXPLICIT * scale
    e = coarse.take_over(np.zeros(starts.shape[1]))[None] if len(ends) else starts
    for j, interval in enumerate(ends.searchsorted(np.arange(len(t) - 1), side="right")):
        sizes[j] = norm(e, base.u[j : j + 1]).item()
        if not sizes[j] <= _correctable(scale):
            e, misfits[j] = np.full_like(e, np.nan), np.inf
        elif sizes[j]:
            gains[j] = max(wanted / sizes[j], 1.0)
            magnified[j] += gains[j] * e[0]
            step = forced_step(coarse.stepper, t[j : j + 1], t[j + 1 : j + 2], magnified[j : j + 1])
            e, moved = (step.u - after[j]) / gains[j], gains[j] * sizes[j]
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
    left, size = error_after_correction(sizes, misfits)[last], np.maximum.accumulate(sizes)[last]
    left[~tools.layout.join(norm.finite(at_ends))] = np.inf
    return _Correction(base, magnified, gains, at_ends, left, size)


def _correction_at(tools: Tools, coarse: Level, correction: _Correction, times: Times) -> States:
    """Return E at some of this rank's times: by side steps, or between a few if there are many."""
    base, guide, t = correction.base, coarse.stepper, coarse.own_t

    def by_side_steps(j: Array, at: Times) -> States:
        moved, plain = (
            step_all(guide, tools.norm, t[j], at, u[j]) for u in (correction.magnified, base.u)
        )
        return (moved - plain) / correction.gains[j, None]

    steps = t.searchsorted(times, side="right") - 1
    used, place = np.unique(steps, return_inverse=True)
    if len(times) <= len(_NODES) * len(used):
        return by_side_steps(steps, times)
    nodes = t[used, None] + _NODES * np.diff(t)[used, None]
    values = by_side_steps(used.repeat(len(_NODES)), nodes.ravel()).reshape(*nodes.shape, -1)
    weights = lagrange(_NODES, (times - t[steps]) / np.diff(t)[steps])
    return sum(weights[:, [i]] * values[place, i] for i in range(len(_NODES)))  # type: ignore[return-value]
