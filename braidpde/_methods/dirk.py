"""Diagonally implicit and IMEX Runge-Kutta steps for a batch, whose members are columns inside."""

import numpy as np

from .._base.types import Array, Batch, Sizes, States, Times
from .._kernels import columns, stages
from .._parallel.database import Database
from .._space.norm import Norm
from .._systems.system import System
from .accuracy import Allowance
from .protocol import Step, overhead_of
from .recent import Recent
from .spectrum import Eigenvalue, dominant_eigenvalue
from .stage import StageSolver
from .tableau import Tableau

# Newton iterations in a usual stage. The short steps of a low order are predicted so well that
# one will do.
_ITERATIONS_UP_TO_ORDER_2, _ITERATIONS = 1.2, 2.2
# Without an explicit stage, an estimate is blind to a jump of the equation before the first one.
# That shows as a change from the slope of the step before, which otherwise stays below this share.
_BLIND = 0.5


class Implicit:
    """A stiffly accurate SDIRK or ESDIRK method.

    The unknown of a stage is its increment d = gamma h k, which solves d = gamma h f(t, z + d).
    So the slopes k come from the stage equations: evaluating f again would multiply Newton's
    error by the stiffness. A step hands on u' and then u'' as its `hint`; u'' only predicts.
    A `forgetful` stepper makes new factors for every step.
    """

    stability = np.inf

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
        self._tableau, self._system, self._norm, self._forgetful = tableau, system, norm, forgetful
        self.order = self.degree = tableau.order
        self.estimate_order = tableau.estimate_order
        iterations = _ITERATIONS if self.order > 2 else _ITERATIONS_UP_TO_ORDER_2
        self.calls = (tableau.stages - 1) * (1.0 if system.linear else iterations)
        self.width, self.overhead = system.width, overhead_of(system)
        self._a = tableau.on_increments(tableau.a)
        self._error_weights = tableau.error_weights / tableau.gamma

        def solver(width: int) -> StageSolver:
            return StageSolver(system, norm, allowance, tableau.stages + 1, width, database, prefix)

        self._solvers = Recent(solver, StageSolver.destroy)

    def step(
        self, t0: Times, t1: Times, u: States, hint: Array | None = None, floor: float = 0.0
    ) -> Step:
        system, tableau = self._system, self._tableau
        solver, continued = self._solvers.for_step(t0, t1)
        start, n, h = np.ascontiguousarray(u.T), u.shape[1], t1 - t0
        times, gamma_h = stages.stage_times(t0, t1, tableau.c), tableau.gamma * h
        stage, d = solver.stage, solver.increments
        if hint is not None:
            history = np.ascontiguousarray(hint.T)
            columns.scale(history[:n], gamma_h, d[0])
            columns.scale(history[n:], gamma_h * h, d[-1])
            if system.floating is not None:  # no iteration corrects a mean, so round-off would grow
                system.floating.centre(d.swapaxes(0, 1))
        elif tableau.uses_first_stage:
            columns.scale(system.slope(times[0], start), gamma_h, d[0])
        else:
            d[0] = 0.0
        predictor = tableau.safe_predictor if hint is None else tableau.smooth_predictor
        stage.y = y = np.empty_like(start)
        if self._forgetful:
            solver.forget()
        solver.begin_step(
            times[0], start, gamma_h, self.order, continued and hint is not None, floor
        )
        for i in range(1, tableau.stages):
            stages.begin_stage(start, d, self._a[i], predictor[i], stage.z, d[i], y)
            solver.solve(i, times[i])
        if solver.spoilt and len(t0) > 1:
            return self._one_by_one(t0, t1, u, floor)
        stages.combine(d, self._error_weights, stage.z)
        error = self._judged(solver, times[0], start, y, stage.z)
        if hint is not None and not tableau.uses_first_stage:
            np.subtract(d[1], d[0], out=stage.z)
            error = np.fmax(error, _BLIND * self._norm.columns(stage.z, stage.weights))
        history, last = np.empty((2 * n, len(h))), d[tableau.stages - 1]
        columns.scale(last, 1 / gamma_h, history[:n])
        stages.combine(d, tableau.second_derivative, stage.z)
        columns.scale(stage.z, 1 / (gamma_h * h), history[n:])
        if system.work.kinks:
            stage.sides.smooth(history, (y - start) / h)
        return Step(y.T, error, history.T)

    def stiffness(self, t: Times, u: States) -> Eigenvalue:
        """No step is unstable, so nobody needs an estimate."""
        return Eigenvalue.zero(len(t))

    def destroy(self) -> None:
        self._solvers.clear()

    def _judged(self, solver: StageSolver, t: Times, u: Batch, y: Batch, estimate: Batch) -> Sizes:
        """Measure the estimate of a step from u to y, which is infinite where a stage failed."""
        if self._system.algebraic:
            estimate = solver.filtered(estimate)
        if self._system.work.kinks:
            first, last = solver.increments[[0, self._tableau.stages - 1]] / self._tableau.gamma
            solver.stage.sides.heed(estimate, first, last)
        error = np.fmin(self._norm.columns(estimate, self._norm.weights(u, y)), np.inf)
        if solver.stage.any_failed:
            error[solver.stage.failed] = np.inf
            solver.audit(t, u)
        return error

    def _one_by_one(self, t0: Times, t1: Times, u: States, floor: float) -> Step:
        """Find out who is to blame when PETSc reports a failure for the whole batch."""
        steps = [self.step(t0[[b]], t1[[b]], u[[b]], None, floor)[:3] for b in range(len(t0))]
        ends, errors, hints = map(np.concatenate, zip(*steps, strict=True))
        return Step(ends, errors, hints)


class Additive(Implicit):
    """An ESDIRK method, with an explicit partner of the same weights for the explicit term.

    The result is no stage, so every step starts from new slopes, and its hint holds nothing.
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
        part = system.implicit_part()
        super().__init__(tableau, part, norm, allowance, database, prefix, forgetful)
        self._whole, self.stability = system, tableau.stability
        self.calls += tableau.stages

    def step(
        self, t0: Times, t1: Times, u: States, hint: Array | None = None, floor: float = 0.0
    ) -> Step:
        system, tableau, explicit = self._system, self._tableau, self._whole.explicit_slope
        solver, continued = self._solvers.for_step(t0, t1)
        start, h = np.ascontiguousarray(u.T), t1 - t0
        times, gamma_h = stages.stage_times(t0, t1, tableau.c), tableau.gamma * h
        stage, d, last = solver.stage, solver.increments, tableau.stages - 1
        k = np.empty((tableau.stages, *start.shape))
        columns.scale(system.slope(times[0], start), gamma_h, d[0])
        k[0] = explicit(times[0], start)
        stage.y = y = np.empty_like(start)
        if self._forgetful:
            solver.forget()
        solver.begin_step(
            times[0], start, gamma_h, self.order, continued and hint is not None, floor
        )
        for i in range(1, tableau.stages):
            known = stages.stage_value(start, h, tableau.partner[i], k)
            stages.begin_stage(known, d, self._a[i], tableau.last_slope[i], stage.z, d[i], y)
            # Nobody has promised that the implicit part is linear, so one stage checks that.
            solver.solve(i, times[i], doubt_linearity=i == last)
            k[i] = explicit(times[i], y)
        if solver.spoilt and len(t0) > 1:
            return self._one_by_one(t0, t1, u, floor)
        end = stages.stage_value(y, h, tableau.a[last] - tableau.partner[last], k)
        stages.combine(d, self._error_weights, stage.z)
        estimate = stages.stage_value(stage.z, h, tableau.error_weights, k)
        return Step(end.T, self._judged(solver, times[0], start, end, estimate), h[:, None])

    def stiffness(self, t: Times, u: States) -> Eigenvalue:
        """Only the explicit term can make a step unstable."""
        found = dominant_eigenvalue(self._whole.explicit_slope, self._whole, self._norm, t, u)
        return found.as_felt_by(self._tableau)
