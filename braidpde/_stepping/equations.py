"""The stage equations of a batch, and the verdict on each member's Newton iteration."""

import numpy as np

from .._base.types import Array
from .._kernels import stages
from .._space.norm import EPS, Norm
from .._systems.system import Linearisation, System
from .accuracy import ALGEBRAIC, Allowance


class StageEquations:
    """r(d) = d - gamma h f(t, y) = 0 with y = z + d, for members in columns.

    Sizes are in the error norm, in units of the tolerance. A failed member is parked at the
    step's start with a zero residual, where it disturbs no other.
    """

    def __init__(self, system: System, norm: Norm, allowance: Allowance, width: int) -> None:
        self.system, self._norm, self._allowance = system, norm, allowance
        self.resolution = norm.resolution
        shape = len(system.initial), width
        self.z, self.r, self.correction = (np.zeros(shape) for _ in range(3))
        self.d = self.y = np.zeros((0, width))  # the stepper's arrays, set for each stage
        self.failed, self.done = np.zeros(width, bool), np.zeros(width, bool)
        self.size = self.previous = self._nothing = np.zeros(width)
        self._unknown_rate = np.full(width, 0.9)
        self.any_failed = False
        self._age = -1

    def begin_step(
        self, u: Array, gamma_h: Array, order: int, continued: bool, floor: float
    ) -> None:
        """Set the accuracy that this step's stages need."""
        self._start, self.gamma_h = u, gamma_h
        if self.any_failed:
            self.failed[:] = self.any_failed = False
        self._age = (self._age + 1) % 8 if continued else 0
        self._weights = self._norm.weights(u)
        if self._age == 0 or self._weights is not None:  # the state's size changes slowly
            size = self._norm.columns(u, self._weights)
            self.noise = 2 * EPS * size
            # A solution 1/x tolerances large takes some x^(-1/order) steps, and their errors add.
            share = min(self._allowance.algebraic, ALGEBRAIC) / (2 * self._allowance.growth)
            share *= np.maximum(size, 1e3) ** (-1 / max(order, 2))
            self._tight = np.maximum(share, self.noise)
        self.tolerance = np.maximum(self._tight, floor)

    def begin_stage(self, t: Array) -> None:
        """Start an iteration from the guess in d."""
        self.t = t
        self.done[:] = self.failed
        self.size = self._nothing  # no rate can be formed from this
        if self.system.constrained:
            self.system.constrain(t, self.z)
            np.add(self.z, self.d, out=self.y)
        if self.any_failed:
            self.fail(self.failed)

    def residual(self, d: Array, out: Array, screen: bool) -> None:
        """Evaluate r. With `screen`, catch NaNs before a solver can mix them across members."""
        self.system.residual(self.t, self.y, d, self.gamma_h, out)
        if screen and not (finite := self._norm.finite(out.T)).all():
            self.fail(~finite, park=False)
        if self.any_failed:
            out[:, self.failed] = 0.0

    def linearise(self, d: Array) -> Linearisation:
        """Differentiate the equations at y, where the increment is d."""
        rate = d / self.gamma_h if self.system.has_mass else None
        return self.system.linearise(self.t, self.y, rate, self.resolution)

    def update(self) -> None:
        """Apply `correction`."""
        stages.newton_update(self.correction, self.z, self.d, self.y)

    def judge(self, least: float, rate: Array | None = None) -> float:
        """Measure `correction`, and mark the members that are `done`.

        Returns -1 if all are, and else the worst rate of convergence among the others. No rate
        below `least` is believed, and a first correction is judged by the given `rate`.
        """
        self.previous, self.size = self.size, self._norm.columns(self.correction, self._weights)
        rate = self._unknown_rate if rate is None else rate
        sizes = self.size, self.previous, self.tolerance, self.noise
        return stages.judge(*sizes, rate, least, self.done)

    def is_negligible(self) -> bool:
        """Tell whether `correction` is too small to matter, for all members."""
        size = self._norm.columns(self.correction, self._weights)
        return bool((size <= np.maximum(self.tolerance, 16 * self.noise)).all())

    def fail(self, members: Array, park: bool = True) -> None:
        """Give up on some members for the rest of the step."""
        self.failed |= members
        self.done |= members
        self.any_failed = bool(self.failed.any())
        if park:
            self.z[:, members] = self.y[:, members] = self._start[:, members]
            self.d[:, members] = 0.0
