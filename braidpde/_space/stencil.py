"""Find which neighbours a right-hand side reads, and colour the grid to match."""

from typing import NamedTuple

import numpy as np

from .._base.types import Indices, Mask
from .._kernels.operators import stencil_rows
from .mesh import Mesh
from .pattern import Pattern
from .reach import Reach

_FARTHEST = 6  # a dependence beyond this is not part of a stencil


class Stencil(NamedTuple):
    """The sparsity of the Jacobian on this rank's rows, and the colours of its unknowns."""

    pattern: Pattern
    colours: Indices
    palette: int  # the number of colours on all ranks
    is_exceeded: bool = False  # whether a term is known to read points beyond it


def centre_of(mesh: Mesh) -> Mask:
    """Mark the point whose disturbance shows the stencil."""
    return (mesh.index == np.array(mesh.grid.shape)[:, None] // 2).all(axis=0)


def offsets_seen(mesh: Mesh, changed: Mask) -> Indices | None:
    """Return, as rows, how far the centre has acted. None means everywhere."""
    seen = (np.array(mesh.grid.shape)[:, None] // 2 - mesh.index[:, changed]).T
    far = bool(np.abs(seen).max(initial=0) > _FARTHEST)
    if mesh.comm.size == 1:
        return None if far else seen
    return None if mesh.comm.allreduce(far) else np.vstack(mesh.comm.allgather(seen))


def stencil_of(
    mesh: Mesh,
    components: int,
    seen: Indices,
    reach: Reach,
    inward: set[int],
    spread: Mask | None = None,
) -> Stencil:
    """Lay out the operators' `reach`, and whatever else was `seen`, for all pairs of components.

    Along the axes `inward`, formulas at the boundary read further inwards instead of outwards.
    `spread` marks the pairs that are joined beyond one point, if not all are.
    """
    unit = np.eye(len(mesh.shape), dtype=int)
    along_axes = (offset * unit[axis] for axis, offset in reach.offsets)
    corners = (unit[i] + sign * unit[j] for i, j in reach.corners for sign in (-1, 1))
    used = np.vstack([0 * unit[:1], seen, *along_axes, *corners])
    offsets = np.array(sorted({tuple(row) for row in np.vstack([used, -used]).tolist()}))
    period = 2 * np.abs(offsets).max(axis=0) + 1
    index = []  # along each axis, of each offset from each point; or -1 beyond the grid
    for i, axis in enumerate(mesh.axes):
        n = len(axis)
        along = np.arange(n)[:, None] + offsets[:, i]
        if axis.periodic:
            along %= n
        elif i in inward:
            along += period[i] * ((along < 0) * 1 - (along >= n))
        index.append(np.where((along >= 0) & (along < n), along, -1))
    spread = np.ones((components, components), bool) if spread is None else spread
    rows, columns = stencil_rows(mesh.neighbours(index), mesh.first, spread)
    pattern = Pattern(rows, columns, components * mesh.first, components * mesh.total)
    star = not inward and np.abs(offsets).sum(axis=1).max() <= 1
    colours, count = (star and _lattice_colours(mesh)) or _box_colours(mesh, period)
    colours = colours[:, None] * components + np.arange(components)
    return Stencil(pattern, colours.ravel(), count * components)


def _lattice_colours(mesh: Mesh) -> tuple[Indices, int] | None:
    """Colour by i + 2 j + 3 k, which gives a point and its nearest neighbours a colour each."""
    count = 2 * len(mesh.axes) + 1
    if any(axis.periodic and len(axis) % count for axis in mesh.axes):
        return None
    return np.arange(1, len(mesh.axes) + 1) @ mesh.index % count, count


def _box_colours(mesh: Mesh, period: Indices) -> tuple[Indices, int]:
    """Repeat `period` colours along each axis.

    A periodic axis is cut into runs of at least that length, which closes it with few more.
    """
    colours = np.zeros(mesh.count, int)
    count = 1
    for i, axis, least in zip(mesh.index, mesh.axes, period.tolist(), strict=True):
        n = len(axis)
        runs = max(len(axis) // least, 1)
        longest = -(-n // runs) if axis.periodic else least
        starts = np.arange(runs) * n // runs if axis.periodic else np.arange(0, n, least)
        colours = colours * longest + i - starts[starts.searchsorted(i, side="right") - 1]
        count *= longest
    return colours, count
