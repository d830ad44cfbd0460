"""An axis as one rank's flux operators see it."""

from collections.abc import Callable
from math import prod

import numpy as np

from .._base.types import Array
from .ghosts import Ghosts
from .mesh import Mesh

REACH = 2  # points on each side that a limited flux balance reads


class Line:
    """The rank's own points along an axis, and `REACH` more wherever the grid goes on.

    A kernel treats the line as a closed domain. That spoils only the added points.
    """

    def __init__(self, mesh: Mesh, i: int) -> None:
        axis, own = mesh.axes[i], mesh.slices[i]
        start = own.start - REACH
        stop = own.stop + REACH
        if not axis.periodic:
            start = max(start, 0)
            stop = min(stop, len(axis))
        index = np.arange(start, stop) % len(axis)
        self.walled = (not axis.periodic and start == 0, not axis.periodic and stop == len(axis))
        self.gaps = axis.gaps[index[:-1] + 1]
        self.areas = axis.areas[index[:-1] + 1]
        self.conductances = self.areas / self.gaps
        self.inverse_volumes = 1 / axis.volumes[index]
        self._own = slice(own.start - start, own.stop - start)
        self._count = mesh.count
        self._shape = (prod(mesh.shape[:i]), len(index), -1)
        self._ghosts = None
        if axis.periodic or len(mesh.cuts[i]) > 2:
            box = [np.arange(part.start, part.stop) for part in mesh.slices]
            box[i] = index
            wanted = mesh.number(np.array(np.meshgrid(*box, indexing="ij"))).ravel()
            self._ghosts = Ghosts(mesh.comm, mesh.count, wanted)

    def apply(
        self, kernel: Callable[[Array, Array, Array], None], u: Array, factor: Array
    ) -> Array:
        """Return what kernel(u, factor, out) gives at the own points. Fields are real and flat."""
        out = np.empty_like(extended := self._extend(u))
        kernel(extended, self._extend(factor), out)
        return np.ascontiguousarray(out[:, self._own]).reshape(u.shape)

    def destroy(self) -> None:
        if self._ghosts is not None:
            self._ghosts.destroy()

    def _extend(self, v: Array) -> Array:
        v = np.ascontiguousarray(v)
        if self._ghosts is not None:
            v = self._ghosts.gather(v)
        return v.reshape(self._shape)
