"""Explicit and diagonally implicit Runge-Kutta steps for a batch."""

import numpy as np
from mpi4py import MPI

from .._base.types import Array
from .._kernels import columns, stages
from .._parallel.database import Database
from .._space.norm import EPS, Norm
from .._systems.system import System
from .accuracy import Allowance
from .protocol import Step
from .stage import StageSolver
from .tableau import Tableau

_CALL_COST = 8000  # a call's overhead in Python equals the arithmetic on about this many unknowns
_SOLVERS_KEPT = 6


class _RungeKutta:
    """What both kinds share. Inside, members are columns, as the systems want them."""

    def __init__(self, tableau: Tableau, system: System, norm: Norm) -> None:
        self._tableau, self._system, self._norm = tableau, system, norm
        self.order, self.estimate_order = tableau.order, tableau.estimate_order
        self.stability, self.width = tableau.stability, system.width
        self.overhead = _CALL_COST / system.size if system.vectorised else 0.0

    def stiffness(self, t: Array, u: Array) -> Array:
        """Estimate the Jacobian's spectral radius by power iteration on differences of f."""

        def length(v: Array) -> Array:
            squares = columns.sum_of_squares(v)
            self._system.comm.Allreduce(MPI.IN_PLACE, squares)
            return np.sqrt(squares)

        u = np.array(u.T, order="C")
        base, size = self._system.slope(t, u).copy(), length(u)
        delta = np.sqrt(EPS) * np.where(size > 0, size, 1.0)
        v = np.repeat(np.sin(2.4 * np.arange(1, len(u) + 1) ** 2)[:, None], len(t), axis=1)
        growth = [length(v)]
        for _ in range(8):
            v = (self._system.slope(t, u + v * (delta / (growth[-1] + 1e-300))) - base) / delta
            growth.append(length(v))
        # A pair of complex eigenvalues makes the growth alternate.
        return np.nan_to_num(np.prod(growth[-4:], axis=0) ** 0.25, nan=np.inf, posinf=np.inf)

    def destroy(self) -> None:
        """Release PETSc objects."""


class Explicit(_RungeKutta):
    """An explicit method whose last stage is the first of the next step."""

    def step(
        self, t0: Array, t1: Array, u: Array, hint: Array | None = None, floor: float = 0.0
    ) -> Step:
        system, tableau = self._system, self._tableau
        u, h, times = np.ascontiguousarray(u.T), t1 - t0, stages.stage_times(t0, t1, tableau.c)
        k = np.empty((tableau.stages, *u.shape))
        flat = k.reshape(tableau.stages, -1)
        k[0] = system.slope(times[0], u) if hint is None else hint.T
        for i in range(1, tableau.stages):
            y = u + h * (tableau.a[i, :i] @ flat[:i]).reshape(u.shape)
            if system.constrained:
                system.constrain(times[i], y)
            k[i] = system.slope(times[i], y)
        estimate = (tableau.error_weights @ flat).reshape(u.shape)
        error = h * self._norm.columns(estimate, self._norm.weights(u, y))
        return Step(y.T, np.fmin(error, np.inf), k[-1].T)  # fmin turns NaN into infinity


class Implicit(_RungeKutta):
    """A stiffly accurate SDIRK or ESDIRK method.

    The unknown of a stage is its increment d = gamma h k, which solves d = gamma h f(t, z + d).
    So the slopes k come from the stage equations: evaluating f again would multiply Newton's
    error by the stiffness. A step hands on u' and then u'' as its `hint`; u'' only predicts.
    A `forgetful` stepper makes new factors for every step.
    """

    def __init__(
        self,
        tableau: Tableau,
        system: System,
        norm: Norm,
        allowance: Allowance,
        database: Database,
        prefix: str,
        forgetful: bool = False,
    ) -> None:
        super().__init__(tableau, system, norm)
        self._database, self._prefix, self._forgetful = database, prefix, forgetful
        self._allowance = allowance
        self._solvers: dict[int, StageSolver] = {}
        self._a = tableau.on_increments(tableau.a)
        self._error_weights = tableau.error_weights / tableau.gamma

    def step(
        self, t0: Array, t1: Array, u: Array, hint: Array | None = None, floor: float = 0.0
    ) -> Step:
        # What a solver has learnt of its factors holds only if it took the step before, too.
        continued = hint is not None and len(t0) == next(reversed(self._solvers), 0)
        system, tableau, solver = self._system, self._tableau, self._solver(len(t0))
        start, n, h = np.ascontiguousarray(u.T), u.shape[1], t1 - t0
        times, gamma_h = stages.stage_times(t0, t1, tableau.c), tableau.gamma * h
        stage, d = solver.stage, solver.increments
        if hint is not None:
            history = np.ascontiguousarray(hint.T)
            columns.scale(history[:n], gamma_h, d[0])
            columns.scale(history[n:], gamma_h * h, d[-1])
        elif tableau.uses_first_stage:
            columns.scale(system.slope(times[0], start), gamma_h, d[0])
        else:
            d[0] = 0.0
        predictor = tableau.safe_predictor if hint is None else tableau.smooth_predictor
        stage.y = y = np.empty_like(start)
        if self._forgetful:
            solver.forget()
        solver.begin_step(start, gamma_h, self.order, continued, floor)
        for i in range(1, tableau.stages):
            stages.begin_stage(start, d, self._a[i], predictor[i], stage.z, d[i], y)
            solver.solve(i, times[i])
        if solver.spoilt and len(t0) > 1:
            return self._one_by_one(t0, t1, u, floor)
        stages.combine(d, self._error_weights, stage.z)
        error = np.fmin(self._norm.columns(stage.z, self._norm.weights(start, y)), np.inf)
        if stage.any_failed:
            error[stage.failed] = np.inf
        history, last = np.empty((2 * n, len(h))), d[tableau.stages - 1]
        columns.scale(last, 1 / gamma_h, history[:n])
        stages.combine(d, tableau.second_derivative, stage.z)
        columns.scale(stage.z, 1 / (gamma_h * h), history[n:])
        return Step(y.T, error, history.T)

    def destroy(self) -> None:
        while self._solvers:
            self._solvers.popitem()[1].destroy()

    def _one_by_one(self, t0: Array, t1: Array, u: Array, floor: float) -> Step:
        """Find out who is to blame when PETSc reports a failure for the whole batch."""
        steps = [self.step(t0[[b]], t1[[b]], u[[b]], None, floor)[:3] for b in range(len(t0))]
        ends, errors, hints = map(np.concatenate, zip(*steps, strict=True))
        return Step(ends, errors, hints)

    def _solver(self, width: int) -> StageSolver:
        """Return the solver for batches of this width, keeping those used last."""
        solver = self._solvers.pop(width, None)
        if solver is None:
            if len(self._solvers) == _SOLVERS_KEPT:
                self._solvers.pop(next(iter(self._solvers))).destroy()
            shape = self._tableau.stages + 1, width
            solver = StageSolver(
                self._system, self._norm, self._allowance, *shape, self._database, self._prefix
            )
        self._solvers[width] = solver
        return solver
