"""Parareal's correction as the coarse part of a window, with the guide as its coarse propagator.

A sweep leaves a residual at each C-point, from which `correction` finds the distance from
sequential stepping (Lions, Maday and Turinici 2001). That is added to the sweep's own states,
so one fine sweep is usually enough.
"""

import numpy as np

from ..._base.polynomials import lagrange
from ..._base.types import Array, Mask, Sizes, States, Times
from ..._policy import tuning
from ..._policy.verdicts import round_off
from ..._run.record import Record
from ..._run.snapshot import Iterate
from ..tools import Tools
from .correction import correctable, correction_of
from .levels import stable_steps
from .sweeps import Trial, fine_sweep

# Chebyshev's points in a step of the guide, through which a polynomial follows the correction.
_NODES = (1 - np.cos(np.pi * np.arange(5) / 4.5)) / 2


class Parareal:
    """Meets the protocol `CoarsePart`, for an iterate that a guide has made."""

    def __init__(self, tools: Tools, record: Record, iterate: Iterate) -> None:
        self._tools = tools
        self._record = record
        guide = tools.steppers.guide(iterate.stiff, "radau7")  # a correction needs few digits
        assert guide is not None and iterate.guide is not None
        fine = tools.level(iterate.t, iterate.c)
        self._coarse = tools.level(iterate.guide, iterate.guide.searchsorted(fine.t[fine.c]), guide)
        self._stable = stable_steps(tools, fine, iterate.u)
        self._scale = self._largest(tools.norm(iterate.u, iterate.u), 1.0)  # of the solution
        self._sweeps = 0

    def guess(self, iterate: Iterate) -> Iterate:
        return iterate

    def sweep(self, iterate: Iterate) -> Trial:
        starts, trial = fine_sweep(self._tools, self._record, iterate, self._stable)
        residuals = trial.ends - iterate.u
        coarse = self._coarse
        linearised = self._tools.steppers.linearised(coarse.stepper)
        found = correction_of(self._tools, coarse, starts, residuals, self._scale, linearised)
        self._correction = found
        u = iterate.u + found.e[coarse.own_c[1:] - coarse.own_c[0]]
        self._iterate = iterate._replace(t=trial.level.t, c=trial.level.c, u=u, swept=None)
        self.residual = self._largest(self._tools.norm(residuals, trial.ends), 0.0)
        self.error = self._correction.left[-1]
        self._sweeps += 1
        return trial

    def converged(self, target: float) -> Mask:
        noise = round_off(self._scale, self._iterate.c[1:])
        attainable = np.maximum(target, np.minimum(noise, self._tools.allowance.algebraic))
        return self._correction.left <= attainable

    def next_iterate(self) -> Iterate | None:
        near = self._correction.size[-1] <= correctable(self._scale)
        return self._iterate if near and self._sweeps < tuning.GUIDED_ATTEMPTS else None

    def result(self, trial: Trial, count: int) -> Trial:
        t, record = trial.level.t, self._record
        known = trial.known.where(trial.known.t < t[trial.level.c[count]])
        following = t[t.searchsorted(known.t, side="right")]
        needed = record.output.needs(known.t, following) | bool(record.events)  # not just sketched
        known.u[needed] += self._correction_at(known.t[needed])
        return trial._replace(ends=self._iterate.u, known=known)

    def _largest(self, sizes: Sizes, least: float) -> float:
        return float(self._tools.layout.largest([sizes.max(initial=least)])[0])

    def _correction_at(self, times: Times) -> States:
        """Return E at some of this rank's times: by side steps, or between a few of them."""
        t, (e, propagator, *_) = self._coarse.own_t, self._correction
        steps = t.searchsorted(times, side="right") - 1
        used, place = np.unique(steps, return_inverse=True)
        if len(times) <= len(_NODES) * len(used):
            return propagator(steps, times, e[steps])
        nodes = t[used, None] + _NODES * np.diff(t)[used, None]
        each = used.repeat(len(_NODES))
        values: Array = propagator(each, nodes.ravel(), e[each]).reshape(*nodes.shape, -1)
        weights = lagrange(_NODES, (times - t[steps]) / np.diff(t)[steps])
        return sum(weights[:, [i]] * values[place, i] for i in range(len(_NODES)))  # type: ignore[return-value]
