"""The constraints of a DAE, as equations for its algebraic unknowns alone.

With Z and N the null spaces of M, they are Z^T f(t, u + N a) = 0 for a. Their matrix G = Z^T J N is
regular exactly if the index is 1.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .._base.types import Array, Batch, Entries, Mask, Times
from .._model.equations import Span
from .border import Bordered
from .discretisation import Discretisation
from .floating import find_floating
from .jacobians import Jacobians
from .mass import NullSpaces, SparseSolver, null_spaces
from .resolution import AlgebraicPart
from .system import Linearisation

_CANCELLED = 1e-6  # of the terms of an entry: what is left is the error of difference quotients
_LIFT = 1e-9  # of the diagonal, which makes a matrix with a known null space regular
_NUDGES = 1e-3, -1e-3, 1.0, -1.0, 1e3, -1e3  # the nearest first, so as to keep to the user's root
_FAR_NUDGES = 1e9, 1e18  # for a scalar, whose differences may be lost in the size of its rate
_TINY = 1e-200  # in place of a divisor of zero
# A jump is placed to this share of the time since the start, or of the span's first part.
_INSTANT = 1e-8
_FIRST_PART = 1e-4
_INSTANT_ULPS = 1e3  # well above the shortest step


def instant(t: Any, span: Span) -> Any:
    """Return the length of time within which a jump of algebraic unknowns near t is placed."""
    elapsed = np.maximum(t - span[0], _FIRST_PART * (span[1] - span[0]))
    return np.maximum(_INSTANT * elapsed, _INSTANT_ULPS * np.spacing(abs(t)))


def _touched(basis: sparse.csc_matrix) -> Mask:
    return basis.getnnz(axis=1)[:, None] > 0


def _alone(basis: sparse.csc_matrix) -> Mask:
    """Mark the rows of those vectors that have a single entry."""
    return _touched(basis[:, np.diff(basis.indptr) == 1])[:, 0]


def surveyed(discretisation: Discretisation) -> Discretisation:
    """Return one that knows which of its parts are algebraic, and which fields float."""
    system = discretisation.system
    mass = system.mass(np.array(system.span[:1]), system.initial[:, None].copy())
    left, right = null_spaces(system.pattern, mass[:, 0])
    known = discretisation.with_facts(algebraic_part=AlgebraicPart(_touched(left), _touched(right)))
    if system.has_null_space:  # the user has told PETSc what to do
        return known
    floating, felt = find_floating(
        known.system, _alone(right), _alone(left), Reduced(known).jacobian
    )
    if felt:  # the pin then makes Newton's matrix a mere preconditioner
        known = known.with_facts(constant=None, complete=False, is_level_felt=True)
    return known.with_facts(floating=floating)


class Reduced:
    """G, as it was last factored. All methods are collective over the space ranks."""

    def __init__(self, discretisation: Discretisation, jacobians: Jacobians | None = None) -> None:
        self.system = discretisation.system
        self.norm = discretisation.norm
        self._jacobians = jacobians or Jacobians(self.system)
        self._solver: SparseSolver | None = None
        self._bordered: Bordered | None = None

    def correction(self, t: Times, u: Batch) -> Batch:
        """Return Newton's correction N G^-1 Z^T f, which keeps the means of floating fields."""
        if self._solver is None:
            self.factor(t[:1], u[:, :1].copy())
        moves = self._moves(self.system.evaluate(t, u))
        return moves if self._bordered is None else self._bordered.corrected(moves)

    def _moves(self, f: Batch) -> Batch:
        """Solve with the part of G that the pattern holds."""
        assert self._solver is not None
        if self.system.floating is not None:
            f = self.system.floating.balanced(f)
        moves = self._solver.solve(self.combinations @ f)
        return self._centred(np.ascontiguousarray(self.spaces.right @ moves))

    def differential(self, change: Batch) -> Batch:
        """Return a change without its part in the null space of M, as that was last found."""
        right = self.spaces.right
        squares = np.asarray(right.multiply(right).sum(axis=0)).T
        return change - right @ (right.T @ change / squares.clip(_TINY))

    def destroy(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None

    def regular_guesses(self, t: Times, u: Batch) -> Iterator[Batch]:
        """Yield u and then states ever further from it, each factored, if G is regular there.

        A derivative may vanish at one point by chance, as that of q |q| at 0, but with a higher
        index G is singular everywhere.
        """
        for nudge in (0.0, *_NUDGES, *_FAR_NUDGES * bool(self.system.scalars)):
            guess = u + nudge * self.spread() if nudge else u
            self.factor(t, guess)
            if not self.system.anywhere(self._singular):
                yield guess

    def spread(self, weights: Batch | None = None) -> Batch:
        """Return a move of all algebraic unknowns, no two alike, by 1 to 2 over their weights."""
        scales = 1.0 if weights is None else 1 / (self._reaches @ weights)
        return self._centred(self.spaces.right @ (scales * self._uneven))

    def _centred(self, change: Batch) -> Batch:
        if self.system.floating is not None:
            self.system.floating.centre(change)
        return change

    def jacobian(self, t: Times, u: Batch) -> Entries:
        return self.linearise(t, u).jacobian

    def linearise(self, t: Times, u: Batch) -> Linearisation:
        tolerances = self.norm.tolerances(u)
        return self._jacobians.at(t, u, np.zeros_like(u), tolerances, inconsistent=True)

    def factor(self, t: Times, u: Batch) -> Linearisation:
        """Factor G at one state, and return the whole Jacobian there."""
        system, pattern = self.system, self.system.pattern
        found = self.linearise(t, u)
        assert found.mass is not None
        left, right = self.spaces = null_spaces(pattern, found.mass[:, 0])
        jacobian, right = self._on_algebraic_unknowns(found.jacobian[:, 0], right)
        matrix = left.T @ jacobian @ right
        terms = abs(left).T @ abs(jacobian) @ abs(right)
        matrix = sparse.csr_matrix(matrix.multiply(abs(matrix) > _CANCELLED * terms))
        matrix.eliminate_zeros()
        if system.has_null_space:  # any solution will do
            first = system.comm.exscan(matrix.shape[0]) or 0
            matrix += _LIFT * matrix.multiply(sparse.eye(*matrix.shape, k=first))
        self.destroy()
        if not matrix.shape[1]:  # a capacity that was zero no longer is
            matrix = sparse.identity(1, format="csr")
            self.spaces = NullSpaces(*[sparse.csc_matrix((len(u), 1))] * 2)
        left, right = self.spaces
        self.combinations = left.T.tocsr()  # of the equations, which make the constraints
        self.magnitudes = abs(self.combinations)
        self._reaches = abs(right).T.tocsr()
        numbers = (system.comm.exscan(right.shape[1]) or 0) + np.arange(right.shape[1])
        self._uneven = 1.5 + np.sin(numbers[:, None] ** 2.0) / 2
        self._solver = SparseSolver(system.comm, matrix, "constraints_", elliptic=True)
        self._singular = self._solver.singular or not np.diff(matrix.indptr).all()
        self._bordered = None
        if found.border is not None and not system.anywhere(self._singular):
            responses = self._moves(found.border.columns[0].T)
            self._bordered = Bordered(responses, found.border.rows[0], system.comm)
            self._singular = self._bordered.is_singular
        return found

    def _on_algebraic_unknowns(self, entries: Array, right: sparse.csc_matrix) -> tuple:
        """Return J and N such that J N has a column for each algebraic unknown of any rank."""
        system, pattern, comm = self.system, self.system.pattern, self.system.comm
        if comm.size == 1:
            return pattern.matrix(entries), right
        numbers = np.full((right.shape[0], 1), -1.0)
        count = right.shape[1]
        numbers[right.indices, 0] = (comm.exscan(count) or 0) + np.arange(count)
        numbers = system.ghosts.extend(numbers)[:, 0].astype(int)
        rows = np.flatnonzero(numbers >= 0)
        shape = len(numbers), comm.allreduce(count)
        extended = sparse.csr_matrix((np.ones(len(rows)), (rows, numbers[rows])), shape)
        local = entries, system.ghosts.local, pattern.starts
        return sparse.csr_matrix(local, (right.shape[0], len(numbers))), extended
