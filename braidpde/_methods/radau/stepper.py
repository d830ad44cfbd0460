"""Radau IIA as a stepper: prediction, the error estimate and dense output."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._base.types import Array, Batch, Sizes, States, Times
from ..._kernels import collocation
from ..._space.norm import Norm
from ..._systems.system import System
from ..accuracy import ALGEBRAIC, Allowance
from ..kinks import WARY
from ..protocol import Step, overhead_of
from ..recent import Recent
from ..spectrum import Eigenvalue
from .centred import Centred
from .collocation import Collocation, Shifts
from .newton import Newton
from .prediction import Predictor
from .tableau import RadauTableau

_USUAL_ROUNDS = 3.0
_NEWTON_TOLERANCE = 0.03  # as in Hairer and Wanner, section IV.8
# The next prediction magnifies what Newton's method leaves, the more so the higher its degree and
# the faster steps grow. So where estimates are far below the tolerance, the stages must be too.
_PLAIN_DEGREE, _LEAST_SHARE, _SHARE_PER_ERROR = 4, 0.01, 3.0
# Without a prediction, what Newton's method leaves has the same sign in every step, and adds up.
_UNPREDICTED = 0.05
# Low degrees take many steps. What is left in them adds up too, and a relaxation oscillation
# magnifies the sum. This share mostly keeps van der Pol's under the tolerance, for a tenth more
# calls. Inexact solves go without it, as they need two rounds for each further digit.
_MANY_STEPS = 0.15


class Radau:
    """Advances by the polynomial p that meets the equations at the nodes of Radau's quadrature.

    The estimate is of the largest error of p within the step, so p serves as dense output, stiff
    components included. It comes from the kink between p and the polynomial of the step before.
    A hint holds that polynomial: its increments, and then its step size.
    """

    stability = np.inf

    def __init__(
        self,
        tableau: RadauTableau,
        system: System,
        norm: Norm,
        allowance: Allowance,
        make_shifts: Callable[[int], Shifts],
        forgetful: bool = False,
    ) -> None:
        self._tableau, self._system, self._norm = tableau, system, norm
        self._make_shifts, self._forgetful = make_shifts, forgetful
        self.order, self.estimate_order = tableau.order, tableau.stages + 1
        self.degree, self.calls = tableau.stages, _USUAL_ROUNDS * tableau.stages
        self.width = max(system.width // tableau.stages, 1)
        self.overhead = overhead_of(system) / tableau.stages
        share = min(allowance.algebraic / ALGEBRAIC, 1) / np.sqrt(allowance.growth)
        self._tolerance, self._scale = _NEWTON_TOLERANCE * share, tableau.error_per_kink
        self._share = 1.0
        self._solvers = Recent(self._solver, lambda solver: solver[0].shifts.destroy())

    def step(
        self, t0: Times, t1: Times, u: States, hint: Array | None = None, floor: float = 0.0
    ) -> Step:
        tableau, members = self._tableau, len(u)
        (equations, newton, predictor), continued = self._solvers.for_step(t0, t1)
        start, h = np.ascontiguousarray(u.T), t1 - t0
        continued = continued and hint is not None and not self._forgetful
        guess = predictor.guess(hint, h, continued)
        if hint is None and not self._system.linear_in_rate:  # M at rest may be far off
            guess += (h * self._system.slope(np.nextafter(t0, t1), start))[..., None]
        if self._system.floating is not None:  # no round corrects a mean, so round-off would grow
            self._system.floating.centre(guess)
        equations.begin(t0, t1, start, guess)
        share = self._share if continued else 1.0 if hint is not None else _UNPREDICTED
        if self.degree <= _PLAIN_DEGREE and equations.shifts.exact:
            share = min(share, _MANY_STEPS)
        tolerance = np.array([max(share * self._tolerance, floor)] * members)
        newton.solve(tolerance, continued)
        d, end = equations.d, equations.y[..., -1].copy()
        weights, dense = self._norm.weights(start, end), None
        if hint is None:
            error = self._probe(equations, t0, t1, start, weights)
        else:
            shape = tableau.c, tableau.ends, tableau.means, tableau.stiff_error_in_kinks
            kink = collocation.kink(d, hint, h, *shape)
            if equations.switched is not None:
                kink[equations.switched] *= WARY
            error = self._norm.columns(kink, weights)
            dense = partial(self._interpolate, t0, h, u, d)
        error = np.fmin(self._scale * error, np.inf)  # fmin turns NaN into infinity
        if equations.parked is not None:
            error[equations.parked] = np.inf
        if hint is None or equations.parked is not None:
            predictor.forget()
        else:
            predictor.learn(d, weights)
        if self.degree > _PLAIN_DEGREE:
            self._share = min(max(_SHARE_PER_ERROR * min(error.tolist()), _LEAST_SHARE), 1.0)
        return Step(end.T, error, collocation.hint_of(d, h), dense)

    def stiffness(self, t: Times, u: States) -> Eigenvalue:
        """No step is unstable, so nobody needs an estimate."""
        return Eigenvalue.zero(len(t))

    def destroy(self) -> None:
        self._solvers.clear()

    def _probe(
        self, equations: Collocation, t0: Times, t1: Times, u: Batch, weights: Array | None
    ) -> Sizes:
        """Estimate the kink that a step before would have shown, from the defect of p.

        Stiff components damp a defect within the step, so p is then unfit for dense output.
        """
        d, largest = equations.d, np.zeros(len(t0))
        for share, rises, slopes, shape in self._tableau.probes:
            t = np.maximum(t0 + share * equations.h, np.nextafter(t0, t1))  # past a breakpoint
            y = u + np.einsum("ibs,s->ib", d, rises)
            if self._system.constrained:
                self._system.constrain(t, y)
            effect = equations.effect_of(t, y, np.einsum("ibs,s->ib", d, slopes))
            largest = np.maximum(largest, self._norm.columns(effect, weights) / shape)
        return largest

    def _interpolate(
        self, t0: Times, h: Array, u: States, d: Array, member: int, times: Times
    ) -> States:
        weights = self._tableau.integrals((times - t0[member]) / h[member])
        states = collocation.interpolate(u[member], d, member, weights)
        if self._system.constrained:
            self._system.constrain(times, columns := np.ascontiguousarray(states.T))
            return columns.T
        return states

    def _solver(self, members: int) -> tuple[Collocation, Newton, Predictor]:
        shifts = self._make_shifts(members)
        if self._system.floating is not None:
            shifts = Centred(shifts, self._system.floating)
        equations = Collocation(self._tableau, self._system, self._norm, shifts, members)
        predictor = Predictor(self._tableau.c, self._norm, equations.y.shape)
        return equations, Newton(equations, self._system, self._tableau.stages), predictor
