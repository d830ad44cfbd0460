"""A user's own stepper, with error estimates from step doubling."""

import numpy as np

from .._base.types import Array
from .._space.norm import EPS
from .._systems.discretisation import Discretisation
from .._systems.external import ExternalState
from .protocol import Step
from .spectrum import Eigenvalue


class BlackBox:
    """Advances by two half steps and compares with one whole; or, if not `doubled`, by one."""

    stability = np.inf
    width = 1
    overhead = 0.0

    def __init__(self, discretisation: Discretisation, doubled: bool) -> None:
        state = discretisation.state
        assert isinstance(state, ExternalState)
        self.discretisation = discretisation
        self._state = state
        self.norm = discretisation.norm
        self._doubled = doubled
        self.order = state.order
        self.estimate_order = max(state.order, 2)
        self.degree = state.order
        self.calls = 3.0 if doubled else 1.0

    def step(
        self, t0: Array, t1: Array, u: Array, hint: Array | None = None, floor: float = 0.0
    ) -> Step:
        new = whole = self._call(t0, t1, u)
        if self._doubled:
            middle = (t0 + t1) / 2
            new = self._call(middle, t1, self._call(t0, middle, u))
        size = self.norm(new, new)
        error = np.maximum(self.norm(new - whole, new) - 4 * EPS * size, 0) / (2**self.order - 1)
        # The local error is one power of h too small for the global one to follow the tolerance.
        # Its ratio to the solution's size tells how many such errors add up.
        power = self.estimate_order / (self.order + 1)
        error = error**power * np.maximum(size, error) ** (1 - power)
        return Step(new, np.fmin(error, np.inf), None)

    def stiffness(self, t: Array, u: Array) -> Eigenvalue:
        """A black box shows no Jacobian; its instabilities appear as cycles that stall."""
        return Eigenvalue.zero(len(t))

    def destroy(self) -> None:
        """The user's objects are the user's to destroy."""

    def _call(self, t0: Array, t1: Array, u: Array) -> Array:
        new = np.full(u.shape, np.nan)
        for b in np.flatnonzero(self.norm.finite(u)):
            new[b] = self._state.step(t0[b], t1[b], u[b])
        return new
