"""Find which neighbours a right-hand side reads, and colour the grid to match."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import sparse

from .._base.types import Array
from .._model.grid import Neumann
from .colouring import Colouring
from .mesh import Mesh, Term

_FARTHEST = 6  # a dependence beyond this is non-local; Newton's method does without it


class Stencil:
    """The sparsity `pattern` of the Jacobian on this rank's rows, and its `colouring`."""

    def __init__(
        self,
        mesh: Mesh,
        slope: Callable[[Array], Array],
        u: Array,
        operators: Iterable[tuple[tuple[Term, ...], bool]],
    ) -> None:
        grid, fields = mesh.grid, mesh.grid.fields
        offsets = _offsets(mesh, slope, u, operators)
        period = 2 * np.abs(offsets).max(axis=0) + 1
        one_sided = {axis for terms, mirror in operators if not mirror for axis, *_ in terms}
        rows, neighbours = [], []
        for offset in offsets:
            index = mesh.index + offset[:, None]
            for axis, n in enumerate(grid.shape):
                i = index[axis]
                if mesh.periodic[axis]:
                    i %= n
                elif axis in one_sided and any(isinstance(s, Neumann) for s in grid.boundary[axis]):
                    i += period[axis] * ((i < 0) * 1 - (i >= n))  # reach inwards instead
            inside = ((index >= 0) & (index < np.array(grid.shape)[:, None])).all(axis=0)
            rows.append(np.flatnonzero(inside))
            neighbours.append(index[:, inside])
        index = np.hstack(neighbours)
        pairs = np.concatenate(rows) * mesh.total + mesh.number(index)
        pairs, first = np.unique(pairs, return_index=True)
        colours, count = _colours(mesh, period, index[:, first])
        # Entries hold colour + 1, so that widening them to blocks of fields carries it along.
        points = sparse.csr_matrix(
            (colours + 1.0, np.divmod(pairs, mesh.total)), shape=(mesh.count, mesh.total)
        )
        self.pattern = sparse.kron(points, np.ones((fields, fields)), format="csr")
        self.pattern.sort_indices()
        of_entries = (self.pattern.data.astype(int) - 1) * fields + self.pattern.indices % fields
        own = (_colours(mesh, period, mesh.index)[0][:, None] * fields + np.arange(fields)).ravel()
        self.colouring = Colouring(self.pattern, own, of_entries, count * fields)
        self.first_row = int(mesh.number(mesh.index[:, :1])[0]) * fields


def _offsets(
    mesh: Mesh,
    slope: Callable[[Array], Array],
    u: Array,
    operators: Iterable[tuple[tuple[Term, ...], bool]],
) -> Array:
    """Return the stencil: the operators' own, and whatever nesting them adds."""
    axes = len(mesh.shape)
    centre = np.array(mesh.grid.shape)[:, None] // 2
    moved = u.copy()
    moved.reshape(mesh.count, -1)[(mesh.index == centre).all(axis=0)] *= 1.1
    changed = np.abs(slope(moved) - slope(u)).reshape(mesh.count, -1).max(axis=1) > 0
    seen = np.vstack(mesh.comm.allgather((centre - mesh.index[:, changed]).T))
    if np.abs(seen).max(initial=0) > _FARTHEST:
        seen = seen[:0]
    unit = np.eye(axes, dtype=int)
    used = [offset * unit[axis] for terms, _ in operators for axis, offset, _ in terms]
    offsets = np.vstack([np.zeros((1, axes), int), seen, *used])
    return np.unique(np.vstack([offsets, -offsets]), axis=0)


def _colours(mesh: Mesh, period: Array, index: Array) -> tuple[Array, int]:
    """Repeat `period` colours along each axis. A periodic axis needs more for its remainder."""
    colours, count = np.zeros(index.shape[1], int), 1
    for i, n, p, periodic in zip(index, mesh.grid.shape, period, mesh.periodic, strict=True):
        extra = n % p if periodic else 0
        colours = colours * (p + extra) + np.where(i < n - extra, i % p, p + i % p)
        count *= int(p + extra)
    return colours, count
