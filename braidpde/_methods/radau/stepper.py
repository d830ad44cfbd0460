"""Radau IIA as a stepper: prediction, the error estimate and dense output."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ..._base.types import Array, Batch, Mask, Sizes, States, Times
from ..._kernels import collocation
from ..._kernels.stages import stage_times
from ..._solvers.accuracy import ALGEBRAIC, Allowance
from ..._solvers.banded import BandedLU
from ..._solvers.choose import shape_of, solver_for
from ..._solvers.compiled import compiled_stages
from ..._solvers.equations import StageEquations
from ..._solvers.kinks import WARY, has_switched, row_sums, stiffness_of
from ..._solvers.matrix import NewtonMatrix
from ..._solvers.newton import Accuracy
from ..._solvers.shifted import Context
from ..._solvers.stages import StageSolver
from ..._systems.compiled import can_be_compiled, compiled_system
from ..batch import one_by_one
from ..compiled import Compiled
from ..protocol import Step, overhead_of
from ..recent import Recent
from ..spectrum import Eigenvalue
from .compiled import CompiledRadau
from .prediction import Predictor
from .tableau import Probe, RadauTableau

_USUAL_ITERATIONS = 3.0
_NEWTON_TOLERANCE = 0.03  # as in Hairer and Wanner, section IV.8
# Without a prediction, what Newton's method leaves has the same sign in every step, and adds up.
_UNPREDICTED = 0.05
# Low degrees take many steps. What is left in them adds up too, and a relaxation oscillation
# magnifies the sum. This share mostly keeps van der Pol's under the tolerance, for a tenth more
# calls. Inexact solves go without it, as they need two iterations for each further digit.
_MANY_STEPS = 0.15
_LOW_DEGREE = 5
# Of h times the change of slope where a valve opens: the least error to reckon with. It is about a
# fifth of the worst, and serves where the terms of the estimate cancel by chance.
_CORNER = 0.02
# An algebraic unknown turns a corner wherever its constraint does, and the terms of the jump can
# then cancel by chance. This share of the defect within the step counts too, and seldom otherwise.
_SECOND_OPINION = 0.1


class Radau:
    """Advances by the polynomial p that meets the equations at the nodes of Radau's quadrature.

    The estimate is of the largest error of p within the step, so p serves as dense output, stiff
    components included. It comes from the kink between p and the polynomial of the step before.
    A hint holds that polynomial: its increments, and then its step size.
    """

    stability = np.inf
    dense_below = 0.0  # the longest step without a hint whose polynomial is offered as well

    def __init__(
        self, tableau: RadauTableau, context: Context, allowance: Allowance,
        forgetful: bool = False,
    ) -> None:  # fmt: skip
        self.tableau = tableau
        self._context = context
        self._system = context.system
        self.discretisation = context.discretisation
        self.norm = context.discretisation.norm
        self._forgetful = forgetful
        self.order = tableau.order
        self.estimate_order = tableau.stages + 1
        self.degree = tableau.stages
        self.calls = _USUAL_ITERATIONS * tableau.stages
        self.width = max(context.system.width // tableau.stages, 1)
        self.overhead = overhead_of(context.system) / tableau.stages
        share = min(allowance.algebraic / ALGEBRAIC, 1) / np.sqrt(allowance.growth)
        self._tolerance = _NEWTON_TOLERANCE * share
        self._solvers = Recent(self._solver, lambda pair: pair[0].destroy())

    def step(
        self, t0: Times, t1: Times, u: States, hint: Array | None = None, floor: float = 0.0
    ) -> Step:
        system = self._system
        (solver, predictor), continued = self._solvers.for_step(t0, t1)
        continued = continued and hint is not None and not self._forgetful
        equations = solver.equations
        start = np.ascontiguousarray(u.T)
        h = t1 - t0
        just_after = np.nextafter(t0, t1)  # past a breakpoint
        d = predictor.guess(hint, h, continued)
        if hint is None and not system.linear_in_rate:  # M at rest may be far off
            d += (h * system.slope(just_after, start))[..., None]
        if system.floating is not None:  # no iteration corrects a mean, so round-off would grow
            system.floating.centre(d)

        accuracy = self._accuracy(solver, hint is not None, floor)
        if self._forgetful:
            solver.forget()
        solver.begin_step(just_after, start, h, accuracy, continued, is_guess=floor > 0)
        equations.base[...] = start[..., None]
        equations.begin(stage_times(t0, t1, self.tableau.c), d)
        solver.solve(safe=hint is None)
        if solver.spoilt:
            return one_by_one(self, t0, t1, u, floor)
        return self.finish(solver, predictor, t0, t1, u, hint)

    def begin_at(self, t0: Times, t1: Times, guess: Batch) -> tuple[StageSolver, Predictor]:
        """Set up one step, at a guess with a column for the start and one for each stage."""
        (solver, predictor), _ = self._solvers.for_step(t0, t1)
        equations = solver.equations
        start = guess[:, :1].copy()
        solver.forget()
        accuracy = self._accuracy(solver, hinted=True, floor=0.0)
        solver.begin_step(np.nextafter(t0, t1), start, t1 - t0, accuracy, False, is_guess=False)
        equations.base[...] = start[..., None]
        equations.begin(stage_times(t0, t1, self.tableau.c), predictor.guess(None, t1 - t0, False))
        equations.move_stages_to(guess[:, None, 1:].copy())
        solver.refresh()
        return solver, predictor

    def finish(
        self, solver: StageSolver, predictor: Predictor, t0: Times, t1: Times, u: States,
        hint: Array | None,
    ) -> Step:  # fmt: skip
        """Return the step whose equations have been solved."""
        equations = solver.equations
        d, h = equations.d, equations.h
        end = self.end_of(equations)
        weights = self.norm.weights(equations.start, end)
        error = np.fmin(self._estimate(solver, t0, t1, hint, weights), np.inf)  # and never NaN
        if equations.parked is not None:
            error[equations.parked] = np.inf
        if hint is None or equations.parked is not None:
            predictor.forget()
        else:
            predictor.learn(d, hint, h, weights)
        is_dense = hint is not None or h.max() < self.dense_below
        dense = partial(self._interpolate, t0, h, u, d) if is_dense else None
        return Step(end.T, error, predictor.hint_of(d, h), dense)

    def end_of(self, equations: StageEquations) -> Batch:
        end = equations.y[..., -1].copy()
        if self._system.constrained:  # for a point that has become pinned within the step
            self._system.constrain(equations.times[-1], end)
        return end

    def polynomial(self, t0: Times, u: States, hint: Array) -> Callable[[Times], States]:
        """Return that of the one step from u at t0 which has left this hint."""
        d = hint[0, :-1].reshape(-1, 1, self.degree)
        return partial(self._interpolate, t0, hint[:, -1], u, d, 0)

    @cached_property
    def has_compiled_form(self) -> bool:
        system = self._system
        if not (
            can_be_compiled(system) and system.complete and self._context.replicas.comm.size == 1
        ):
            return False
        return solver_for(shape_of(self._context), coupled=True) is BandedLU

    @cached_property
    def compiled_form(self) -> Compiled:
        tableau = self.tableau
        stages = compiled_stages(self._context, tableau.coupling)
        method = CompiledRadau(
            stages,
            np.array([self._newton_tolerance(hinted, exact=True) for hinted in (False, True)]),
            tableau.c,
            tableau.ends,
            tableau.means,
            tableau.stiff_error_in_kinks,
            tableau.error_per_kink,
            np.array([[p.share, p.shape, *p.rises, *p.slopes] for p in tableau.probes]),
            np.zeros_like(stages.d),
            np.zeros(1),
            np.ones(1),
            np.empty((2, 1)),
            self.dense_below,
        )
        return Compiled(
            compiled_system(self.discretisation),
            method,
            stages.d.size + 1,
            self.degree,
            tableau.integrals,
        )

    def stiffness(self, t: Times, u: States) -> Eigenvalue:
        """No step is unstable, so nobody needs an estimate."""
        return Eigenvalue.zero(len(t))

    def destroy(self) -> None:
        self._solvers.clear()

    def _accuracy(self, solver: StageSolver, hinted: bool, floor: float) -> Accuracy:
        linear = solver.equations.matrix.solver
        tolerance = max(self._newton_tolerance(hinted, linear.exact), floor)
        return Accuracy(np.full(linear.members, tolerance), np.zeros(linear.members))

    def _newton_tolerance(self, hinted: bool, exact: bool) -> float:
        share = 1.0 if hinted else _UNPREDICTED
        if self.degree <= _LOW_DEGREE and exact:
            share = min(share, _MANY_STEPS)
        return float(share * self._tolerance)

    def _estimate(
        self, solver: StageSolver, t0: Times, t1: Times, hint: Array | None, weights: Array | None
    ) -> Sizes:
        """Measure the jump of h p' at the step's start, with more care where a valve has moved."""
        tableau, equations = self.tableau, solver.equations
        switched = self._switched(solver) if solver.at_kinks else None
        if hint is None:
            size = self._probe(equations, t0, t1, weights, tableau.probes)
        else:
            shape = tableau.c, tableau.ends, tableau.means, tableau.stiff_error_in_kinks
            jump = np.empty(equations.start.shape)
            collocation.kink(equations.d, hint, equations.h, *shape, jump)
            if switched is not None:
                jump[switched] *= WARY
            size = self.norm.columns(jump, weights)
            if self._system.algebraic:
                inside = self._probe(equations, t0, t1, weights, [tableau.middle_probe])
                size = np.maximum(size, _SECOND_OPINION * inside)
        error = tableau.error_per_kink * size
        if switched is None:
            return error
        corners = np.where(switched, _CORNER * np.ptp(equations.d, axis=2), 0.0)
        return np.maximum(error, self.norm.columns(corners, weights))

    def _switched(self, solver: StageSolver) -> Mask:
        """Mark the unknowns whose stages lie on both sides of a kink."""
        switched = np.zeros(solver.equations.start.shape, bool)
        for b, found in solver.at_kinks.items():
            rows = np.atleast_2d(stiffness_of(self._system, found))
            masses = np.atleast_2d(row_sums(self._system, found.mass)).max(axis=1)
            switched[:, b] = has_switched(
                rows.min(axis=1), rows.max(axis=1), masses / solver.equations.h[b]
            )
        return switched

    def _probe(
        self,
        equations: StageEquations,
        t0: Times,
        t1: Times,
        weights: Array | None,
        probes: list[Probe],
    ) -> Sizes:
        """Estimate the kink that a step before would have shown, from the defect of p.

        Stiff components damp a defect within the step, so p is then unfit for dense output.
        """
        u, d = equations.start, equations.d
        largest = np.zeros(len(t0))
        for share, rises, slopes, shape in probes:
            t = np.maximum(t0 + share * equations.h, np.nextafter(t0, t1))  # past a breakpoint
            y = u + np.einsum("ibs,s->ib", d, rises)
            if self._system.constrained:
                self._system.constrain(t, y)
            defect = np.empty_like(y)
            self._system.residual(t, y, np.einsum("ibs,s->ib", d, slopes), equations.h, defect)
            effect = equations.effect_of(defect)
            largest = np.maximum(largest, self.norm.columns(effect, weights) / shape)
        return largest

    def _interpolate(
        self, t0: Times, h: Array, u: States, d: Array, member: int, times: Times
    ) -> States:
        weights = self.tableau.integrals((times - t0[member]) / h[member])
        states = np.empty((len(times), u.shape[1]))
        collocation.interpolate(np.ascontiguousarray(u[member]), d, member, weights, states)
        if self._system.constrained:
            self._system.constrain(times, columns := np.ascontiguousarray(states.T))
            return columns.T
        return states

    def _solver(self, members: int) -> tuple[StageSolver, Predictor]:
        matrix = NewtonMatrix(self._context, self.tableau.coupling, members)
        solver = StageSolver(matrix, solves_a_step=1)
        return solver, Predictor(self.tableau.c, self.norm, solver.equations.y.shape)
