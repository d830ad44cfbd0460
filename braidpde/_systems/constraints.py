"""Move the algebraic unknowns of a state until it meets the constraints."""

import numpy as np
from scipy import sparse

from .._base.errors import InputError
from .._base.types import Array, Batch, Times
from .._space.norm import EPS, Norm
from .mass import NullSpaces, SparseSolver, null_spaces
from .system import System

_MET = 1e-3  # tolerances
_MOST_ITERATIONS, _MOST_HALVINGS = 60, 30
_CANCELLED = 1e-6  # of the terms of an entry: what is left is the error of difference quotients
_LIFT = 1e-9  # of the diagonal, which makes a matrix with a known null space regular
_HIGHER_INDEX = (
    "the constraints do not determine the algebraic unknowns, so the problem has an index above 1 "
    "or no unique solution: differentiate the constraints until they do, or give an elliptic field "
    "a Dirichlet side"
)


class Constraints:
    """With Z and N the null spaces of M, Newton's method solves Z^T f(t, u + N a) = 0 for a.

    Its matrix Z^T J N is regular exactly if the index is 1.
    """

    def __init__(self, system: System, norm: Norm) -> None:
        self._system, self._norm = system, norm
        self._solver: SparseSolver | None = None

    def start(self, t: float, u: Array) -> Array:
        """Return a consistent initial value, or refuse the problem."""
        times, state = np.array([t]), u[:, None].copy()
        self._factor(times, state)
        if self._system.anywhere(self._singular):
            raise InputError(_HIGHER_INDEX)
        if (found := self._newton(times, state)) is None:
            raise InputError(
                "Newton's method finds no algebraic unknowns that meet the constraints at the "
                "start: give initial values that are nearer, and check that the index is 1"
            )
        return found[:, 0]

    def project(self, t: Times, u: Batch) -> Batch:
        """Return states that meet the constraints. A member that cannot stays as it is."""
        u = u.copy()
        self._system.constrain(t, u)
        if self._solver is None:
            self._factor(t[:1], u[:, :1].copy())
        off = ~(self._norm.columns(self._correction(t, u), self._norm.weights(u)) <= _MET)
        for b in np.flatnonzero(off):
            if (found := self._newton(t[[b]], u[:, [b]])) is not None:
                u[:, [b]] = found
        return u

    def destroy(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None

    def _newton(self, t: Times, u: Batch) -> Batch | None:
        """Iterate on one state, damping each correction until the next is smaller."""
        for _ in range(_MOST_ITERATIONS):
            self._factor(t, u)
            correction = self._correction(t, u)
            weights = self._norm.weights(u, u - correction)
            size, floor = (self._norm.columns(v, weights)[0] for v in (correction, 64 * EPS * u))
            if not size < np.inf:
                return None
            if size <= max(_MET, floor):
                return u - correction
            for damping in 0.5 ** np.arange(_MOST_HALVINGS):
                following = self._correction(t, u - damping * correction)
                if self._norm.columns(following, weights)[0] <= (1 - damping / 4) * size:
                    break
            else:
                return u if size <= 1 else None  # round-off in f can stall it above the floor
            u = u - damping * correction
        return None

    def _correction(self, t: Times, u: Batch) -> Batch:
        assert self._solver is not None
        violation = self._spaces.left.T @ self._system.evaluate(t, u)
        return np.ascontiguousarray(self._spaces.right @ self._solver.solve(violation))

    def _factor(self, t: Times, u: Batch) -> None:
        system, pattern = self._system, self._system.pattern
        found = system.linearise(t, u, np.zeros_like(u), self._norm.tolerances(u))
        assert found.mass is not None
        left, right = self._spaces = null_spaces(pattern, found.mass[:, 0])
        jacobian, right = self._on_algebraic_unknowns(found.jacobian[:, 0], right)
        matrix, terms = left.T @ jacobian @ right, abs(left).T @ abs(jacobian) @ abs(right)
        matrix = sparse.csr_matrix(matrix.multiply(abs(matrix) > _CANCELLED * terms))
        matrix.eliminate_zeros()
        if system.has_null_space:  # any solution will do
            first = system.comm.exscan(matrix.shape[0]) or 0
            matrix += _LIFT * matrix.multiply(sparse.eye(*matrix.shape, k=first))
        self.destroy()
        if not matrix.shape[1]:  # a capacity that was zero no longer is
            matrix = sparse.identity(1, format="csr")
            self._spaces = NullSpaces(*[sparse.csc_matrix((len(u), 1))] * 2)
        self._solver = SparseSolver(system.comm, matrix, "constraints_", elliptic=True)
        self._singular = self._solver.singular or not np.diff(matrix.indptr).all()

    def _on_algebraic_unknowns(self, entries: Array, right: sparse.csc_matrix) -> tuple:
        """Return J and N such that J N has a column for each algebraic unknown of any rank."""
        system, pattern, comm = self._system, self._system.pattern, self._system.comm
        if comm.size == 1:
            return pattern.matrix(entries), right
        numbers, count = np.full((right.shape[0], 1), -1.0), right.shape[1]
        numbers[right.indices, 0] = (comm.exscan(count) or 0) + np.arange(count)
        numbers = system.ghosts.extend(numbers)[:, 0].astype(int)
        rows = np.flatnonzero(numbers >= 0)
        shape = len(numbers), comm.allreduce(count)
        extended = sparse.csr_matrix((np.ones(len(rows)), (rows, numbers[rows])), shape)
        local = entries, system.ghosts.local, pattern.starts
        return sparse.csr_matrix(local, (right.shape[0], len(numbers))), extended
