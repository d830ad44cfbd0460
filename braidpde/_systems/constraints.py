"""Move the algebraic unknowns of a state until it meets the constraints."""

from typing import Any

import numpy as np
from scipy import sparse

from .._base.errors import InputError
from .._base.types import Array, Batch, Entries, Mask, Sizes, Times
from .._model.equations import Span
from .._space.norm import EPS, Norm
from .floating import find_floating
from .mass import NullSpaces, SparseSolver, null_spaces
from .resolution import AlgebraicPart
from .system import Linearisation, System

_MET = 1e-3  # tolerances
_MOST_ITERATIONS, _MOST_HALVINGS = 60, 30
_CANCELLED = 1e-6  # of the terms of an entry: what is left is the error of difference quotients
_LIFT = 1e-9  # of the diagonal, which makes a matrix with a known null space regular
_HIGHER_INDEX = (
    "the constraints do not determine the algebraic unknowns, so the problem has an index above 1 "
    "or no unique solution: differentiate the constraints until they do"
)
_NUDGES = 1e-3, -1e-3, 1.0, -1.0, 1e3, -1e3  # the nearest first, so as to keep to the user's root
_TINY = 1e-200  # in place of a divisor of zero
# Imbalances, over what errors explain: one that ends a run, and one that only an iterate can have.
_SUSPECT = 0.5
_UNSETTLED = 2.0
# A jump is placed to this share of the time since the start, or of the span's first part.
_INSTANT = 1e-8
_FIRST_PART = 1e-4
_INSTANT_ULPS = 1e3  # well above the shortest step


def instant(t: Any, span: Span) -> Any:
    """Return the length of time within which a jump of algebraic unknowns near t is placed."""
    elapsed = np.maximum(t - span[0], _FIRST_PART * (span[1] - span[0]))
    return np.maximum(_INSTANT * elapsed, _INSTANT_ULPS * np.spacing(abs(t)))


def loses_balance(before: Array, after: Array) -> Mask:
    """Tell which steps must fail, from the imbalances at their ends over what errors explain.

    No step leaves a suspect state, or the steps would creep up to the bound without end.
    """
    return (before <= _UNSETTLED) & (after > np.where(before > _SUSPECT, _SUSPECT, 1.0))


def _touched(basis: sparse.csc_matrix) -> Mask:
    return basis.getnnz(axis=1)[:, None] > 0


def _alone(basis: sparse.csc_matrix) -> Mask:
    """Mark the rows of those vectors that have a single entry."""
    return _touched(basis[:, np.diff(basis.indptr) == 1])[:, 0]


class Constraints:
    """With Z and N the null spaces of M, Newton's method solves Z^T f(t, u + N a) = 0 for a.

    Its matrix Z^T J N is regular exactly if the index is 1.
    """

    def __init__(self, system: System, norm: Norm) -> None:
        self._system, self._norm = system, norm
        self._solver: SparseSolver | None = None
        self._allowed = np.full((1, 1), _TINY)  # the imbalance of each floating field

    def start(self, t: float, u: Array) -> Array:
        """Return a consistent initial value, or refuse the problem.

        The system learns here which of its parts are algebraic, and which fields float.
        """
        times, state = np.array([t]), u[:, None].copy()
        self._survey(times, state)
        if (guess := self._regular_guess(times, state)) is None:
            raise InputError(_HIGHER_INDEX)
        if (found := self._newton(times, guess)) is None:
            raise InputError(
                "Newton's method finds no algebraic unknowns that meet the constraints at the "
                "start: give initial values that are nearer, and check that the index is 1"
            )
        if self._system.floating is not None and self._excess(times, found)[0] > _SUSPECT:
            raise InputError(self._complaint(times, found))
        return found[:, 0]

    def project(self, t: Times, u: Batch) -> Batch:
        """Return states that meet the constraints. A member that cannot stays as it is."""
        u = u.copy()
        self._system.constrain(t, u)
        if self._solver is None:
            self._factor(t[:1], u[:, :1].copy())
        correction = self._correction(t, u)
        for b in np.flatnonzero(~self._is_negligible(correction, u)):
            moved = u[:, [b]] - correction[:, [b]]  # enough for a linear constraint
            if self._is_negligible(self._correction(t[[b]], moved), moved).all():
                u[:, [b]] = moved
            elif (found := self.solve(t[[b]], u[:, [b]])) is not None:
                u[:, [b]] = found
        return u

    def solve(self, t: Times, u: Batch) -> Batch | None:
        """Return one state with its constraints met, or None. No earlier Jacobian is trusted."""
        self._system.constrain(t, u := u.copy())
        guess = self._regular_guess(t, u)
        return None if guess is None else self._newton(t, guess)

    def differential(self, change: Batch) -> Batch:
        """Return a change without its part in the null space of M, as that was last found."""
        right = self._spaces.right
        squares = np.asarray(right.multiply(right).sum(axis=0)).T
        return change - right @ (right.T @ change / squares.clip(_TINY))

    def lose_their_solution(
        self, t0: Times, t1: Times, start: Batch, end: Batch, errors: Sizes
    ) -> Mask:
        """Tell in which steps the equation of a floating field ceases to have a solution."""
        last = np.nextafter(t1, t0)
        looseness = np.maximum(errors, 1.0)  # steps of a given size need not meet the tolerance
        after = self._excess(last, end) / looseness
        if not (after > _SUSPECT).any():
            return np.zeros(len(t0), bool)
        first = np.maximum(np.nextafter(t0, -np.inf), self._system.span[0])
        lost = loses_balance(self._excess(first, start) / looseness, after)
        for b in np.flatnonzero(lost)[:1]:
            self._system.obstacle = float(t1[b]), self._complaint(last[[b]], end[:, [b]])
        return lost

    def destroy(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None

    def _survey(self, t: Times, u: Batch) -> None:
        system = self._system
        left, right = null_spaces(system.pattern, system.mass(t, u)[:, 0])
        system.algebraic_part = AlgebraicPart(_touched(left), _touched(right))
        if system.has_null_space:  # the user has told PETSc what to do
            return
        system.floating, felt = find_floating(system, _alone(right), _alone(left), self._jacobian)
        if felt:  # the pin then makes Newton's matrix a mere preconditioner
            system.constant = None
            system.complete = False

    def _regular_guess(self, t: Times, u: Batch) -> Batch | None:
        """Factor at u, or else at a state near it. A derivative may vanish at one point by chance,
        as that of q |q| at 0, but with a higher index the matrix is singular everywhere."""
        system = self._system
        guess = u
        for nudge in (*_NUDGES, None):
            self._factor(t, guess)
            if not system.anywhere(self._singular):
                return guess
            if nudge is not None:
                right = self._spaces.right
                numbers = (system.comm.exscan(right.shape[1]) or 0) + np.arange(right.shape[1])
                move = (right @ (1.5 + np.sin(numbers**2.0) / 2))[:, None]
                guess = u + self._centred(nudge * move)
        return None

    def _newton(self, t: Times, u: Batch) -> Batch | None:
        """Iterate from a state that is factored, damping each correction until the next is less."""
        for _ in range(_MOST_ITERATIONS):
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
            self._factor(t, u)
        return None

    def _correction(self, t: Times, u: Batch) -> Batch:
        assert self._solver is not None
        f = self._system.evaluate(t, u)
        if self._system.floating is not None:
            f = self._system.floating.balanced(f)
        violation = self._spaces.left.T @ f
        return self._centred(
            np.ascontiguousarray(self._spaces.right @ self._solver.solve(violation))
        )

    def _is_negligible(self, correction: Batch, u: Batch) -> Mask:
        return self._norm.columns(correction, self._norm.weights(u)) <= _MET

    def _centred(self, change: Batch) -> Batch:
        if self._system.floating is not None:
            self._system.floating.centre(change)
        return change

    def _excess(self, t: Times, u: Batch) -> Array:
        """Return each member's largest imbalance of a floating field, over what is allowed."""
        floating = self._system.floating
        assert floating is not None
        imbalance = abs(floating.imbalance(t, u))
        if (imbalance > _SUSPECT * self._allowed).any():  # which may be out of date
            b = [imbalance.sum(axis=0).argmax()]
            jacobian = self._jacobian(t[b], worst := u[:, b].copy())
            self._allowed = (
                floating.allowance(jacobian, worst, self._norm.tolerances(worst)) + _TINY
            )
        return (imbalance / self._allowed).max(axis=0)

    def _complaint(self, t: Times, u: Batch) -> str:
        floating = self._system.floating
        assert floating is not None
        imbalance = floating.imbalance(t, u)
        field = int((abs(imbalance) / self._allowed).argmax())
        return floating.complaint(field, imbalance[field, 0])

    def _jacobian(self, t: Times, u: Batch) -> Entries:
        return self._linearise(t, u).jacobian

    def _linearise(self, t: Times, u: Batch) -> Linearisation:
        tolerances = self._norm.tolerances(u)
        return self._system.linearise(t, u, np.zeros_like(u), tolerances, inconsistent=True)

    def _factor(self, t: Times, u: Batch) -> None:
        system, pattern = self._system, self._system.pattern
        found = self._linearise(t, u)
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
