"""Steps of an algebraic system from states that need not meet its constraints."""

import numpy as np

from .._base.types import Array, States, Times
from .._systems.constraints import Constraints
from .protocol import Step, Stepper, Wrapper


class Consistent(Wrapper):
    """Projects the start of every step that follows no other.

    A breakpoint makes algebraic unknowns jump, and an iterate of the cycles has them slightly off.
    No step is short enough to make either look smooth.
    """

    def __init__(self, stepper: Stepper, constraints: Constraints) -> None:
        super().__init__(stepper)
        self._constraints = constraints

    def step(
        self, t0: Times, t1: Times, u: States, hint: Array | None = None, floor: float = 0.0
    ) -> Step:
        if hint is None:
            u = self._constraints.project(np.nextafter(t0, t1), np.ascontiguousarray(u.T)).T
        return self.inner.step(t0, t1, u, hint, floor)

    def destroy(self) -> None:
        super().destroy()
        self._constraints.destroy()
