"""Mass matrices that need not be diagonal or regular: their null spaces, and solves with them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from .._base.errors import InputError
from .._base.types import Array
from .._space.ordering import band_of, fills_in
from .._space.pattern import Pattern

_SINGULAR = 1e-12  # the least singular value or pivot of a regular matrix, once it is equilibrated
_SMALL_BLOCK, LARGEST_BLOCK = 64, 4000  # unknowns, for a singular value decomposition
LARGEST_FACTORED = 50_000
_PETSC_TOLERANCE = 1e-10
_MOST_GRADIENTS = 200  # iterations. A mass matrix of linear or quadratic elements takes under 100


class NullSpaces(NamedTuple):
    """Bases, in columns, of this rank's part of the null spaces of M.

    The constraints are left.T f = 0, and the algebraic unknowns move along `right`.
    """

    left: sparse.csc_matrix
    right: sparse.csc_matrix


def null_spaces(pattern: Pattern, entries: Array) -> NullSpaces:
    """Find them block by block. Of a matrix that ranks share, only empty rows and columns count."""
    mass = pattern.matrix(entries).copy()
    mass.eliminate_zeros()
    n = mass.shape[0]
    identity = sparse.identity(mass.shape[0], format="csc")
    own = mass.indices - pattern.first_row
    no_row = np.diff(mass.indptr) == 0
    no_column = np.bincount(own[(own >= 0) & (own < n)], minlength=n) == 0
    lefts, rights = [identity[:, no_row]], [identity[:, no_column]]
    for rows, columns in _coupled_blocks(mass) if n == pattern.size else ():
        left, right = _of_block(mass[rows][:, columns])
        lefts.append(identity[:, rows] @ sparse.csc_matrix(left))
        rights.append(identity[:, columns] @ sparse.csc_matrix(right))
    return NullSpaces(sparse.hstack(lefts, "csc"), sparse.hstack(rights, "csc"))


def _coupled_blocks(mass: sparse.csr_matrix) -> list[tuple[Array, Array]]:
    """Return the rows and columns of each independent block of more than one entry."""
    if np.diff(mass.indptr).max() <= 1 and np.bincount(mass.indices, minlength=1).max() <= 1:
        return []
    from scipy.sparse.csgraph import connected_components

    n = mass.shape[0]
    labels = connected_components(sparse.bmat([[None, mass], [mass.T, None]]), directed=False)[1]
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    return [(block[block < n], block[block >= n] - n) for block in members if len(block) > 2]


def _of_block(block: sparse.csr_matrix) -> tuple[Array, Array]:
    rows, columns = block.shape
    if rows == columns > _SMALL_BLOCK and factorised(block) is not None:
        return np.zeros((rows, 0)), np.zeros((columns, 0))
    if max(rows, columns) > LARGEST_BLOCK:
        raise InputError(
            f"the mass matrix is singular, and couples {columns} unknowns: "
            "write its constraints as rows of zeros"
        )
    scaled, by_row, by_column = _equilibrated(block)
    left, values, right = np.linalg.svd(scaled.toarray())
    rank = int((values > _SINGULAR * values[0]).sum())
    return by_row[:, None] * left[:, rank:], by_column[:, None] * right[rank:].T


def _equilibrated(matrix: Any) -> tuple[Any, Array, Array]:
    """Scale the rows and then the columns to a largest entry of one, so that units do not count."""

    def inverse_peaks(a: Any, axis: int) -> Array:
        peaks = abs(a).max(axis=axis).toarray().ravel()
        return 1 / np.where(peaks > 0, peaks, 1.0)

    scaled = sparse.diags(by_row := inverse_peaks(matrix, 1)) @ matrix
    return scaled @ sparse.diags(by_column := inverse_peaks(scaled, 0)), by_row, by_column


def factorised(matrix: Any) -> Callable[[Array], Array] | None:
    """Return the solver of a whole matrix for a batch, or None if it is singular."""
    from scipy.sparse.linalg import splu

    scaled, by_row, by_column = _equilibrated(matrix)
    if (iterated := _by_conjugate_gradients(matrix)) is not None:
        return iterated
    try:
        factors = splu(scaled.tocsc())
    except RuntimeError:
        return None
    if not np.abs(factors.U.diagonal()).min() > _SINGULAR:
        return None
    return lambda b: np.ascontiguousarray(by_column[:, None] * factors.solve(by_row[:, None] * b))


def _by_conjugate_gradients(matrix: Any) -> Callable[[Array], Array] | None:
    """Return a solver for a matrix with costly factors, if it is as tame as a mesh's mass is."""
    size, diagonal = matrix.shape[0], matrix.diagonal()[:, None]
    if size <= LARGEST_BLOCK or (diagonal <= 0).any():
        return None
    if not fills_in(size, matrix.nnz, band_of(Pattern.of(matrix)).reach):
        return None

    def solve(b: Array) -> Array:
        """A column that does not converge becomes NaN."""
        unit = np.abs(b).max(axis=0) + 1e-300
        x, r = np.zeros(b.shape), b / unit
        way = r / diagonal
        left = first = (r * way).sum(axis=0)
        for _ in range(_MOST_GRADIENTS):
            if not (left > _SINGULAR**2 * first).any():
                break
            image = matrix @ way
            step = left / ((way * image).sum(axis=0) + 1e-300)
            x += step * way
            r -= step * image
            before, left = left, (r * r / diagonal).sum(axis=0)
            way = r / diagonal + left / (before + 1e-300) * way
        return np.where(left <= _SINGULAR**2 * first, x * unit, np.nan)

    # No singular matrix reaches a generic right-hand side.
    return solve if np.isfinite(solve(np.sin(np.arange(size)[:, None] ** 2.0))).all() else None


class SparseSolver:
    """Solves with a matrix of which each rank has some rows. A failure gives NaN.

    Large and shared matrices go to a KSP whose options have `prefix`, as do all if there are any.
    `elliptic` ones get a strong preconditioner.
    """

    def __init__(
        self, comm: MPI.Comm, rows: Any, prefix: str, elliptic: bool = False,
        largest_factored: int = LARGEST_FACTORED,
    ) -> None:  # fmt: skip
        local, size = rows.shape
        self._ksp = None
        self.singular = False
        tuned = any(name.startswith(prefix) for name in PETSc.Options().getAll())
        if comm.size == 1 and size <= largest_factored and not tuned:
            self._direct = factorised(rows)
            self.singular = self._direct is None
            return
        first = comm.exscan(local) or 0
        pattern = Pattern.of(rows, first_row=first)  # PETSc's factorisations need the diagonal
        indices = pattern.starts.astype(PETSc.IntType), pattern.columns.astype(PETSc.IntType)
        csr = *indices, pattern.entries_of(rows)
        matrix = PETSc.Mat().createAIJ([(local, size)] * 2, csr=csr, comm=comm)
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setOperators(matrix)
        self._ksp.setTolerances(rtol=_PETSC_TOLERANCE, atol=0.0)
        if elliptic:
            self._ksp.getPC().setType("gamg" if size > LARGEST_BLOCK else "redundant")
        self._ksp.setFromOptions()
        self._x, self._b = matrix.createVecs()
        matrix.destroy()

    def solve(self, b: Array) -> Array:
        """Solve for each column."""
        if self._ksp is None:
            return np.full(b.shape, np.nan) if self._direct is None else self._direct(b)
        x = np.empty(b.shape)
        for column in range(b.shape[1]):
            self._b.array[:] = b[:, column]
            self._ksp.solve(self._b, self._x)
            x[:, column] = self._x.array_r if self._ksp.getConvergedReason() > 0 else np.nan
        return x

    def destroy(self) -> None:
        if self._ksp is not None:
            for thing in (self._ksp, self._x, self._b):
                thing.destroy()


def mass_solver(comm: MPI.Comm, pattern: Pattern, entries: Array) -> tuple[SparseSolver, bool]:
    """Return a solver for M u' = f, and whether M is singular. If so, it finds one of many u'."""
    left, right = null_spaces(pattern, entries)
    if comm.allreduce(left.shape != right.shape):
        raise InputError(
            "the algebraic equations and their unknowns lie on different space ranks: "
            "number them alike, or use one space rank"
        )
    matrix = pattern.matrix(entries)
    if left.shape[1]:
        # The filling is as large as the rows that it joins, or else it would be lost in them.
        sizes = abs(left).T @ abs(matrix).max(axis=1).toarray().ravel()
        sizes = np.where(sizes > 0, sizes, 1.0) / _squares(left) / np.sqrt(_squares(right))
        filling = (left @ sparse.diags(sizes) @ right.T).tocsr()
        shifted = filling.data, filling.indices + pattern.first_row, filling.indptr
        matrix = matrix + sparse.csr_matrix(shifted, matrix.shape)
    return SparseSolver(comm, matrix, "mass_"), bool(comm.allreduce(left.shape[1]))


def _squares(basis: sparse.csc_matrix) -> Array:
    return np.asarray(basis.multiply(basis).sum(axis=0)).ravel()
