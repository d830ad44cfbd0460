"""The linear systems of an implicit step, and the interface of every solver for them.

Newton's matrix for the s stages of a step is I x M - h A x J, where x is Kronecker's product and A
the method's matrix. If A = Q diag(d) Q^-1, a change of basis splits it into the *shifted systems*
M - h d_i J (Butcher 1976). A stage of a diagonal method is the case s = 1 and A = 1.

Arrays of stages have the shape (unknowns, members, stages).
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base.types import Array
from .._kernels.collocation import mix
from .._parallel.crew import Replicas
from .._parallel.database import Database
from .._systems.discretisation import Discretisation
from .._systems.findings import Findings
from .._systems.jacobians import Jacobians
from .._systems.system import Linearisation, System


class Decoupling(NamedTuple):
    """A change of basis that splits Newton's matrix into one system M - h shift J a shift.

    Both matrices multiply an array of stages from the right. With complex shifts, the columns of
    `apart` are real and imaginary parts in turn, and one of each conjugate pair is left out.
    """

    shifts: Array
    apart: Array
    together: Array

    def separate(self, b: Array) -> Array:
        """Return the right-hand sides of the shifted systems, with the shifts on the last axis."""
        parts = np.empty((*b.shape[:2], self.apart.shape[1]))
        mix(b, self.apart, parts)
        return parts.view(self.shifts.dtype)

    def combine(self, x: Array, out: Array) -> None:
        """Turn the solutions of the shifted systems into that for the stages."""
        mix(np.ascontiguousarray(x).view(float), self.together, out)

    def transposed(self) -> "Decoupling":
        """Return the one that goes with the conjugate transposes of the shifted systems."""
        return Decoupling(self.shifts, self.together.T.copy(), self.apart.T.copy())


class Coupling:
    """The matrix A of stages that are solved for together, y = base + A d, and its decouplings.

    `exact` has the eigenvalues of A, which are mostly complex. `real` has the real ones of a
    matrix near A, for solvers that know no complex numbers. Newton's method is then slower, and
    its limit the same.
    """

    def __init__(self, a: Array, real_shifts: ArrayLike, real_basis: Array) -> None:
        self.stages = len(a)
        self.to_rises = a.T.copy()  # from the right, it turns d into y - base
        self.to_increments = np.linalg.inv(self.to_rises)
        apart = np.linalg.inv(real_basis).T.copy()
        self.real = Decoupling(np.array(real_shifts), apart, real_basis.T.copy())

    @cached_property
    def exact(self) -> Decoupling:
        return self.real if self.stages == 1 else _by_eigenvalues(self.to_rises.T)


def _by_eigenvalues(a: Array) -> Decoupling:
    values, vectors = np.linalg.eig(a)
    kept = values.imag >= 0
    apart = np.ascontiguousarray(np.linalg.inv(vectors)[kept].T).view(float)
    twice = np.where(values.imag > 0, 2, 1)  # a conjugate's share doubles the real part
    together = np.ascontiguousarray((twice * vectors.conj())[:, kept]).view(float).T
    return Decoupling(values[kept], apart, np.ascontiguousarray(together))


ONE_STAGE = Coupling(np.ones((1, 1)), [1.0], np.ones((1, 1)))


class Context(NamedTuple):
    """What the solvers of one stepper work on, and who has a say in them."""

    discretisation: Discretisation
    findings: Findings
    database: Database
    prefix: str  # of PETSc's options for them
    replicas: Replicas  # the stage ranks, which may share the shifts out
    adaptive: bool = False  # whether a step that fails is simply shortened

    @property
    def system(self) -> System:
        return self.discretisation.system

    @property
    def jacobians(self) -> Jacobians:
        return self.findings.jacobians(self.system)


class ShiftedSolver(ABC):
    """Solves with Newton's matrix, or with a matrix near it, for each member of a batch.

    All methods are collective over the space ranks. Costs are in iterations of Newton's method.
    Member b's matrix for a shift has these rows on this rank::

        pattern.matrix(found.of(b).shifted(pattern, h[b] * shift)[:, 0])

    Parameters
    ----------
    context
        Its `system.pattern` says where J and M have entries.
    coupling
        An `exact` solver uses `coupling.exact`, and any other `coupling.real`.
    members
        The width of every batch that this solver will get.
    """

    exact = False  # whether a solve is right to round-off
    distributed = False  # whether it can serve on several space ranks
    spoilt = False  # whether the last solve has failed for all members, though one may be to blame
    suits_shorter_steps = False  # whether it is weak only because the steps are a little too long
    iterations = 1  # of the last solve
    setup_cost = 0.0  # for new step sizes. Above 2, a set-up is kept while they change little
    jacobian_cost = 0.0  # what a new Jacobian adds to that

    def __init__(self, context: Context, coupling: Coupling, members: int) -> None:
        self.context = context
        self.system = context.system
        self.coupling = coupling
        self.members = members

    @property
    def skew(self) -> bool:
        """Whether it uses real shifts for several stages, which only approximate A."""
        return self.coupling.stages > 1 and not self.exact

    @abstractmethod
    def setup(self, found: Linearisation, h: Array) -> None:
        """Prepare for each member's J, M and step size. `found.of(b)` picks a member's.

        Where only the step sizes have changed, `found` is the same object as before.
        """

    @abstractmethod
    def solve(self, b: Array, out: Array) -> None:
        """Write the solution for b into `out`. A member that fails gets NaN or infinity."""

    @abstractmethod
    def solve_transposed(self, b: Array, out: Array) -> None:
        """As `solve`, with the transpose of the matrix, as adjoint equations and BiCG need it."""

    def solve_each(self, b: Array, out: Array) -> None:
        """As `solve` with one member, whose matrix serves for every member of b."""
        x = np.empty_like(b[:, :1], order="C")
        for member in range(b.shape[1]):
            self.solve(np.ascontiguousarray(b[:, member : member + 1]), x)
            out[:, member] = x[:, 0]

    def refit(self) -> bool:
        """Adapt to the last Jacobian, and tell whether that has changed anything."""
        return False

    def destroy(self) -> None:  # noqa: B027 - most solvers have nothing to release
        """Release PETSc objects."""
