"""Coarser copies of a grid, for multigrid on the stage equations. Any number of points will do."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from scipy import sparse

from .._base.types import Array
from .._model.grid import Dirichlet, Periodic
from .mesh import Mesh, global_numbers

_COARSEST = 300  # points, which a direct solver takes in no time


def interpolations(mesh: Mesh) -> Iterator[tuple[sparse.csr_matrix, int]]:
    """Yield this rank's rows of the interpolation onto each grid, finest first.

    With them comes its number of coarse unknowns. A coarse point stays with its fine point's rank.
    """
    grid, cuts = mesh.grid, mesh.cuts
    points = [np.arange(n) for n in grid.shape]
    while np.prod([len(kept) for kept in points]) > _COARSEST:
        spacing = [
            h * n / len(kept) if len(kept) > 4 else np.inf
            for h, n, kept in zip(grid.spacing, grid.shape, points, strict=True)
        ]
        lines, coarse_cuts = [], []
        for axis, (sides, fine) in enumerate(zip(grid.boundary, points, strict=True)):
            keep = np.arange(len(fine))
            # Smoothers only smooth along the axes on which points are closest.
            if spacing[axis] <= 1.5 * min(spacing):
                keep = np.union1d(keep[::2], keep[:1] if mesh.periodic[axis] else keep[-1:])
            mine = slice(*cuts[axis][mesh.place[axis] :][:2])
            lines.append(_along_axis(fine, keep, sides, grid.shape[axis])[mine])
            points[axis] = fine[keep]
            coarse_cuts.append(keep.searchsorted(cuts[axis]))
        cuts, box = coarse_cuts, reduce(lambda a, b: sparse.kron(a, b, "coo"), lines).tocoo()
        index = np.array(np.unravel_index(box.col, [len(kept) for kept in points]))
        rows = sparse.csr_matrix((box.data, (box.row, global_numbers(index, cuts))), box.shape)
        owned = np.prod([np.diff(ends)[k] for ends, k in zip(cuts, mesh.place, strict=True)])
        yield sparse.kron(rows, sparse.eye(grid.fields), "csr"), int(owned) * grid.fields


def _along_axis(x: Array, keep: Array, sides: tuple, period: int) -> sparse.csr_matrix:
    """Interpolate linearly from the points x[keep]. A Dirichlet end has no error to pass on."""
    periodic, rows = isinstance(sides[0], Periodic), np.arange(len(x))
    knots = np.append(x[keep], period if periodic else x[-1] + 1)
    left = knots.searchsorted(x, side="right") - 1
    share = (x - knots[left]) / np.diff(knots)[left]
    columns, weights = np.array([left, (left + 1) % len(keep)]), np.array([1 - share, share])
    for side, end in zip(sides, (0, len(keep) - 1), strict=True):
        if isinstance(side, Dirichlet):
            weights[(columns == end) & (rows != keep[end])] = 0.0
    used = weights > 0
    entries = weights[used], (np.array([rows, rows])[used], columns[used])
    return sparse.csr_matrix(entries, (len(x), len(keep)))
