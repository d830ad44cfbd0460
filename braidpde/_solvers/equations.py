"""The stage equations of a Runge-Kutta step, for a batch.

    r[i] = M d[i] - h f(t[i], y[i]) = 0,  with  y = base + A d.

Radau IIA solves for all its stages at once, with the step's start as the base. A diagonal method
solves for one stage after another: A is then 1, h is gamma times the step, and the base holds the
earlier stages. Arrays of stages have the shape (unknowns, members, stages).
"""

from collections.abc import Callable

import numpy as np

from .._base.types import Array, Batch, Mask, Sizes, Times
from .._kernels import collocation
from .._kernels.verdicts import at_most
from .._systems.system import Linearisation
from . import safeguards
from .accuracy import ALGEBRAIC
from .matrix import NewtonMatrix

UNSETTLED = 0.05  # of an unknown's change in the step: a correction that shows a poor prediction


class StageEquations:
    """Meets the protocol of `newton`. Sizes are in units of the tolerance.

    A member that has failed is *parked* at the step's start with a zero residual, where it
    disturbs no other.
    """

    def __init__(self, matrix: NewtonMatrix) -> None:
        self.matrix = matrix
        self.system = matrix.solver.system
        self.coupling = matrix.solver.coupling
        self.norm = matrix.context.discretisation.norm
        self.jacobians = matrix.context.jacobians
        shape = len(self.system.initial), matrix.solver.members, self.coupling.stages
        self.y, self.r, self._earlier_r, self._work = np.zeros((4, *shape))
        # Only prescribed values give each stage a base of its own.
        self.base = np.zeros(shape if self.system.constrained else (*shape[:2], 1))
        self._change = np.zeros(shape[:2])  # the most that the last iteration has moved any stage
        self._columns = shape[0], shape[1] * shape[2]  # the shape in which a system takes stages
        self.may_shorten = False
        self.monitor: Callable[[Array], None] | None = None  # is shown each iteration's residual

    def begin_step(self, u: Batch, h: Array, is_guess: bool) -> None:
        """Start a step from u. Nobody will keep one that `is_guess`, so it needs no safeguards."""
        self.start = u
        self.h = h
        self.is_guess = is_guess
        self.weights = self.norm.weights(u)
        self.parked: Mask | None = None
        self._steps = h.repeat(self.coupling.stages)

    def begin(self, times: Array, d: Array, placed: bool = False) -> None:
        """Start from the guess d, once `base` is filled in, and y too if it is `placed`.

        `times` has a row for each stage.
        """
        self.times = times
        self.d = d
        self._times = times.T.ravel()
        if self.system.constrained:
            self.system.constrain(self._times, self.base.reshape(self._columns))
        if self.system.constrained or not placed:
            self.move_to(d)
        if self.parked is not None:
            self.park(self.parked)

    # What Newton's method asks of them:

    @property
    def exact(self) -> bool:
        return self.matrix.solver.exact or self.matrix.uses_krylov

    @property
    def skew(self) -> bool:
        return self.matrix.solver.skew and not self.matrix.uses_krylov

    def iterate(self) -> Sizes:
        self.r, self._earlier_r = self._earlier_r, self.r
        self.residual(self.y, self.d, self.r)
        if self.monitor is not None:
            self.monitor(self.r)
        self.matrix.correct(self, self.r, self._work)
        to_rises = self.coupling.to_rises
        collocation.correct(self._work, to_rises, self.base, self.d, self.y, self._change)
        self._residual_size: Sizes | None = None
        return self.norm.columns(self._change, self.weights)

    def correction(self) -> tuple[Array, Sizes]:
        self.residual(self.y, self.d, self.r)
        self.matrix.correct(self, self.r, correction := np.empty_like(self.d))
        return correction, self.norm.columns(abs(self.rises(correction)).max(axis=2), self.weights)

    def move_to(self, d: Array) -> None:
        self.d[...] = d
        collocation.place(self.base, self.d, self.coupling.to_rises, self.y)

    def linearise(self) -> None:
        """Differentiate at the middle stage, which is nearest to all the others."""
        i = self.coupling.stages // 2
        self.linearise_at(self.times[i], np.ascontiguousarray(self.y[..., i]), self.d[..., i])

    def strengthen(self) -> bool:
        return self.matrix.strengthen(self, self.r)

    def drop_guess(self, slow: Mask, diverged: Mask) -> None:
        """Send unknowns back to the step's start: all if they diverge, and else the unsettled.

        A new Jacobian at a wild prediction can lead to another root of the equations, such as a
        negative concentration. Steps through such roots can pass the error test, yet be far off.
        """
        away = abs(self.y - self.start[..., None]).max(axis=2)
        self.restart(diverged | (slow & ~(self._change <= UNSETTLED * away)))

    def is_harmless(self) -> bool:
        """Without a mass, no error is larger than the residual, as long as the step is stable."""
        return self.is_guess or (
            not self.system.has_mass and at_most(self.residual_size(), ALGEBRAIC)
        )

    def deceived(self, tolerance: Sizes) -> Mask | None:
        exact = self.matrix.solver.exact
        if (exact or self.is_guess) and self.is_harmless():
            return None
        return safeguards.deceived(self, (self.r, self._earlier_r), self._change, tolerance, exact)

    # What the steppers and the safeguards ask:

    def linearise_at(self, t: Times, y: Batch, d: Batch) -> Linearisation:
        """Set up Newton's matrix with the Jacobian at one stage."""
        self.matrix.found = None  # frees the old one first
        self.matrix.setup(found := self.jacobian_at(t, y, d), self.h)
        return found

    def jacobian_at(self, t: Times, y: Batch, d: Batch) -> Linearisation:
        rate = d / self.h if self.system.has_mass else None
        found = self.jacobians.at(t, y, rate, self.norm.tolerances(y))
        if np.isfinite(found.jacobian.sum()):
            return found
        # Any finite matrix will do for such a member: its residual decides its fate.
        return found._replace(jacobian=np.nan_to_num(found.jacobian, posinf=0.0, neginf=0.0))

    def residual(self, y: Array, d: Array, out: Array) -> Array:
        shape = self._columns
        self.system.residual(
            self._times, y.reshape(shape), d.reshape(shape), self._steps, out.reshape(shape)
        )
        if self.parked is not None:
            out[:, self.parked] = 0.0
        return out

    def residual_at(self, offset: Array) -> Array:
        """Return r(d + offset), leaving d and y as they are. The next call overwrites it."""
        return self.residual(self.y + self.rises(offset), self.d + offset, self._work)

    def residual_size(self) -> Sizes:
        """Measure the residual of the last iteration, summed over the stages."""
        if self._residual_size is None:
            r = self.r[..., 0]
            if self.coupling.stages > 1:
                collocation.sum_sizes(self.r, r := np.empty_like(self._change))
            self._residual_size = self.norm.columns(r, self.weights)
        return self._residual_size

    def effect_of(self, defect: Batch) -> Batch:
        """Return the error at the step's end, were all its stages to have this residual.

        It overwrites the residual of the last iteration.
        """
        self.r[...] = defect[..., None]
        collocation.mix(self.matrix.solve(self.r, self._work), self.coupling.to_rises, self.r)
        return self.r[..., -1].copy()

    def rises(self, d: Array) -> Array:
        """Return A d, which is how far some increments move the stages."""
        collocation.mix(d, self.coupling.to_rises, out := np.empty_like(d))
        return out

    def move_stages_to(self, y: Array) -> None:
        """As `move_to`, given the stages. They are overwritten."""
        y -= self.base
        collocation.mix(y, self.coupling.to_increments, self.d)
        collocation.place(self.base, self.d, self.coupling.to_rises, self.y)

    def shift(self, start: Batch, stages: Batch) -> None:
        """Move the start of a lone member by so much, and its stages by the columns of `stages`."""
        self.start += start
        self.base[...] = self.start[..., None]
        if self.system.constrained:
            self.system.constrain(self._times, self.base.reshape(self._columns))
        self.move_stages_to(np.add(self.y, stages[:, None], out=self._work))

    def restart(self, which: Mask) -> None:
        """Send some members back to the step's start, or some unknowns of each."""
        y = self.start[..., None].repeat(self.coupling.stages, axis=2)
        if self.system.constrained:
            self.system.constrain(self._times, y.reshape(self._columns))
        at_start = (y - self.base) @ self.coupling.to_increments
        self.move_to(np.where(which[..., None], at_start, self.d))

    def park(self, members: Mask) -> None:
        """Give up on some members for the rest of the step."""
        self.parked = members if self.parked is None else self.parked | members
        self.base[:, members] = self.y[:, members] = self.start[:, members, None]
        self.d[:, members] = 0.0
