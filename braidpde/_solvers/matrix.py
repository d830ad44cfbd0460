"""Newton's matrix of the stage equations: a linear solver, and what to do when that is too weak."""

from typing import Protocol

import numpy as np
from petsc4py import PETSc

from .._base.types import Array
from .._kernels.collocation import sum_sizes
from .._space.norm import EPS, Norm
from .._systems.system import Linearisation
from . import choose
from .bordered import BorderCorrection
from .fields_alone import FieldsAlone, can_leave_out_scalars
from .shifted import Context, Coupling, ShiftedSolver

_KRYLOV_RTOL = 1e-3  # Newton's method makes up the rest
_MOST_KRYLOV = 30  # iterations, each of which keeps two arrays of stages
_EASY_KRYLOV = 6  # iterations: the solver would then have done by itself
_TRIAL_ITERATIONS, _LAST_ITERATIONS = 4, 2  # on linear equations; and those whose rate counts
_SOUND_RATES = {False: 0.35, True: 0.5}  # by whether the shifts are real, which gain 0.25 at best
SLOWEST_FOR_ONE_STAGE = 0.2  # the rate at which a diagonal method makes a new Jacobian
_SHORTENINGS = 24  # of steps, for a weak solver: a run that needs more may want far longer ones
_MOST_FAILURES = 2  # in a row: a shorter step is then no cure, whatever the trial says
_VOUCHED = 2.0  # times a step at which the solver was sound: a trial takes as long as a step
_SOLVED = 1e-6  # of the first correction: what is left may be round-off, which has no rate


class Residual(Protocol):
    """Equations r(d) = 0, at increments d that place the stages y."""

    y: Array
    norm: Norm
    may_shorten: bool  # whether a failure only leads to a shorter step

    def residual_at(self, offset: Array) -> Array: ...

    def rises(self, d: Array) -> Array: ...


class NewtonMatrix:
    """Solves with the solver that `choose` picks, and keeps the means of floating fields.

    That solver has the Jacobian's pattern alone. What a border adds is a correction of low rank.

    If Newton's method is slow with an inexact solver, that is tried on linear equations. One that
    proves too weak is strengthened in three steps. It is fitted to the Jacobian, then a Krylov
    method joins it, and at last a factorisation takes its place.
    """

    def __init__(
        self, context: Context, coupling: Coupling, members: int, ksp: PETSc.KSP | None = None
    ) -> None:
        """If the solver is PETSc's, it uses `ksp`, whose owner then reads the options."""
        self.solver: ShiftedSolver
        if can_leave_out_scalars(context, coupling):
            self.solver = FieldsAlone(context, coupling, members)
        else:
            self.solver = choose.make_solver(context, coupling, members, ksp)
        self.context = context
        self._system = context.system
        self._jacobians = context.jacobians
        self.found: Linearisation | None = None
        self._correction: BorderCorrection | None = None
        self.h = np.zeros(members)  # the step sizes that it is set up for
        self._krylov_solves = 0  # easy ones, for which the Krylov method stays on
        self._patience = 1  # as many, the next time that it is switched on
        self._sound_step = 0.0  # the last at which the solver has passed its trial
        self._failures = 0  # of Newton's method, in a row
        self._shortenings_left = _SHORTENINGS
        self._krylov_iterations = 0  # of the last correction

    @property
    def uses_krylov(self) -> bool:
        return self._krylov_solves > 0 or not self._jacobians.complete

    def setup(self, found: Linearisation, h: Array) -> None:
        self.found = found
        self.h = h
        coupling = self.solver.coupling
        split = coupling.exact if self.solver.exact else coupling.real
        self._system.work.factorisations += len(h) * len(split.shifts)
        self.solver.setup(found, h)
        self._correction = None
        if found.border is not None:
            split = coupling.real if self.solver.skew else coupling.exact
            self._correction = BorderCorrection(found.border, h, split, self._solve_on_pattern)

    def solve(self, b: Array, out: Array | None = None) -> Array:
        """Apply the solver once. The matrix of a lone member serves any number of them."""
        out = self._solve_on_pattern(b, out)
        if self._correction is not None:
            self._correction.add_to(out)
        return out

    def _solve_on_pattern(self, b: Array, out: Array | None = None) -> Array:
        out = np.empty_like(b) if out is None else out
        self._system.work.solves += b.shape[1] * b.shape[2]
        self._system.work.rounds += 1
        solve = self.solver.solve if b.shape[1] == self.solver.members else self.solver.solve_each
        if (floating := self._system.floating) is None:
            solve(b, out)
        else:
            solve(floating.balanced(b), out)
            floating.centre(out)
        return out

    def correct(self, equations: Residual, residual: Array, out: Array) -> None:
        """Write Newton's correction into `out`."""
        if self.uses_krylov:
            out[...] = self._by_krylov(equations, residual)
        else:
            self.solve(residual, out)

    def strengthen(self, equations: Residual, residual: Array) -> bool:
        """Take the next of the three steps, and tell if there was one. A set-up must follow."""
        if self.solver.exact:
            return False
        if self.uses_krylov:
            return self._krylov_iterations == _MOST_KRYLOV and self.escalate()
        if self._blames_the_step(equations, residual):
            return False
        if not self.solver.refit():
            self._krylov_solves = self._patience
            self._patience *= 2
        return True

    def review(self, failed: bool) -> None:
        """After Newton's method has ended, see whether the Krylov method is still the right aid."""
        self._failures = failed * (self._failures + 1)
        iterations = self._krylov_iterations if self._krylov_solves else self.solver.iterations
        self._krylov_solves -= self._krylov_solves > 0 and iterations <= _EASY_KRYLOV
        if iterations >= _MOST_KRYLOV and self.escalate():
            assert self.found is not None
            self.setup(self.found, self.h)

    def _blames_the_step(self, equations: Residual, residual: Array) -> bool:
        """Tell whether a shorter step is a better cure than a stronger solver."""
        if equations.may_shorten and self.solver.suits_shorter_steps and self._shortenings_left:
            self._shortenings_left -= 1
            return True
        if self._failures >= _MOST_FAILURES:
            return False
        if self.solver.coupling.stages > 1 and self.h.max() < _VOUCHED * self._sound_step:
            return True
        if self._is_weak(equations, residual):
            return False
        self._sound_step = self.h.max()
        return True

    def _is_weak(self, equations: Residual, residual: Array) -> bool:
        """Tell whether the solver is slow even on linear equations, starting from a residual."""
        assert self.found is not None
        system, norm = self._system, equations.norm
        weights = norm.weights(np.ascontiguousarray(equations.y[..., -1]))
        left = np.nan_to_num(residual, posinf=0.0, neginf=0.0)
        sizes = []
        for _ in range(_TRIAL_ITERATIONS + 1):
            x = self.solve(left)
            rises = equations.rises(x)
            sum_sizes(rises, moves := np.empty(x.shape[:2]))
            sizes.append(norm.columns(moves, weights))
            for b, h in enumerate(self.h):
                found = self.found.of(b)
                mass = found.mass
                left[:, b] += h * system.change(found, rises[:, b])[0]
                left[:, b] -= x[:, b] if mass is None else system.times(mass, x[:, b])[0]
        is_coupled = self.solver.coupling.stages > 1
        rate = _SOUND_RATES[self.solver.skew] if is_coupled else SLOWEST_FOR_ONE_STAGE / 2
        last = sizes[-1] <= rate**_LAST_ITERATIONS * sizes[-1 - _LAST_ITERATIONS]
        return not (last | (sizes[-1] <= _SOLVED * sizes[0])).all()

    def escalate(self) -> bool:
        """Put a factorisation in the place of an inexact solver, and tell if that could be done."""
        if (surer := choose.last_resort(self.solver)) is not None:
            self.solver.destroy()
            self.solver = surer
            self._krylov_solves = 0
        return surer is not None

    def _by_krylov(self, equations: Residual, residual: Array) -> Array:
        """Solve with the true derivative of the residual, whose products come from differences.

        This is the generalised conjugate residual method (Eisenstat, Elman and Schultz 1983) for
        each member, with the solver as its preconditioner.
        """
        norm, y = equations.norm, equations.y
        weights = 1 / norm.tolerances(np.ascontiguousarray(y[..., -1]))[..., None]

        def dot(a: Array, b: Array) -> Array:
            return norm.total(np.einsum("ibs,ibs->b", a * weights, b * weights))[:, None]

        def over(a: Array | float, b: Array) -> Array:
            return np.divide(a, b, out=np.zeros_like(b), where=b > 0)

        left = self.solve(residual)
        correction = np.zeros_like(left)
        remaining = first = dot(left, left)
        reach = np.sqrt(EPS * np.maximum(dot(y, y), first))  # of a difference
        searched: list[tuple[Array, Array]] = []  # directions p, and their orthonormal images q
        while len(searched) < _MOST_KRYLOV and (remaining > _KRYLOV_RTOL**2 * first).any():
            p = left * over(reach, np.sqrt(remaining))
            q = self.solve(equations.residual_at(p) - residual)
            for earlier_p, earlier_q in searched:
                overlap = dot(q, earlier_q)
                p, q = p - overlap * earlier_p, q - overlap * earlier_q
            scale = over(1.0, np.sqrt(dot(q, q)))
            searched.append((p := scale * p, q := scale * q))
            share = dot(left, q)
            correction += share * p
            left = left - share * q
            remaining = dot(left, left)
        self._krylov_iterations = len(searched)
        return correction + left
