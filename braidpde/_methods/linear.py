"""The block-diagonal stage matrix of a batch, and the default way to solve with it."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .._base.types import Array, Batch
from .._kernels import matrices
from .._parallel.database import Database, asks_for_snes, refused_option, tuned
from .._systems.system import Linearisation, System
from .band import band_of
from .banded import BandedLU
from .multigrid import set_up_multigrid

_WIDEST_BAND = 8
# Unknowns, by dimension, beyond which multigrid beats a factorisation:
_LARGEST_LU = {1: np.inf, 2: 5_000, 3: 1_000}
_LARGEST_REDUNDANT = 2_000  # on space ranks, each of which makes the whole factorisation
_LARGEST_WITHOUT_GRID = {1: 100_000, 2: 300_000, 3: 20_000}  # algebraic multigrid is dear to set up
_LARGEST_SHARED_WITHOUT_GRID = 20_000
_FACTORISATIONS = "banded", "pivoted", "lu", "redundant"
# The work of a set-up, in solves. With a narrow band it is mostly that of the Jacobian.
_COST_OF_FACTORS, _COST_OF_MULTIGRID, _COST_OF_BAND, _COST_OF_CONSTANT_BAND = 30, 10, 6, 3
_KRYLOV_RTOL = 1e-3  # Newton's method makes up the rest
_GOOD_SOLVE = 3  # Krylov iterations, with which the preconditioner would have done by itself


class Shape(NamedTuple):
    """What decides the default preconditioner."""

    size: int
    dimension: int
    narrow: bool  # whether the matrix has a narrow band
    shared: bool  # whether it lies on several ranks
    has_grid: bool
    algebraic: bool


def default_preconditioner(shape: Shape) -> str:
    if shape.narrow and not shape.shared:
        return "banded"
    if shape.has_grid and shape.size > (
        _LARGEST_REDUNDANT if shape.shared else _LARGEST_LU[shape.dimension]
    ):
        return "mg"
    largest = (
        _LARGEST_SHARED_WITHOUT_GRID if shape.shared else _LARGEST_WITHOUT_GRID[shape.dimension]
    )
    if shape.size > largest:
        return "gamg"
    # PETSc's LU does not pivot, and a constraint may have a zero on the diagonal.
    return "redundant" if shape.shared else "pivoted" if shape.algebraic else "lu"


class LinearSolver:
    """The matrix M - step J of every member, interleaved: unknown i of member b is row
    i * width + b. That order breaks the dependency chain of the triangular solves.

    `direct` tells whether a solve is known to be exact, and `cost` how many solves a set-up is
    worth. `kind` overrides the default preconditioner, but not the user's.
    """

    def __init__(
        self,
        system: System,
        width: int,
        database: Database,
        prefix: str,
        ksp: PETSc.KSP | None = None,
        kind: str | None = None,
    ) -> None:
        alone = ksp is None
        if ksp is None:
            ksp = PETSc.KSP().create(system.comm)
            ksp.setOptionsPrefix(prefix or None)
        self._system, self._ksp, self._pc = system, ksp, ksp.getPC()
        self.failed, self._good_solves, self._patience = False, 0, 1
        pattern, names, shared = system.pattern, database.names(prefix), system.comm.size > 1
        band = None if shared else band_of(pattern)
        narrow = band is not None and band.reach <= _WIDEST_BAND
        shape = Shape(
            system.size, system.dimension, narrow, shared, system.has_grid, system.algebraic
        )
        kind = database.value(prefix, "pc_type") or kind or default_preconditioner(shape)
        if kind in ("banded", "pivoted") and (
            system.has_null_space or any(name.startswith("pc_") for name in names)
        ):
            kind = "lu"
        # Where no option has a say, one application of these does, without a KSP's overhead.
        ours = not (tuned(database, prefix) or asks_for_snes(database, prefix))
        self._plain = self._bare = kind in ("banded", "pivoted", "mg") and ours
        self._unread = self._plain and kind != "mg" and "snes_view" not in names
        # A user's factorisation may be inexact in ways that cannot be listed.
        self.direct = kind in _FACTORISATIONS and ours and not system.has_null_space
        self.cost = _COST_OF_FACTORS if kind in _FACTORISATIONS else _COST_OF_MULTIGRID
        if narrow:
            self.cost = _COST_OF_CONSTANT_BAND if system.linear else _COST_OF_BAND
        self._create_matrix(width)
        system.configure(ksp, self.mat)
        ksp.setOperators(self.mat)
        self._banded = None
        if kind in ("banded", "pivoted"):
            self._banded = BandedLU(pattern, band if kind == "banded" else None, width)
            self._pc.setType("python")
            self._pc.setPythonContext(self._banded)
        else:
            self._set_preconditioner(kind, width, database, prefix)
        # With these options the factors are of another matrix, so they need a Krylov method.
        other = any(name.startswith(("snes_mf", "ksp_reuse_preconditioner")) for name in names)
        if kind in _FACTORISATIONS and not (other or system.has_null_space):
            ksp.setType("preonly")
        ksp.setTolerances(rtol=_KRYLOV_RTOL, atol=0.0, max_it=1000)
        self._b, self._x = self.mat.createVecs()
        if alone:
            try:
                ksp.setFromOptions()
            except PETSc.Error as error:
                self.destroy()
                raise refused_option(error) from None

    def factor(self, linearisation: Linearisation, steps: Array) -> None:
        """Set up M - steps[b] J for each member b. One column of J or M may stand for all."""
        (jacobian, mass), diagonal = linearisation, self._system.pattern.diagonal
        self._system.work.factorisations += len(steps)
        if mass is None:
            values = matrices.identity_minus(jacobian, steps, diagonal)
        else:
            values = mass - steps * jacobian
        if not np.isfinite(values.sum()):
            # Any regular matrix will do for such a member: its residual decides its fate.
            broken = ~np.isfinite(values).all(axis=0)
            values[:, broken] = 0.0
            values[np.ix_(diagonal, broken)] = 1.0
        if self._banded is not None:
            self._banded.factor(values)
            if self._unread:
                return
        values.take(self._order, out=self._values, mode="clip")
        if self._system.comm.size > 1:
            self.mat.setValuesCSR(self._rows, self._columns, self._values)
        self.mat.assemble()

    def solve(self, b: Batch, x: Batch) -> None:
        """Solve for each column of b, as exactly as Newton's method needs."""
        if self._system.floating is not None:
            b = self._system.floating.balanced(b)
        if self._bare and self._banded is not None:
            self._banded.solve(b, x)
        else:
            self._b.array_w[:] = b.ravel()
            self._solve(self._b, self._x)
            x[:] = self._x.array_r.reshape(x.shape)
        if self._system.floating is not None:
            self._system.floating.centre(x)

    def strengthen(self) -> None:
        """Use the Krylov method, until it has long found the preconditioner good by itself."""
        if self._bare and not self.direct:
            self._bare, self._good_solves, self._patience = False, 0, 4 * self._patience

    def destroy(self) -> None:
        for thing in (self._pc, self._ksp, self.mat, self._b, self._x):
            thing.destroy()

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._bare:
            self._pc.apply(b, x)
            return
        self._ksp.solve(b, x)
        self.failed = self._ksp.getConvergedReason() < 0
        good = not self.failed and self._ksp.getIterationNumber() <= _GOOD_SOLVE
        self._good_solves = self._good_solves + 1 if good else 0
        self._bare = self._plain and self._good_solves >= self._patience

    def _set_preconditioner(self, kind: str, width: int, database: Database, prefix: str) -> None:
        if kind == "mg" and self._system.has_grid:
            set_up_multigrid(self._pc, self._system, width, database, prefix)
        elif not database.has(prefix, "pc_type"):
            self._pc.setType(kind)
        # Aggregates and eigenvalues from a short step, whose matrix is near M, ruin later ones.
        database.default(prefix + "pc_gamg_reuse_interpolation", False)
        if self._system.has_null_space:
            for inner in ("", "redundant_"):
                database.default(f"{prefix}{inner}pc_factor_shift_type", "nonzero")

    def _create_matrix(self, width: int) -> None:
        pattern, comm = self._system.pattern, self._system.comm
        lengths, member, rows = np.diff(pattern.starts), np.arange(width), pattern.rows
        sizes = [(len(lengths) * width, self._system.size * width)] * 2
        if self._unread:  # only its factors are used, so it need not hold its entries
            self.mat = PETSc.Mat().createAIJ(sizes, nnz=0, comm=comm)
            self.mat.assemble()
            return
        first = pattern.starts[rows]
        place = (first * width + np.arange(len(rows)) - first)[:, None]
        place = place + lengths[rows, None] * member
        self._order = np.empty(place.size, np.intp)
        self._order[place.ravel()] = np.arange(place.size)
        columns = (pattern.columns[:, None] * width + member).ravel()[self._order]
        self._columns = columns.astype(PETSc.IntType)
        self._rows = np.append(0, np.cumsum(np.repeat(lengths, width))).astype(PETSc.IntType)
        self._values = np.zeros(place.size)
        csr = self._rows, self._columns, self._values
        if comm.size == 1:  # the matrix then lives in these arrays
            self.mat = PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm)
        else:
            self.mat = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
        if self._system.block_size > 1:
            self.mat.setBlockSize(self._system.block_size)
