"""The collocation equations of a batch, and the moves that Newton's method makes on them."""

from typing import Protocol

import numpy as np

from ..._base.types import Array, Batch, Mask, Sizes, Times
from ..._kernels import collocation
from ..._kernels.stages import stage_times
from ..._space.norm import Norm
from ..._systems.system import Linearisation, System
from .. import safeguards
from ..kinks import KinkWatch, has_switched, row_sums
from ..semismooth import Stages, solve_at_kink
from .tableau import RadauTableau


class Shifts(Protocol):
    """Newton's matrix I x M - h A x J, or a matrix near it, for each member."""

    exact: bool

    @property
    def cost(self) -> float:
        """The work of `factor`, in rounds of Newton's method."""
        ...

    def factor(self, linearisation: Linearisation, h: Array) -> None: ...

    def solve(self, residual: Array, out: Array) -> None:
        """A member whose solve fails gets values that are not finite."""
        ...

    def refit(self) -> bool:
        """Fit the solver to the last Jacobian, if it can still be. It must then be factored."""
        ...

    def escalate(self) -> bool:
        """Change to a surer and dearer solver, if there is one. It must then be factored."""
        ...

    def destroy(self) -> None: ...


class Collocation:
    """r[i] = M d[i] - h f(t + c[i] h, y[i]) = 0, with y = u + A d.

    A failed member is parked at the step's start with a zero residual, where it disturbs no
    other. Sizes are in units of the tolerance.
    """

    def __init__(
        self, tableau: RadauTableau, system: System, norm: Norm, shifts: Shifts, members: int
    ) -> None:
        self._tableau, self.system, self.norm, self.shifts = tableau, system, norm, shifts
        n = len(system.initial)
        self._shape, self._columns = (n, members, tableau.stages), (n, members * tableau.stages)
        self._base, self.y, self._r, self._earlier, self._work = np.zeros((5, *self._shape))
        self._change = np.zeros((n, members))
        self.parked: Mask | None = None
        self.krylov_iterations = 0  # of the last round

    def begin(self, t0: Times, t1: Times, u: Batch, guess: Array) -> None:
        """Start a step from u with the increments `guess`, which become `d`."""
        self.h, self.d, self.parked, self._start = t1 - t0, guess, None, u
        self._t0 = t0
        self.switched: Mask | None = None  # the unknowns whose stages lie on both sides of a kink
        self.times = stage_times(t0, t1, self._tableau.c)
        self._times, self._steps = self.times.T.ravel(), self.h.repeat(self._shape[2])
        self.weights = self.norm.weights(u)
        collocation.repeat(u, self._base)
        if self.system.constrained:
            self.system.constrain(self._times, self._base.reshape(self._columns))
        collocation.place(self._base, guess, self._tableau.to_rises, self.y)

    def iterate(self, krylov: bool) -> Sizes:
        """Make one round of Newton's method, and return how far it has moved the stages."""
        self._r, self._earlier = self._earlier, self._r
        self._residual(self.y, self.d, self._r)
        if krylov:
            self._work, self.krylov_iterations = safeguards.krylov_correction(self, self._r, self.y)
        else:
            self.shifts.solve(self._r, self._work)
        to_rises = self._tableau.to_rises
        collocation.correct(self._work, to_rises, self._base, self.d, self.y, self._change)
        return self.norm.columns(self._change, self.weights)

    def residual_size(self) -> Sizes:
        """Measure the last round's residual, which bounds its error if M is the identity."""
        return self.norm.columns(np.abs(self._r).sum(axis=2), self.weights)

    def deceived(self, tolerance: Sizes) -> Mask | None:
        residuals, exact = (self._r, self._earlier), self.shifts.exact
        return safeguards.deceived(self, residuals, self._change, self.y, tolerance, exact)

    def linearise(self) -> Linearisation:
        """Differentiate at the middle stage, which is nearest to all the others."""
        i = self._shape[2] // 2
        rate = self.d[..., i] / self.h if self.system.has_mass else None
        return self._linearise(self.times[i], np.ascontiguousarray(self.y[..., i]), rate)

    def jacobian_is_off(self) -> bool:
        """Check a new Jacobian at the step's start. That spoils the factors."""
        t, u = self.times[0], np.ascontiguousarray(self._base[..., 0])
        found = self._linearise(t, u, np.zeros_like(u) if self.system.has_mass else None)
        self.shifts.factor(found, self.h)
        return safeguards.jacobian_is_off(self, t, u, self.h, found, self._shape[2])

    def effect_of(self, t: Times, y: Batch, d: Batch) -> Batch:
        """Return the error at the step's end, were the defect of (y, d) to last all through it."""
        defect = np.empty_like(y)
        self.system.residual(t, y, d, self.h, defect)
        collocation.repeat(defect, self._r)
        self.shifts.solve(self._r, self._work)
        collocation.mix(self._work, self._tableau.to_rises, self._r)
        return np.ascontiguousarray(self._r[..., -1])

    def members_at_kinks(self, watch: KinkWatch, failed: bool) -> Mask:
        """Probe at the step's start if the iteration has failed, and else at its stages."""
        if failed:
            return watch.at_failure(np.nextafter(self._t0, np.inf), self._start, self.h)
        kinked = np.zeros(len(self.h), bool)
        # A stage may be held at a kink that the end has left, if there are any.
        stages = self._shape[2] if self.system.work.kinks else 1
        for i in range(-1, -1 - stages, -1):
            y, d, r = (np.ascontiguousarray(a[..., i]) for a in (self.y, self.d, self._r))
            kinked |= watch.at_solution(self.times[i], y, d, self.h, r)
            if kinked.all():
                break
        return kinked

    def solve_at_kinks(self, members: Mask) -> Mask:
        """Solve for some members by the semismooth method, and return those for which it fails."""
        failed = members.copy()
        self.switched = np.zeros(self._shape[:2], bool)
        for b in np.flatnonzero(members):
            t = self.times[:, b].copy()
            stages = Stages(t, self.h[b], self._base[:, b], self._tableau.to_rises)
            if root := solve_at_kink(self.system, self.norm, stages, self.d[:, b].copy()):
                self.d[:, b] = root.d
                rows = np.atleast_2d(row_sums(self.system, root.found.jacobian))
                at_rest = (
                    np.max(np.atleast_2d(row_sums(self.system, root.found.mass)), 1) / self.h[b]
                )
                self.switched[:, b] = has_switched(rows.min(axis=1), rows.max(axis=1), at_rest)
                failed[b] = False
        collocation.place(self._base, self.d, self._tableau.to_rises, self.y)
        return failed

    def restart(self, members: Mask) -> None:
        """Send some members back to the step's start."""
        self.d[:, members] = 0.0
        collocation.place(self._base, self.d, self._tableau.to_rises, self.y)

    def park(self, members: Mask) -> None:
        """Give up on some members for the rest of the step."""
        self.parked = members if self.parked is None else self.parked | members
        self.restart(members)

    def residual_at(self, offset: Array) -> Array:
        self._residual(self.y + self.moved(offset), self.d + offset, out := np.empty(self._shape))
        return out

    def solve(self, residual: Array) -> Array:
        self.shifts.solve(residual, out := np.empty(self._shape))
        return out

    def moving(self, displacement: Batch) -> Array:
        return displacement[..., None] * self._tableau.level_rise

    def moved(self, offset: Array) -> Array:
        collocation.mix(offset, self._tableau.to_rises, out := np.empty(self._shape))
        return out

    def _linearise(self, t: Times, y: Batch, rate: Batch | None) -> Linearisation:
        found = self.system.linearise(t, y, rate, self.norm.tolerances(y))
        if np.isfinite(found.jacobian.sum()):
            return found
        # Any finite matrix will do for such a member: its residual decides its fate.
        return found._replace(jacobian=np.nan_to_num(found.jacobian, posinf=0.0, neginf=0.0))

    def _residual(self, y: Array, d: Array, out: Array) -> None:
        y, d = y.reshape(self._columns), d.reshape(self._columns)
        self.system.residual(self._times, y, d, self._steps, out.reshape(self._columns))
        if self.parked is not None:
            out[:, self.parked] = 0.0
