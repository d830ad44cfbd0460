"""Find a part of a domain, or a gap in it, that is too thin for its grid."""

from collections.abc import Sequence

import numpy as np

from .._base.types import Array, Indices, Mask
from .axis import Axis
from .cut_cells import Cuts, Level

_FOLDED = 0.25  # the length of a mean normal, below which a cell has walls that face each other
_LONGEST_TIP = 4  # cells. The tip of a corner is thin on any grid: one of 20 degrees for three
_SEARCHES = 12
_BEYOND = 1.001  # times Newton's step, so that a search crosses the wall


def thin_place(
    level: Level, axes: Sequence[Axis], inside: Mask, near: tuple[Indices, ...], cuts: Cuts
) -> Array | None:
    """Return the coordinates of one, given the cells `near` the wall and their `cuts`."""
    from scipy import ndimage  # slow to import

    if not len(near[0]):
        return None
    modes = ["wrap" if axis.periodic else "nearest" for axis in axes]

    def around(marked: Mask) -> Mask:
        return ndimage.maximum_filter(marked, 3, mode=modes)

    is_unseen = ~(around(inside) & around(~inside))[near]
    is_cut = cuts.is_cut.copy()
    hidden = is_unseen & ~is_cut
    is_cut[hidden] = _has_a_wall(level, axes, [i[hidden] for i in near])
    is_folded = (np.linalg.norm(cuts.normal, axis=0) < _FOLDED) & (cuts.area > 0)
    thin, sound = np.zeros((2, *inside.shape), bool)
    thin[near] = is_cut & (is_unseen | is_folded)
    sound[near] = is_cut & ~thin[near]
    labels, _ = ndimage.label(thin, np.ones((3,) * len(axes)))
    tips = set(labels[around(sound)].tolist())
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if label not in tips or max(part.stop - part.start for part in box) > _LONGEST_TIP:
            cells = np.argwhere(labels == label)
            middle = cells[len(cells) // 2]
            return np.array([axis.points[i] for axis, i in zip(axes, middle, strict=True)])
    return None


def _has_a_wall(level: Level, axes: Sequence[Axis], cells: list[Indices]) -> Mask:
    """Follow the function towards 0 within each cell, as a gap may lie between all samples."""
    lower, upper = (
        np.array([axis.faces[i + k] for axis, i in zip(axes, cells, strict=True)]) for k in (0, 1)
    )
    x, moves = 0.47 * lower + 0.53 * upper, 1e-6 * (upper - lower)
    found = np.zeros(x.shape[1], bool)
    if not len(found):
        return found
    is_positive = level(*x) > 0
    for _ in range(_SEARCHES):
        values = level(*x)
        found |= (values > 0) != is_positive
        units = np.eye(len(axes))[..., None]
        rises = np.array([level(*(x + unit * moves)) - values for unit in units])
        step = -_BEYOND * values * rises / ((rises**2).sum(axis=0) + 1e-300)
        x = (x + step * moves).clip(lower, upper - moves)
    return found
