"""Diagonally implicit and IMEX Runge-Kutta steps for a batch, whose members are columns inside."""

from functools import partial

import numpy as np

from .._base.types import Array, Batch, Sizes, States, Times
from .._kernels import columns, stages
from .._solvers.accuracy import ALGEBRAIC, Allowance
from .._solvers.newton import Accuracy
from .._solvers.shifted import Context
from .._solvers.snes import Snes
from .._space.norm import EPS
from .batch import one_by_one
from .protocol import Step, overhead_of
from .recent import Recent
from .spectrum import Eigenvalue, dominant_eigenvalue
from .switches import Switches
from .tableau import Tableau

# Newton iterations in a usual stage. The short steps of a low order are predicted so well that
# one will do.
_ITERATIONS_UP_TO_ORDER_2 = 1.2
_ITERATIONS = 2.2
# Without an explicit stage, an estimate is blind to a jump of the equation before the first one.
# That shows as a change from the slope of the step before, which otherwise stays below this share.
_BLIND = 0.5
_SIZE_LIFE = 8  # steps for which the size of the state is taken as known
_LEAST_SIZE = 1e3  # tolerances: a smaller state still takes some steps


class _Stages:
    """The stages of the steps of one width of batch, which are solved one after another."""

    def __init__(
        self, tableau: Tableau, context: Context, allowance: Allowance, members: int
    ) -> None:
        self._tableau = tableau
        self._system = context.system
        self.norm = context.discretisation.norm
        self._findings = context.findings
        self._share = min(allowance.algebraic, ALGEBRAIC) / (2 * allowance.growth)
        self._a = tableau.on_increments(tableau.a)
        self._snes = Snes(context, members, solves_a_step=tableau.stages - 1)
        self.solver = self._snes.stages
        shape = len(self._system.initial), members
        self.d = np.zeros((tableau.stages + 1, *shape))  # the increments, and then gamma h^2 u''
        self.switches = Switches(context, shape)
        self._age = 0  # steps since the accuracy was set

    def begin_step(
        self, t: Times, u: Batch, gamma_h: Array, continued: bool, floor: float
    ) -> Batch:
        """Return the array in which each stage will be."""
        self._age = (self._age + 1) % _SIZE_LIFE if continued else 0
        if self._age == 0 or not self.norm.uniform:
            size = self.norm.columns(u, self.norm.weights(u))
            # A solution 1/x tolerances large takes some x^(-1/order) steps, and their errors add.
            steps = np.maximum(size, _LEAST_SIZE) ** (1 / max(self._tableau.order, 2))
            noise = 2 * EPS * size
            self._accuracy = Accuracy(np.maximum(self._share / steps, noise), noise)
        tolerance, noise = accuracy = self._accuracy
        if floor:
            accuracy = Accuracy(np.maximum(tolerance, floor), noise)
        self.solver.begin_step(t, u, gamma_h, accuracy, continued, is_guess=floor > 0)
        self.switches.begin_step(t, continued)
        self.solver.equations.y = np.empty((*u.shape, 1))
        self._y = self.solver.equations.y[..., 0]
        return self._y

    def solve(self, i: int, t: Times, known: Batch, guess: Array, doubt: bool = False) -> None:
        """Solve for stage i. `guess` has the weights on the increments that predict its own."""
        equations, d = self.solver.equations, self.d
        stages.begin_stage(known, d, self._a[i], guess, equations.base[..., 0], d[i], self._y)
        equations.begin(t[None], d[i, ..., None], placed=True)
        self._snes.run(doubt)
        if self._findings.kinks and (found := equations.matrix.found) is not None:
            self.switches.note(found, self.solver.at_kinks, equations.h)

    def combined(self, weights: Array) -> Batch:
        stages.combine(self.d, weights, out := np.empty_like(self._y))
        return out

    def judged(self, estimate: Batch) -> Sizes:
        """Measure the estimate of the step, which is infinite where a stage has failed."""
        system, equations = self._system, self.solver.equations
        if system.algebraic and (found := equations.matrix.found) and found.mass is not None:
            # (M - gamma h J)^-1 M estimate, in which the algebraic unknowns follow the others
            differential = system.pattern.times(found.mass, system.ghosts.gather(estimate))
            estimate = equations.matrix.solve(differential[..., None])[..., 0]
        if self._findings.kinks:
            first, last = self.d[[0, self._tableau.stages - 1]] / self._tableau.gamma
            self.switches.heed(estimate, first, last)
        weights = self.norm.weights(equations.start, self._y)
        error = np.fmin(self.norm.columns(estimate, weights), np.inf)
        if equations.parked is not None:
            error[equations.parked] = np.inf
        return error

    def destroy(self) -> None:
        self._snes.destroy()


class Implicit:
    """A stiffly accurate SDIRK or ESDIRK method.

    The unknown of a stage is its increment d = gamma h k, which solves d = gamma h f(t, z + d).
    So the slopes k come from the stage equations: evaluating f again would multiply Newton's
    error by the stiffness. A step hands on u' and then u'' as its `hint`; u'' only predicts.
    A `forgetful` stepper makes new factors for every step.
    """

    stability = np.inf

    def __init__(
        self, tableau: Tableau, context: Context, allowance: Allowance,
        forgetful: bool = False,
    ) -> None:  # fmt: skip
        self._tableau = tableau
        self._system = system = context.system
        self.norm = context.discretisation.norm
        self._findings = context.findings
        self.discretisation = context.discretisation
        self._forgetful = forgetful
        self.order = self.degree = tableau.order
        self.estimate_order = tableau.estimate_order
        iterations = _ITERATIONS if self.order > 2 else _ITERATIONS_UP_TO_ORDER_2
        self.calls = (tableau.stages - 1) * (1.0 if system.linear else iterations)
        self.width = system.width
        self.overhead = overhead_of(system)
        self._error_weights = tableau.error_weights / tableau.gamma
        self._batches = Recent(partial(_Stages, tableau, context, allowance), _Stages.destroy)

    def step(
        self, t0: Times, t1: Times, u: States, hint: Array | None = None, floor: float = 0.0
    ) -> Step:
        system, tableau = self._system, self._tableau
        start = np.ascontiguousarray(u.T)
        n = len(start)
        h = t1 - t0
        gamma_h = tableau.gamma * h
        times = stages.stage_times(t0, t1, tableau.c)
        batch, y = self._begin(t0, t1, times[0], start, hint, floor)
        d = batch.d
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
        for i in range(1, tableau.stages):
            batch.solve(i, times[i], start, predictor[i])
        if batch.solver.spoilt:
            return one_by_one(self, t0, t1, u, floor)

        error = batch.judged(batch.combined(self._error_weights))
        if hint is not None and not tableau.uses_first_stage:
            jump = self.norm.columns(d[1] - d[0], batch.solver.equations.weights)
            error = np.fmax(error, _BLIND * jump)
        history = np.empty((2 * n, len(h)))
        columns.scale(d[tableau.stages - 1], 1 / gamma_h, history[:n])
        columns.scale(batch.combined(tableau.second_derivative), 1 / (gamma_h * h), history[n:])
        if self._findings.kinks:
            batch.switches.smooth(history, (y - start) / h)
        return Step(y.T, error, history.T)

    def stiffness(self, t: Times, u: States) -> Eigenvalue:
        """No step is unstable, so nobody needs an estimate."""
        return Eigenvalue.zero(len(t))

    def destroy(self) -> None:
        self._batches.clear()

    def _begin(
        self, t0: Times, t1: Times, t: Times, u: Batch, hint: Array | None, floor: float
    ) -> tuple[_Stages, Batch]:
        batch, continued = self._batches.for_step(t0, t1)
        if self._forgetful:
            batch.solver.forget()
        gamma_h = self._tableau.gamma * (t1 - t0)
        return batch, batch.begin_step(t, u, gamma_h, continued and hint is not None, floor)


class Additive(Implicit):
    """An ESDIRK method, with an explicit partner of the same weights for the explicit term.

    The result is no stage, so every step starts from new slopes, and its hint holds nothing.
    """

    def __init__(
        self, tableau: Tableau, context: Context, allowance: Allowance,
        forgetful: bool = False,
    ) -> None:  # fmt: skip
        self._whole = context.system
        part = context._replace(discretisation=context.discretisation.implicit_part())
        super().__init__(tableau, part, allowance, forgetful)
        self.discretisation = context.discretisation
        self.stability = tableau.stability
        self.calls += tableau.stages

    def step(
        self, t0: Times, t1: Times, u: States, hint: Array | None = None, floor: float = 0.0
    ) -> Step:
        tableau, explicit = self._tableau, self._whole.explicit_slope
        start = np.ascontiguousarray(u.T)
        h = t1 - t0
        times = stages.stage_times(t0, t1, tableau.c)
        batch, y = self._begin(t0, t1, times[0], start, hint, floor)
        last = tableau.stages - 1
        columns.scale(self._system.slope(times[0], start), tableau.gamma * h, batch.d[0])
        k = np.empty((tableau.stages, *start.shape))  # the explicit term's slopes
        k[0] = explicit(times[0], start)
        for i in range(1, tableau.stages):
            known = stages.stage_value(start, h, tableau.partner[i], k)
            # Nobody has promised that the implicit part is linear, so one stage checks that.
            batch.solve(i, times[i], known, tableau.last_slope[i], doubt=i == last)
            k[i] = explicit(times[i], y)
        if batch.solver.spoilt:
            return one_by_one(self, t0, t1, u, floor)
        end = stages.stage_value(y, h, tableau.a[last] - tableau.partner[last], k)
        implicit_error = batch.combined(self._error_weights)
        error = batch.judged(stages.stage_value(implicit_error, h, tableau.error_weights, k))
        return Step(end.T, error, h[:, None])

    def stiffness(self, t: Times, u: States) -> Eigenvalue:
        """Only the explicit term can make a step unstable."""
        found = dominant_eigenvalue(self._whole.explicit_slope, self._whole, self.norm, t, u)
        return found.as_felt_by(self._tableau)
