"""The one place that chooses among the linear solvers.

The limits are sizes at which the solvers on both sides take the same time on `heat --p 2`.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .._parallel.database import tuned
from .._space.ordering import band_of, fills_in
from .banded import BandedLU
from .multigrid import Multigrid
from .petsc import PetscSolver, Preconditioner
from .pivoted import PivotedLU
from .shifted import Context, Coupling, ShiftedSolver

# Diagonals on each side, beyond which LAPACK, SuperLU and PETSc beat the compiled loops:
_WIDEST_REAL_BAND = 8
_WIDEST_COMPLEX_BAND = 24
# Unknowns, by dimension, up to which a wide band is factored...
_LARGEST_COMPLEX_LU = {1: 20_000, 2: 5_000, 3: 1_000}  # with complex shifts
_LARGEST_LU_ON_A_GRID = {1: np.inf, 2: 5_000, 3: 1_000}  # with a real one
_LARGEST_LU = {1: 100_000, 2: 300_000, 3: 20_000}  # where only algebraic multigrid is left
_LAST_RESORT = {1: np.inf, 2: 300_000, 3: 30_000}  # where an inexact solver has failed
_LARGEST_COMPLEX_LU_ON_A_GRID = 200  # in 2D and 3D, where one cycle serves four stages
# On space ranks each of them makes the whole factorisation.
_LARGEST_REDUNDANT_ON_A_GRID = 2_000
_LARGEST_REDUNDANT = 20_000


class Shape(NamedTuple):
    """What is known of a matrix, and of the user's wishes, before its first values."""

    size: int
    dimension: int
    reach: float  # diagonals on either side; infinite on several ranks, or if it is singular
    shared: bool = False  # whether it lies on several ranks
    has_grid: bool = False  # and so geometric multigrid
    algebraic: bool = False  # whether M is singular, so that the diagonal may have zeros
    singular: bool = False  # whether the matrix is, with a null space that PETSc knows
    tuned: bool = False  # whether an option addresses PETSc's linear solvers
    tunes_pc: bool = False  # and its preconditioners among them
    entries: float = np.inf  # of the matrix


def make_solver(
    context: Context, coupling: Coupling, members: int, ksp: PETSc.KSP | None = None
) -> ShiftedSolver:
    """Return the solver for a batch. If it is PETSc's, it uses `ksp`."""
    shape = shape_of(context)
    if (kind := solver_for(shape, coupled=coupling.stages > 1)) is PetscSolver:
        return PetscSolver(context, coupling, members, preconditioner_for(shape), ksp)
    return kind(context, coupling, members)


def last_resort(weak: ShiftedSolver) -> ShiftedSolver | None:
    """Return a factorisation to take over from an inexact solver, if one can be afforded."""
    shape = shape_of(weak.context)
    as_strong_as_it_gets = isinstance(weak, PetscSolver) and not weak.may_be_weak
    if as_strong_as_it_gets or shape.size > _LAST_RESORT[shape.dimension]:
        return None
    return PetscSolver(weak.context, weak.coupling, weak.members, _factorisation(shape))


def shape_of(context: Context) -> Shape:
    system, database, prefix = context.system, context.database, context.prefix
    shared = system.comm.size > 1
    pattern = system.pattern
    reach: float
    if shared or system.has_null_space:
        reach = np.inf
    elif system.dimension > 1 and system.size > _LARGEST_COMPLEX_LU[system.dimension]:
        rows, last = np.arange(system.size), pattern.starts[1:] - 1  # reordering would not pay
        reach = max(
            (pattern.columns[last] - rows).max(),
            (rows - pattern.columns[pattern.starts[:-1]]).max(),
        )
    else:
        reach = band_of(pattern).reach
    return Shape(
        size=system.size,
        dimension=system.dimension,
        reach=reach,
        shared=shared,
        has_grid=system.has_grid,
        algebraic=system.algebraic,
        singular=system.has_null_space,
        tuned=tuned(database, prefix),
        tunes_pc=any(name.startswith("pc_") for name in database.names(prefix)),
        entries=len(pattern),
    )


def _is_iterated(shape: Shape) -> bool:
    """Incomplete factors need a diagonal without zeros."""
    may_be = not (shape.has_grid or shape.algebraic) and shape.reach < np.inf
    return may_be and fills_in(shape.size, shape.entries, shape.reach)


def solver_for(shape: Shape, coupled: bool) -> type[ShiftedSolver]:
    """Choose for one stage, or for several that are `coupled`."""
    if shape.tuned:
        return PetscSolver
    if not coupled:  # our cycle would leave three lanes of four idle, and is then the slower
        default = preconditioner_for(shape)
        return PetscSolver if isinstance(default, str) else default
    if shape.has_grid and shape.dimension > 1 and shape.size > _LARGEST_COMPLEX_LU_ON_A_GRID:
        return Multigrid
    if shape.reach <= _WIDEST_COMPLEX_BAND:
        return BandedLU
    is_small = shape.size <= _LARGEST_COMPLEX_LU[shape.dimension]
    if shape.reach < np.inf and is_small and not _is_iterated(shape):
        return PivotedLU
    return Multigrid if shape.has_grid else PetscSolver


def preconditioner_for(shape: Shape) -> Preconditioner:
    """Choose for one real shift, unless an option does."""
    if shape.reach <= _WIDEST_REAL_BAND:
        return "lu" if shape.tunes_pc else BandedLU
    if shape.has_grid:
        most = (
            _LARGEST_REDUNDANT_ON_A_GRID if shape.shared else _LARGEST_LU_ON_A_GRID[shape.dimension]
        )
        return "mg" if shape.size > most else _factorisation(shape)
    most = _LARGEST_REDUNDANT if shape.shared else _LARGEST_LU[shape.dimension]
    if shape.size > most:
        return "gamg"
    return "ilu" if _is_iterated(shape) else _factorisation(shape)


def _factorisation(shape: Shape) -> Preconditioner:
    if shape.shared:
        return "redundant"
    # PETSc's LU does not pivot, and a constraint may have a zero on the diagonal.
    return PivotedLU if shape.algebraic and not (shape.tunes_pc or shape.singular) else "lu"
