"""The block-diagonal stage matrix of a batch, and the default way to solve with it."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._base.types import Array
from .._kernels import matrices
from .._parallel.database import Database, asks_for_snes, refused_option, tuned
from .._systems.system import Linearisation, System
from .multigrid import set_up_multigrid

_WIDEST_BAND = 8
# Unknowns, by dimension, beyond which multigrid beats a factorisation:
_LARGEST_LU = {1: np.inf, 2: 5_000, 3: 1_000}
_LARGEST_REDUNDANT = 2_000  # on space ranks, each of which makes the whole factorisation
_LARGEST_WITHOUT_GRID = {1: np.inf, 2: 300_000, 3: 20_000}  # algebraic multigrid is dear to set up


class BandedLU:
    """A PC of type `python`: LU without pivoting, on all members at once."""

    def __init__(self, rows: Array, columns: Array, bandwidth: int, width: int) -> None:
        self._shape = rows[-1] + 1, width
        self._band = np.zeros((2 * max(bandwidth, 1) + 1, *self._shape))
        places = (len(self._band) // 2 + columns - rows) * self._shape[0] + rows
        self._sources = np.zeros(self._band.size // width, np.intp)
        self._sources[places] = np.arange(len(places))
        self._gaps = np.setdiff1d(np.arange(len(self._sources)), places)
        self._factor, self._solve = matrices.band_factor, matrices.band_solve
        if len(self._band) == 3:
            self._factor, self._solve = matrices.tridiagonal_factor, matrices.tridiagonal_solve

    def factor(self, values: Array) -> None:
        entries = self._band.reshape(len(self._sources), -1)
        values.take(self._sources, axis=0, out=entries, mode="clip")
        entries[self._gaps] = 0.0
        self._factor(self._band)

    def solve(self, b: Array, x: Array) -> None:
        self._solve(self._band, b, x)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(self._band, b.array_r.reshape(self._shape), x.array_w.reshape(self._shape))


class LinearSolver:
    """The matrix I - gamma h J of every member, interleaved: unknown i of member b is row
    i * width + b. That order breaks the dependency chain of the triangular solves.

    `direct` tells whether a solve is exact, and `cost` how many solves a set-up is worth.
    """

    def __init__(
        self,
        system: System,
        width: int,
        database: Database,
        prefix: str,
        ksp: PETSc.KSP | None = None,
    ) -> None:
        alone = ksp is None
        if ksp is None:
            ksp = PETSc.KSP().create(system.comm)
            ksp.setOptionsPrefix(prefix or None)
        self._system, self._ksp, self._pc = system, ksp, ksp.getPC()
        self.failed, self._good_solves, self._patience = False, 0, 1
        pattern, comm = system.pattern, system.comm
        lengths = np.diff(pattern.indptr)
        rows = np.repeat(np.arange(len(lengths)), lengths)
        first_row = comm.exscan(len(lengths)) or 0
        self._diagonal = np.flatnonzero(pattern.indices == rows + first_row)
        self._bandwidth = comm.allreduce(np.abs(pattern.indices - rows - first_row).max(), MPI.MAX)
        self._banded: BandedLU | None = None
        names = database.names(prefix)
        kind = database.value(prefix, "pc_type") or self._default_preconditioner(names)
        # Where no option has a say, one application of these does, without a KSP's overhead.
        theirs = tuned(database, prefix) or asks_for_snes(database, prefix)
        self._plain = self._bare = kind in ("banded", "mg") and not theirs
        self._unread = self._plain and kind == "banded" and "snes_view" not in names
        self._create_matrix(rows, width)
        ksp.setOperators(self.mat)
        if kind == "banded":
            self._banded = BandedLU(rows, pattern.indices, self._bandwidth, width)
            self._pc.setType("python")
            self._pc.setPythonContext(self._banded)
        elif kind == "mg" and system.interpolations:
            set_up_multigrid(self._pc, system, width, database, prefix)
        elif "pc_type" not in names:
            self._pc.setType(kind)
            database.default(prefix + "pc_gamg_reuse_interpolation", True)
        self._exact = kind in ("banded", "lu", "cholesky", "redundant")
        if self._exact and not any(name.startswith("snes_mf") for name in names):
            ksp.setType("preonly")
        ksp.setTolerances(rtol=1e-3, max_it=1000)  # Newton's method makes up the rest
        self._b, self._x = self.mat.createVecs()
        if alone:
            try:
                ksp.setFromOptions()
            except PETSc.Error as error:
                self.destroy()
                raise refused_option(error) from None
            self.inspect()

    def inspect(self) -> None:
        """Learn what the options have made of the defaults."""
        self.direct = self._exact and self._ksp.getType() == "preonly"
        self.cost = 30 if self.direct else 10
        if self._bandwidth <= _WIDEST_BAND:  # the Jacobian is then most of the cost
            self.cost = 3 if self._system.linear else 6

    def factor(self, linearisation: Linearisation, steps: Array) -> None:
        """Set up M - steps[b] J for each member b. One column of J or M may stand for all."""
        jacobian, mass = linearisation
        if mass is None:
            values = matrices.identity_minus(jacobian, steps, self._diagonal)
        else:
            values = mass - steps * jacobian
        if not np.isfinite(values.sum()):
            # Any regular matrix will do for such a member: its residual decides its fate.
            broken = ~np.isfinite(values).all(axis=0)
            values[:, broken] = 0.0
            values[np.ix_(self._diagonal, broken)] = 1.0
        if self._banded is not None:
            self._banded.factor(values)
            if self._unread:
                return
        values.take(self._order, out=self._values, mode="clip")
        if self._system.comm.size > 1:
            self.mat.setValuesCSR(self._rows, self._columns, self._values)
        self.mat.assemble()

    def solve(self, b: Array, x: Array) -> None:
        """Solve for each column of b, as exactly as Newton's method needs."""
        if self._bare and self._banded is not None:
            self._banded.solve(b, x)
            return
        self._b.array_w[:] = b.ravel()
        self._solve(self._b, self._x)
        x[:] = self._x.array_r.reshape(x.shape)

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._bare:
            self._pc.apply(b, x)
            return
        self._ksp.solve(b, x)
        self.failed = self._ksp.getConvergedReason() < 0
        good = not self.failed and self._ksp.getIterationNumber() <= 3
        self._good_solves = self._good_solves + 1 if good else 0
        self._bare = self._plain and self._good_solves >= self._patience

    def strengthen(self) -> None:
        """Use the Krylov method, until it has long found the preconditioner good by itself."""
        if self._bare and not self.direct:
            self._bare, self._good_solves, self._patience = False, 0, 4 * self._patience

    def destroy(self) -> None:
        for thing in (self._pc, self._ksp, self.mat, self._b, self._x):
            thing.destroy()

    def _create_matrix(self, rows: Array, width: int) -> None:
        pattern, comm = self._system.pattern, self._system.comm
        lengths, member = np.diff(pattern.indptr), np.arange(width)
        sizes = [(len(lengths) * width, self._system.size * width)] * 2
        if self._unread:  # only its factors are used, so it need not hold its entries
            self.mat = PETSc.Mat().createAIJ(sizes, nnz=0, comm=comm)
            self.mat.assemble()
            return
        first = pattern.indptr[rows]
        place = (first * width + np.arange(len(rows)) - first)[:, None]
        place = place + lengths[rows, None] * member
        self._order = np.empty(place.size, np.intp)
        self._order[place.ravel()] = np.arange(place.size)
        columns = (pattern.indices[:, None] * width + member).ravel()[self._order]
        self._columns = columns.astype(PETSc.IntType)
        self._rows = np.append(0, np.cumsum(np.repeat(lengths, width))).astype(PETSc.IntType)
        self._values = np.zeros(place.size)
        csr = self._rows, self._columns, self._values
        if comm.size == 1:  # the matrix then lives in these arrays
            self.mat = PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm)
        else:
            self.mat = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)

    def _default_preconditioner(self, options: set[str]) -> str:
        system, alone = self._system, self._system.comm.size == 1
        if alone and self._bandwidth <= _WIDEST_BAND:
            return "lu" if any(name.startswith("pc_") for name in options) else "banded"
        if system.size > (_LARGEST_LU[system.dimension] if alone else _LARGEST_REDUNDANT):
            if system.interpolations:
                return "mg"
            if system.size > _LARGEST_WITHOUT_GRID[system.dimension]:
                return "gamg"
        return "lu" if alone else "redundant"
