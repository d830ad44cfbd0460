"""The stage equations of a batch, and the verdict on each member's Newton iteration."""

import numpy as np

from .._base.types import Array, Batch, Mask, Times
from .._kernels import stages
from .._space.norm import EPS, Norm
from .._systems.system import Linearisation, System
from . import safeguards
from .accuracy import ALGEBRAIC, Allowance
from .kinks import KinkWatch
from .linear import LinearSolver
from .semismooth import Stages, solve_at_kink
from .sides import Sides

_UNKNOWN_RATE = 0.9
_UNSETTLED = 0.05  # of an unknown's change in the step: a correction that shows a poor prediction
_SIZE_LIFE = 8  # steps for which the size of the state is taken as known
_MOST_STAGES = 8  # of any diagonal method here
_LEAST_SIZE = 1e3  # tolerances: a smaller state still takes some steps


class StageEquations:
    """r(d) = M d - gamma h f(t, y) = 0 with y = z + d, for members in columns.

    Sizes are in the error norm, in units of the tolerance. A failed member is parked at the
    step's start with a zero residual, where it disturbs no other.
    """

    def __init__(
        self, system: System, norm: Norm, allowance: Allowance, width: int, linear: LinearSolver
    ) -> None:
        self.system, self.norm, self._allowance, self.linear = system, norm, allowance, linear
        shape = len(system.initial), width
        self.z, self.r, self._earlier, self.correction = (np.zeros(shape) for _ in range(4))
        self.d = self.y = np.zeros((0, width))  # the stepper's arrays, set for each stage
        self.failed, self.done = np.zeros(width, bool), np.zeros(width, bool)
        self.size = self.previous = self._nothing = np.zeros(width)
        self._unknown_rate = np.full(width, _UNKNOWN_RATE)
        self.any_failed = False
        self.mass: Array | None = None  # in the factors
        self._age = -1
        self._kinks = KinkWatch(system, norm, _MOST_STAGES)
        self.sides = Sides(system, shape)
        self._known: Batch | None = None  # z, if members have failed in this stage and lost it

    def begin_step(
        self, t: Times, u: Batch, gamma_h: Array, order: int, continued: bool, floor: float
    ) -> None:
        """Set the accuracy that this step's stages need."""
        self._start, self.gamma_h, self._is_guess = u, gamma_h, floor > 0
        self._t0 = t
        if self.any_failed:
            self.failed[:] = self.any_failed = False
        if not continued:
            self._kinks.forget()
        self.sides.begin_step(t, continued)
        self._age = (self._age + 1) % _SIZE_LIFE if continued else 0
        self.weights = self.norm.weights(u)
        if self._age == 0 or self.weights is not None:
            size = self.norm.columns(u, self.weights)
            self.noise = 2 * EPS * size
            # A solution 1/x tolerances large takes some x^(-1/order) steps, and their errors add.
            share = min(self._allowance.algebraic, ALGEBRAIC) / (2 * self._allowance.growth)
            share *= np.maximum(size, _LEAST_SIZE) ** (-1 / max(order, 2))
            self._tight = np.maximum(share, self.noise)
        self.tolerance = np.maximum(self._tight, floor)

    def begin_stage(self, t: Times) -> None:
        """Start an iteration from the guess in d."""
        self.t = t
        self.done[:] = self.failed
        self._failed_before = self.failed.copy() if self.any_failed else None
        self._known = None
        self.forget_sizes()
        if self.system.constrained:
            self.system.constrain(t, self.z)
            np.add(self.z, self.d, out=self.y)
        if self.any_failed:
            self.fail(self.failed)

    def forget_sizes(self) -> None:
        """Let no rate be formed from the last correction."""
        self.size = self._nothing

    def next_residual(self, screen: bool) -> None:
        """Evaluate r at d, and keep the one before."""
        self.r, self._earlier = self._earlier, self.r
        self.residual(self.y, self.d, self.r, screen)

    def residual(self, y: Batch, d: Batch, out: Batch, screen: bool) -> None:
        """Evaluate r. With `screen`, catch NaNs before a solver can mix them across members."""
        self.system.residual(self.t, y, d, self.gamma_h, out)
        if screen and not (finite := self.norm.finite(out.T)).all():
            self.fail(~finite, park=False)
        if self.any_failed:
            out[:, self.failed] = 0.0

    def linearise(self, y: Batch, d: Batch) -> Linearisation:
        rate = d / self.gamma_h if self.system.has_mass else None
        return self.system.linearise(self.t, y, rate, self.norm.tolerances(y))

    def factor(self) -> Linearisation:
        """Set up Newton's matrix at y."""
        self.linear.factor(found := self.linearise(self.y, self.d), self.gamma_h)
        self.mass = found.mass
        self._kinks.note(found, self.gamma_h)
        return found

    def update(self) -> None:
        """Apply `correction`."""
        stages.newton_update(self.correction, self.z, self.d, self.y)

    def take_back(self, members: Mask) -> None:
        """Undo the last correction of some members, which has led away."""
        self.correction[...] = np.where(members, -self.correction, 0.0)
        self.update()
        self.size = np.where(members, self.previous, self.size)

    def drop_prediction(self, members: Mask) -> None:
        """Put the unknowns of some members that are far from settled back to the step's start.

        A new Jacobian at a wild prediction can lead to another root of the equations, such as a
        negative concentration. Steps through such roots can pass the error test, yet be far off.
        """
        away = self.y - self._start
        unsettled = members & (abs(self.correction) > _UNSETTLED * abs(away))
        self.correction[...] = np.where(unsettled, away, 0.0)
        self.update()
        self.forget_sizes()

    def judge(self, least: float, rate: Array | None = None) -> float:
        """Measure `correction`, and mark the members that are `done`.

        Returns -1 if all are, and else the worst rate of convergence among the others. No rate
        below `least` is believed, and a first correction is judged by the given `rate`.
        """
        self.previous, self.size = self.size, self.norm.columns(self.correction, self.weights)
        rate = self._unknown_rate if rate is None else rate
        sizes = self.size, self.previous, self.tolerance, self.noise
        return stages.judge(*sizes, rate, least, self.done)

    def is_harmless(self) -> bool:
        """Tell whether the last residual bounds the error well enough, whatever the Jacobian."""
        if self._is_guess:
            return True
        return (
            not self.system.has_mass and self.norm.columns(self.r, self.weights).max() <= ALGEBRAIC
        )

    def deceived(self) -> Mask | None:
        if self.is_harmless() and (self._is_guess or self.linear.direct):
            return None
        residuals, y = (self.r[..., None], self._earlier[..., None]), self.y[..., None]
        return safeguards.deceived(
            self, residuals, self.correction, y, self.tolerance, self.linear.direct
        )

    def heed_kinks(self) -> None:
        """Solve again for the members at a kink, where the iteration may fail or be deceived."""
        kinks, kinked = self._kinks, None
        if self._known is not None:
            new = self.failed if self._failed_before is None else self.failed & ~self._failed_before
            kinked = new & kinks.at_failure(self._t0, self._start, self.gamma_h)
        due = not self._is_guess and kinks.is_due(1, self.y, self.gamma_h, self._residual_size)
        if due and not self.failed.all():
            found = ~self.failed & kinks.at_solution(self.t, self.y, self.d, self.gamma_h, self.r)
            kinked = found if kinked is None else kinked | found
        at_kinks = {} if kinked is None else self._solve_at_kinks(kinked)
        if self.system.work.kinks and kinks.found is not None:
            self.sides.note(kinks.found, at_kinks, self.gamma_h)

    def _solve_at_kinks(self, members: Mask) -> dict[int, Linearisation]:
        """Use the semismooth method, and return the Jacobian of each member that it solves."""
        found = {}
        for b in np.flatnonzero(members).tolist():
            z = (self.z if self._known is None else self._known)[:, [b]]
            stages = Stages(self.t[[b]], self.gamma_h[b], z, np.ones((1, 1)))
            root = solve_at_kink(self.system, self.norm, stages, self.y[:, [b]] - z)
            if root is None:
                self.fail(np.arange(len(members)) == b)
                continue
            self.z[:, [b]] = z
            self.d[:, [b]] = root.d
            self.y[:, [b]] = z + root.d
            self.failed[b] = False
            found[b] = root.found
        self.any_failed = bool(self.failed.any())
        return found

    def _residual_size(self) -> Array:
        return self.norm.columns(self.r, self.weights)

    def is_negligible(self, correction: Batch) -> bool:
        """Tell whether a correction is too small to matter, for all members."""
        size = self.norm.columns(correction, self.weights)
        return bool((size <= np.maximum(self.tolerance, 16 * self.noise)).all())

    def fail(self, members: Mask, park: bool = True) -> None:
        """Give up on some members for the rest of the step."""
        if self._known is None and (members & ~self.failed).any():
            self._known = self.z.copy()
        self.failed |= members
        self.done |= members
        self.any_failed = bool(self.failed.any())
        if park:
            self.z[:, members] = self.y[:, members] = self._start[:, members]
            self.d[:, members] = 0.0

    def fail_unless_finite(self) -> None:
        if not np.isfinite(self.size.sum()):
            self.fail(~np.isfinite(self.size))

    # What `safeguards` asks of equations, with an axis for the one stage:

    def residual_at(self, offset: Array) -> Array:
        offset, out = offset[..., 0], np.empty_like(self.d)
        self.system.residual(self.t, self.y + offset, self.d + offset, self.gamma_h, out)
        out[:, self.failed] = 0.0
        return out[..., None]

    def solve(self, residual: Array) -> Array:
        self.linear.solve(np.nan_to_num(residual[..., 0]), out := np.empty_like(self.d))
        return out[..., None]

    def moving(self, displacement: Batch) -> Array:
        return displacement[..., None]

    def moved(self, offset: Array) -> Array:
        return offset
