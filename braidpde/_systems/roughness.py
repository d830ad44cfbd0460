"""How rough the data of a problem are on its grid. On finer grids only a jump stays as rough."""

import numpy as np

from .._base.types import Array
from .pde import GridSystem
from .state import DiscreteProblem

_BY_THE_WALL = 3  # points that feel a condition, which a made-up state does not meet
_SWING = 0.1  # of the made-up state, around the initial value's largest


def roughness_of(state: DiscreteProblem) -> Array:
    """Return each field's fourth differences over its size. Collective over the space ranks.

    They are of the initial value, and of the right-hand side at a smooth state, which shows the
    coefficients and the sources.
    """
    if not isinstance(state, GridSystem):
        return np.zeros(0)
    mesh = state.mesh
    initial = state.initial.reshape(mesh.count, -1)
    peaks = np.max(state.comm.allgather(np.abs(initial).max(axis=0)), axis=0)
    shares = (
        (axis.points[i] - axis.ends[0]) / (axis.ends[1] - axis.ends[0])
        for axis, i in zip(mesh.axes, mesh.index, strict=True)
    )
    wave = np.mean([np.cos(2 * np.pi * share) for share in shares], axis=0)
    smooth = np.outer(0.5 + _SWING * wave, np.where(peaks > 0, peaks, 1.0)).reshape(-1, 1)
    with state.aside():
        slopes = state.evaluate_here(state._times([0.382]), smooth, None)
    inner = tuple(
        slice(None)
        if axis.periodic
        else slice(max(_BY_THE_WALL - part.start, 0), max(len(axis) - _BY_THE_WALL - part.start, 0))
        for axis, part in zip(mesh.axes, mesh.slices, strict=True)
    )
    is_clear = (
        True if mesh.cut is None else mesh.cut.own(mesh.cut.shape.core(_BY_THE_WALL))[:, None]
    )
    data = (
        np.where(is_clear, np.nan_to_num(v).reshape(initial.shape), np.nan)
        for v in (initial, slopes)
    )
    mine = [_sizes(v.reshape(*mesh.shape, -1)[inner]) for v in data]
    bends, sizes = np.max(state.comm.allgather(np.hstack(mine)), axis=0)
    return bends / np.where(sizes > 0, sizes, 1.0)


def _sizes(fields: Array) -> Array:
    axes = tuple(range(fields.ndim - 1))
    bends = [np.fmax.reduce(np.abs(np.diff(fields, 4, axis)), axes, initial=0.0) for axis in axes]
    return np.array([np.max(bends, axis=0), np.fmax.reduce(np.abs(fields), axes, initial=0.0)])
