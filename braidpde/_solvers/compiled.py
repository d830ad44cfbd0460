"""Radau's stage equations for a traced system with a narrow band, solved without Python.

This is the ordinary course of `stages.py` and `newton.py`, by the same kernels and verdicts. It has
none of their cures. Where a safeguard raises a doubt, it says `DOUBTFUL`, and they take the step.
"""

from dataclasses import astuple
from typing import Annotated, NamedTuple

import numpy as np

from .._base.types import Array, Batch, Indices, Times
from .._kernels import collocation, tape
from .._kernels.compiler import (
    BATCH_OUT,
    BATCHES_OUT,
    FLAG,
    INDICES_OUT,
    INT,
    REAL,
    VECTOR_OUT,
    shared_methods,
)
from .._kernels.lanes import raveled
from .._kernels.tape import Program
from .._kernels.verdicts import DIVERGED, DONE, GOING, hidden_errors, judge, suffices
from .._systems.compiled import CompiledSystem
from . import kinks, newton, safeguards
from .accuracy import ALGEBRAIC
from .banded import ComplexBands
from .equations import UNSETTLED
from .renewal import ACCOUNT, Account, usual_iterations
from .shifted import Context, Coupling

SOLVED, FAILED, DOUBTFUL = range(3)
_WATCH = np.dtype([("stale", bool), ("failed", bool), ("unprobed", int), ("h", float)], align=True)
# Of a Jacobian, in iterations. It takes a pass for each colour, where an iteration takes one for
# each stage and a solve.
_PRICE_A_COLOUR = 0.6
_close_step = Account.close_step
_is_worn = Account.is_worn
_reopen = Account.reopen


@shared_methods
class CompiledJacobian(NamedTuple):
    """J on its pattern, and what probes for kinks have seen of it."""

    derivative: Program
    is_constant: Annotated[bool, FLAG]
    colours: Annotated[Indices, INDICES_OUT]
    palette: Annotated[int, INT]  # the number of colours
    starts: Annotated[Indices, INDICES_OUT]
    columns: Annotated[Indices, INDICES_OUT]
    entries: Annotated[Array, BATCH_OUT]
    # For each row: the sum of its sizes; the largest that has proved smooth; how far the last
    # probe has moved its unknown; and a factor near 1 that makes all moves differ.
    rows: Annotated[Array, BATCH_OUT]
    probe: Annotated[Array, BATCHES_OUT]  # room for a state, moved both ways too, and f there

    def renew(self, t: Times, u: Array) -> None:
        flat = raveled(self.entries)
        pattern = self.starts, self.columns
        tape.jacobian(self.derivative, t, u, self.colours, self.palette, *pattern, self.entries)
        for i in range(len(u)):
            size = 0.0
            for e in range(np.uintp(self.starts[i]), np.uintp(self.starts[i + 1])):
                size += abs(flat[e])
            self.rows[0, i] = size

    def calls_for_a_probe(self, h: float, reach: Array) -> bool:
        """Tell whether a row has stiffened, or an unknown has grown, since the last probe."""
        found = False
        for i in range(len(reach)):
            vouched = max(kinks.STIFFENING * self.rows[1, i], kinks.DECEPTIVE / h)
            found |= self.rows[0, i] > vouched
            found |= (reach[i] > kinks.GROWTH * self.rows[2, i]) & (self.rows[1, i] > 0)
        return found

    def is_at_a_kink(
        self, system: CompiledSystem, t: Times, h: float, y: Array, residual: Array, reach: Array
    ) -> bool:
        """As `KinkWatch._probe`. It does not tell a kink from a jump."""
        n, entries = len(y), raveled(self.entries)
        v, states, f = raveled(system.spare[2]), self.probe[0], self.probe[1]
        v[:] = 0.0
        for i in range(n):
            for e in range(self.starts[i], self.starts[i + 1]):
                v[self.columns[e]] += entries[e] * residual[i]
        for i in range(n):
            v[i] = np.copysign(reach[i] * self.rows[3, i], v[i] or self.rows[3, i] - 1.5)
            states[i, 0], states[i, 1], states[i, 2] = y[i], y[i] + v[i], y[i] - v[i]
        system.slope(t, states, f)
        for i in range(n):
            expected = terms = 0.0
            for e in range(self.starts[i], self.starts[i + 1]):
                expected += entries[e] * v[self.columns[e]]
                terms += abs(entries[e] * v[self.columns[e]])
            one, other = h * (f[i, 1] - f[i, 0]), h * (f[i, 2] - f[i, 0])
            if kinks.is_lopsided(one, other, h * expected, abs(v[i]), h * terms):
                return True
            if h * self.rows[0, i] > kinks.STIFFENING:
                self.rows[1, i] = max(self.rows[1, i], self.rows[0, i])
            self.rows[2, i] = reach[i]
        return False


@shared_methods
class CompiledStages(NamedTuple):
    """The arrays of `StageEquations` for one member, with their matrix."""

    jacobian: CompiledJacobian
    bands: ComplexBands
    account: Annotated[Array, ACCOUNT]
    watch: Annotated[Array, _WATCH]
    to_rises: Annotated[Array, BATCH_OUT]
    times: Annotated[Times, VECTOR_OUT]
    base: Annotated[Array, BATCHES_OUT]
    d: Annotated[Array, BATCHES_OUT]
    y: Annotated[Array, BATCHES_OUT]
    work: Annotated[Array, BATCHES_OUT]
    residuals: Annotated[Array, REAL[:, :, :, ::1]]  # of the even iterations, and of the odd ones
    change: Annotated[Array, BATCH_OUT]
    sizes: Annotated[Array, VECTOR_OUT]  # of the corrections with the last matrix
    wanted: Annotated[Array, BATCH_OUT]  # as `judge` takes them: tolerance, noise and a rate
    verdicts: Annotated[Indices, INDICES_OUT]

    def solve_from_guess(self, system: CompiledSystem, h: float, u: Batch, tolerance: float) -> int:
        """Solve from the guess in d, at the stage `times`."""
        account, watch = self.account[0], self.watch[0]
        for i in range(len(u)):
            for j in range(self.base.shape[2]):
                self.base[i, 0, j] = u[i, 0]
        system.constrain(self.times, self.base.reshape(len(u), -1))
        collocation.place(self.base, self.d, self.to_rises, self.y)
        system.weigh(u, u)
        self.wanted[0, 0] = tolerance
        _close_step(account)
        fresh = not self.jacobian.is_constant and (watch.stale or _is_worn(account, h))
        while self._set_up(system, h, fresh):
            verdict, count = self._converge(system, h, fresh)
            account.spent += count
            if verdict == DONE and self.jacobian.is_constant:
                return SOLVED
            if verdict == DONE:
                size = self._residual_size(system, count - 1)
                if size <= ALGEBRAIC or not self._may_hide_errors(system, count - 1):
                    watch.failed = False
                    return self._probed(system, h, count - 1, size)
            if fresh or self.jacobian.is_constant:
                again, watch.failed, watch.stale = watch.failed, True, True
                is_plain = verdict != DONE and not again and self.sizes[0] > kinks.SHORT
                return FAILED if is_plain else DOUBTFUL
            self._drop_guess(verdict == DIVERGED and not self.sizes[count - 1] < self.sizes[0], u)
            fresh = True
        return DOUBTFUL

    def last_stage(self, stages: Array, out: Batch) -> None:
        for i in range(len(out)):
            out[i, 0] = stages[i, 0, stages.shape[2] - 1]

    def turn_into_effect(self, defect: Batch) -> None:
        """As `StageEquations.effect_of`, in place."""
        r = self.residuals[0]
        for i in range(len(defect)):
            for j in range(r.shape[2]):
                r[i, 0, j] = defect[i, 0]
        self.bands.solve(r, self.work)
        collocation.mix(self.work, self.to_rises, r)
        self.last_stage(r, defect)

    def _set_up(self, system: CompiledSystem, h: float, fresh: bool) -> bool:
        """Make the factors, with a `fresh` Jacobian or not, and tell whether they are safe."""
        watch, entries = self.watch[0], self.jacobian.entries
        if fresh:
            middle, y = len(self.times) // 2, raveled(system.spare[0])
            for i in range(len(y)):
                y[i] = self.y[i, 0, middle]
            self.jacobian.renew(self.times[middle:], y)
            system.tally[0].jacobians += 1
            _reopen(self.account[0])
            self.account[0].made_for = h
        elif h == watch.h:
            return True
        system.tally[0].factorisations += (len(self.times) + 1) // 2
        is_safe = self.bands.factorise(entries, entries[:0], system.h[:1])
        watch.stale, watch.h = not is_safe, h if is_safe else 0.0
        return is_safe

    def _converge(self, system: CompiledSystem, h: float, fresh: bool) -> tuple[int, int]:
        """Iterate with one matrix. Return the verdict, and the count of the iterations."""
        n, sizes, steps = len(self.d), self.sizes, system.h[: len(self.times)]
        tolerance, noise = self.wanted[0], self.wanted[1]
        y, d = self.y.reshape(n, -1), self.d.reshape(n, -1)
        self.verdicts[0] = GOING
        for k in range(len(sizes)):
            r = self.residuals[k % 2]
            system.residual(self.times, y, d, steps, r.reshape(n, -1))
            self.bands.solve(r, self.work)
            collocation.correct(self.work, self.to_rises, self.base, self.d, self.y, self.change)
            sizes[k] = system.size(self.change)
            if k:
                verdict = judge(
                    sizes[k : k + 1], sizes[k - 1 :], sizes[max(k - 2, 0) :], tolerance, noise,
                    newton.NOISE * fresh, k + 1, len(sizes), 1.0, False, self.verdicts,
                )  # fmt: skip
                if verdict != GOING:
                    return verdict, k + 1
            elif self._needs_no_second(system):
                return DONE, 1
        return DIVERGED, len(sizes)

    def _needs_no_second(self, system: CompiledSystem) -> bool:
        if self.jacobian.is_constant:
            return self.sizes[0] < np.inf
        is_small = suffices(self.sizes[:1], self.wanted[2], self.wanted[0])
        return is_small and self._residual_size(system, 0) <= ALGEBRAIC

    def _residual_size(self, system: CompiledSystem, k: int) -> float:
        collocation.sum_sizes(self.residuals[k % 2], system.spare[0])
        return system.size(system.spare[0])

    def _may_hide_errors(self, system: CompiledSystem, k: int) -> bool:
        """Make the first test of `safeguards.deceived`, after the iteration k."""
        last, before, hidden = self.residuals[k % 2], self.residuals[1 - k % 2], system.spare[0]
        if not hidden_errors(last, before, self.change, self.y, safeguards.PROGRESS, True, hidden):
            return False
        return not system.size(hidden) <= max(self.wanted[0, 0], safeguards.HARMLESS)

    def _probed(self, system: CompiledSystem, h: float, k: int, size: float) -> int:
        """Probe the last stage for a kink, at least as often as `KinkWatch` would."""
        watch, y, reach = self.watch[0], system.spare[0], raveled(system.spare[1])
        watch.unprobed += len(self.times)
        self.last_stage(self.y, y)
        system.weigh(y, y)
        for i in range(len(y)):
            reach[i] = kinks.reach_of(
                y[i, 0], 1 / system.weights[i, 0] if len(system.weights) else system.tol[0]
            )
        longest = kinks.LONGEST_UNPROBED if size <= kinks.HARMLESS else kinks.TRUSTED_STAGES
        if watch.unprobed > longest or self.jacobian.calls_for_a_probe(h, reach):
            t, r = self.times[:3], self.residuals[k % 2, :, 0, -1]
            t[:] = self.times[-1]
            if self.jacobian.is_at_a_kink(system, t, h, raveled(y), r, reach):
                return DOUBTFUL
            watch.unprobed = 0
        return SOLVED

    def _drop_guess(self, diverged: bool, u: Batch) -> None:
        """As that of `StageEquations`. Prescribed values have increments of 0."""
        for i in range(len(u)):
            away = 0.0
            for j in range(self.y.shape[2]):
                away = max(away, abs(self.y[i, 0, j] - u[i, 0]))
            if diverged or not self.change[i, 0] <= UNSETTLED * away:
                self.d[i] = 0.0
        collocation.place(self.base, self.d, self.to_rises, self.y)


def compiled_stages(context: Context, coupling: Coupling) -> CompiledStages:
    system = context.system
    assert system.trace is not None
    pattern, colouring, n = system.pattern, system.colouring, system.size
    constant = system.constant
    rows = np.zeros((4, n))
    rows[3] = kinks.unlike(np.arange(1.0, n + 1))
    jacobian = CompiledJacobian(
        system.trace.derivative.program,
        constant is not None,
        colouring.own,
        colouring.count,
        pattern.starts,
        pattern.columns,
        np.empty((len(pattern), 1)) if constant is None else constant.jacobian,
        rows,
        np.empty((2, n, 3)),
    )
    bands = ComplexBands.of(pattern, coupling.exact, 1)
    price = _PRICE_A_COLOUR * colouring.count / coupling.stages + bands.cost / 2
    account = np.array([astuple(Account(price, usual_iterations(price, 1), np.inf))], ACCOUNT)
    watch = np.array([(True, False, kinks.TRUSTED_STAGES, 0.0)], _WATCH)
    shape = n, 1, coupling.stages
    return CompiledStages(
        jacobian,
        bands,
        account,
        watch,
        coupling.to_rises,
        np.empty(coupling.stages),
        np.empty(shape if system.constrained else (n, 1, 1)),
        np.zeros(shape),
        np.zeros(shape),
        np.zeros(shape),
        np.zeros((2, *shape)),
        np.empty((n, 1)),
        np.empty(newton.MOST_EXACT_ITERATIONS),
        np.array([[0.0], [0.0], [newton.UNKNOWN_RATE]]),
        np.zeros(1, int),
    )
