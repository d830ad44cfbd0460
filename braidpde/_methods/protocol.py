"""All that the layers above know of time stepping. States are rows, one for each member."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._base.types import Array, Indices, Mask, Sizes, States, Times
from .._space.norm import Norm
from .._systems.discretisation import Discretisation
from .._systems.system import System
from .spectrum import Eigenvalue

_CALL_COST = 8000  # a call's overhead in Python equals the arithmetic on about this many unknowns

# (member, times within its step) -> the states there, as accurate as the tolerance asks.
Interpolant = Callable[[int, Times], States]


class Step(NamedTuple):
    """The result of one step for each member of a batch."""

    u: States
    error: Sizes  # the estimate; infinite where the step failed
    # A row for each member, such as derivatives at the end, that makes its next step cheaper.
    hint: Array | None
    dense: Interpolant | None = None  # valid until the stepper is called again
    # As `dense`, with a member for each time. It pays where most members have one in their step.
    dense_of_all: Callable[[Indices, Times], States] | None = None

    @property
    def failed(self) -> Mask:
        return ~np.isfinite(self.error)


def overhead_of(system: System) -> float:
    """Return the fixed cost of a call of the right-hand side, in units of that of a member."""
    return _CALL_COST * system.comm.size / system.size if system.vectorised else 0.0


class Stepper(Protocol):
    """A one-step method. Its members are independent: a failure spoils no other."""

    discretisation: Discretisation  # what it steps
    norm: Norm  # that one's, in which its estimates are measured
    order: int  # of the global error
    estimate_order: int  # the power of h in the error estimate
    degree: int  # of the polynomial that follows the solution within a step
    calls: float  # of the right-hand side in a usual step
    stability: float  # the largest stable h |lambda|; infinite for an implicit method
    width: int  # the most members to pass at once
    overhead: float  # the fixed cost of a call, in units of the cost of a member

    def step(
        self, t0: Times, t1: Times, u: States, hint: Array | None = None, floor: float = 0.0
    ) -> Step:
        """Advance each row of u from its t0 to its t1.

        `hint` is that of the step which ended at u. Iterations may stop at an error of `floor`
        tolerances, which saves work in steps that nobody will keep.
        """
        ...

    def stiffness(self, t: Times, u: States) -> Eigenvalue:
        """Estimate what `stability` bounds, at each row of u. Called only if that is finite."""
        ...

    def destroy(self) -> None:
        """Release PETSc objects, collectively."""
        ...


class Wrapper:
    """A stepper that adds something to another's steps."""

    def __init__(self, inner: Stepper) -> None:
        self.inner = inner
        self.order = inner.order
        self.estimate_order = inner.estimate_order
        self.degree = inner.degree
        self.calls = inner.calls
        self.stability = inner.stability
        self.discretisation = inner.discretisation
        self.norm = inner.norm
        self.width = inner.width
        self.overhead = inner.overhead

    def stiffness(self, t: Times, u: States) -> Eigenvalue:
        return self.inner.stiffness(t, u)

    def destroy(self) -> None:
        self.inner.destroy()
