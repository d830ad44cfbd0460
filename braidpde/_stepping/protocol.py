"""All that the layers above know of time stepping. States are rows, one for each member."""

from typing import NamedTuple, Protocol

import numpy as np

from .._types import Array


class Step(NamedTuple):
    """The result of one step for each member of a batch."""

    u: Array
    error: Array  # the estimate in units of the tolerance; infinite where the step failed
    slope: (
        Array | None
    )  # derivatives at the end, if known: passing them on makes the next step cheaper

    @property
    def failed(self) -> Array:
        return ~np.isfinite(self.error)


class Stepper(Protocol):
    """A one-step method. Its members are independent: a failure spoils no other."""

    order: int  # of the global error
    estimate_order: int  # the power of h in the error estimate
    stability: float  # the largest stable h |lambda|; infinite for an implicit method
    width: int  # the most members to pass at once
    overhead: float  # the fixed cost of a call, in units of the cost of a member

    def step(self, t0: Array, t1: Array, u: Array, slope: Array | None = None) -> Step:
        """Advance each row of u from its t0 to its t1."""
        ...

    def stiffness(self, t: Array, u: Array) -> Array:
        """Estimate the largest |lambda| at each row of u. Called only if `stability` is finite."""
        ...

    def destroy(self) -> None:
        """Release PETSc objects, collectively."""
        ...
