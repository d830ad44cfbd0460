"""Equations taken from a PETSc TS, in the implicit form F(t, u, u') = 0."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from .._base.errors import InputError
from .._base.types import Array
from .._model.arrays import name_of
from .._space.colouring import increments, with_diagonal
from .._space.norm import EPS
from .system import Block, Linearisation, System

_DENSE_LIMIT = 2000


class TsSystem(System):
    """Only the TS's callbacks are used. PETSc folds a right-hand side G into F as F - G."""

    vectorised = False

    def __init__(self, comm: MPI.Comm, make_ts: Callable[..., Any], t0: float) -> None:
        made = make_ts(comm)
        kinds = tuple(map(type, made)) if isinstance(made, tuple | list) else ()
        if len(kinds) != 2 or not (kinds[0] is PETSc.TS and kinds[1] is PETSc.Vec):
            raise InputError(f"{name_of(make_ts)} must return a TS and the initial Vec")
        ts, u0 = made
        if MPI.Comm.Compare(ts.comm.tompi4py(), comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError(f"{name_of(make_ts)} must create its TS on the comm that it is given")
        super().__init__(comm, _block(ts, u0, comm), u0.array_r.copy())
        self._ts, self._t0, self._first_row = ts, t0, u0.getOwnershipRange()[0]
        self._u, self._udot, self._f = (u0.duplicate() for _ in range(3))
        self._owned = [self._u, self._udot, self._f]
        ts.setSolution(self._u)
        self.has_mass = ts.getIFunction()[1] is not None
        self._matrices = self._user_matrices()
        self.has_jacobian = self._matrices is not None or self.size <= _DENSE_LIMIT // 10
        if ts.getDM().getType() == PETSc.DM.Type.DA:
            self.dimension = ts.getDM().getDimension()

    @property
    def width(self) -> int:
        return 1

    def slope(self, t: Array, u: Array) -> Array:
        return np.column_stack([self._slope(t[b], u[:, b]) for b in range(len(t))])

    def residual(self, t: Array, y: Array, d: Array, step: Array, out: Array) -> None:
        for b in range(len(t)):
            out[:, b] = step[b] * self._evaluate(t[b], y[:, b], d[:, b] / step[b])

    def linearise(self, t: Array, u: Array, rate: Array | None, resolution: Array) -> Linearisation:
        point = t[0], u[:, 0], 0 * u[:, 0] if rate is None else rate[:, 0]
        unshifted = self._shifted(*point, 0.0).copy()
        mass = self._mass_entries(*point)[:, None] if self.has_mass else None
        return Linearisation(-unshifted[:, None], mass)

    @cached_property
    def pattern(self) -> sparse.csr_matrix:  # type: ignore[override]
        if self._matrices is not None:
            matrix = self._assembled(self._t0, self.initial, 0 * self.initial, 1.0)
            return with_diagonal(matrix, self._first_row)
        if self.size > _DENSE_LIMIT:
            raise InputError(
                f"the TS has {self.size} unknowns and no Jacobian: "
                "call setRHSJacobian or setIJacobian, or choose an explicit method"
            )
        return with_diagonal(np.ones((len(self.initial), self.size)), self._first_row)

    def destroy(self) -> None:
        for thing in self._owned:
            thing.destroy()

    def _user_matrices(self) -> tuple[PETSc.Mat, PETSc.Mat] | None:
        ts = self._ts
        getter = ts.getIJacobian if self.has_mass else ts.getRHSJacobian
        matrix, _, callback = getter()
        if callback is None:
            return None
        if not matrix and ts.getDM().getType() == PETSc.DM.Type.SHELL:
            raise InputError("the TS has a Jacobian callback but no matrix: pass it one")
        ts.setType(PETSc.TS.Type.BEULER)  # an implicit type, so that set-up wires the Jacobian
        ts.setUp()
        ts.getSNES().setUp()
        return ts.getIJacobian()[:2]

    def _evaluate(self, t: float, u: Array, udot: Array) -> Array:
        self.calls += 1
        self._u.array[:], self._udot.array[:] = u, udot
        self._ts.computeIFunction(t, self._u, self._udot, self._f)
        return self._f.array_r.copy()

    def _assembled(self, t: float, u: Array, udot: Array, shift: float) -> sparse.csr_matrix:
        assert self._matrices is not None
        self._u.array[:], self._udot.array[:] = u, udot
        self._ts.computeIJacobian(t, self._u, self._udot, shift, *self._matrices)
        csr = self._matrices[1].getValuesCSR()
        return sparse.csr_matrix(csr[::-1], shape=(len(u), self.size))

    def _shifted(self, t: float, u: Array, udot: Array, shift: float) -> Array:
        """Return dF/du + shift dF/du' on the entries of `pattern`."""
        self.jacobians += 1
        if self._matrices is None:
            return self._differences(t, u, udot, 1.0, shift)
        matrix = self._assembled(t, u, udot, shift)
        if np.array_equal(matrix.indices, self.pattern.indices):
            return matrix.data
        return np.asarray(matrix[self.pattern.nonzero()]).ravel()

    def _differences(self, t: float, u: Array, udot: Array, a: float, b: float) -> Array:
        """Return a dF/du + b dF/du', dense, one column at a time."""
        scale = self.comm.allreduce(np.abs(u if a else udot).max(initial=0.0), MPI.MAX)
        delta = float(increments(np.array(scale or 1.0), 0.0))
        base, mine = self._evaluate(t, u, udot), self._first_row + np.arange(len(u))
        moves = (delta * (mine == j) for j in range(self.size))
        columns = [self._evaluate(t, u + a * move, udot + b * move) - base for move in moves]
        return np.column_stack(columns).ravel() / delta

    def _slope(self, t: float, u: Array) -> Array:
        """Solve F(t, u, u') = 0 for u'. Rows without u' are constraints, and get zero."""
        udot = np.zeros_like(u)
        if not self.has_mass:
            return -self._evaluate(t, u, udot)
        last = np.inf
        for iteration in range(30):
            if (iteration == 0 and not hasattr(self, "_mass")) or iteration % 4 == 3:
                self._factor_mass(t, u, udot)
            self._f.array[:] = self._evaluate(t, u, udot) * self._differential
            self._mass.solve(self._f, self._udot)
            udot = udot - self._udot.array_r
            change = self._udot.norm()
            size = np.sqrt(self.comm.allreduce(udot @ udot))
            if change <= 1e3 * EPS * size or last / 2 < change <= 1e-8 * size:
                return udot
            last = change
        return np.full_like(u, np.nan)

    def _mass_entries(self, t: float, u: Array, udot: Array) -> Array:
        if self._matrices is None:
            return self._differences(t, u, udot, 0.0, 1.0)
        # A huge shift keeps the mass matrix's digits when dF/du is subtracted.
        return (self._shifted(t, u, udot, 2.0**60) - self._shifted(t, u, udot, 0.0)) / 2.0**60

    def _factor_mass(self, t: float, u: Array, udot: Array) -> None:
        values = self._mass_entries(t, u, udot)
        mass = sparse.csr_matrix((values, self.pattern.indices, self.pattern.indptr))
        rows, columns = self.pattern.nonzero()
        self._differential = np.asarray(abs(mass).sum(axis=1)).ravel() > 0
        values[(columns == rows + self._first_row) & ~self._differential[rows]] = 1.0
        csr = (self.pattern.indptr.astype(PETSc.IntType), columns.astype(PETSc.IntType), values)
        matrix = PETSc.Mat().createAIJ([(len(u), self.size)] * 2, csr=csr, comm=self.comm)
        if not hasattr(self, "_mass"):
            self._mass = PETSc.KSP().create(self.comm)
            self._mass.setOptionsPrefix("mass_")
            self._mass.setTolerances(rtol=1e-10)
            self._mass.setFromOptions()
            self._owned.append(self._mass)
        self._mass.setOperators(matrix)
        matrix.destroy()


def _block(ts: PETSc.TS, u0: PETSc.Vec, comm: MPI.Comm) -> Block:
    """Order the state the same way for any number of ranks."""
    da = ts.getDM()
    if da.getType() != PETSc.DM.Type.DA or da.getDimension() == 1:
        return Block.stacked((u0.getLocalSize(),), comm)
    fields = [(0, da.getDof())] if da.getDof() > 1 else []
    shape = (*da.getSizes()[::-1], *(n for _, n in fields))
    return Block(shape, tuple(slice(*ends) for ends in (*da.getRanges()[::-1], *fields)))
