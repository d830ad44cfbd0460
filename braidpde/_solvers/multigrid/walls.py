"""The `Dirichlet` wall of a shape on the coarser levels of the stencils.

Averaged with the rest, its links would hold the corrections back from the wall by a coarse gap. So
the coefficients are averaged over the points away from it, and each level puts its own wall in.
A wall with a flux needs none of this.
"""

import numpy as np

from ..._base.types import Array
from ..._model.conditions import Dirichlet
from ..._space.mesh import Mesh
from .boxes import Box, Transfer

_TRACE = 1e-7  # the weight of a point beside the wall, which counts where there is no other
_SHORTEST = 0.2  # of a coarse gap, for a link to the wall
_HELD = 1e3  # times the usual pull, on a coarse point outside


class Walls:
    """Arrays are as `Box.zeros` makes them, and each list has one for every level."""

    def __init__(self, mesh: Mesh, parts: int, boxes: list[Box], transfers: list[Transfer]) -> None:
        cut = mesh.cut
        assert cut is not None
        self._boxes, self._transfers = boxes, transfers
        walls = (mesh.grid._sides(f)[-1][0] for f in range(mesh.grid.fields))
        self._has_values = np.repeat([isinstance(wall, Dirichlet) for wall in walls], parts)
        self._shares = self._on_all_levels(cut.fractions.reshape(mesh.shape))
        is_clear = cut.own(cut.shape.core(1)) + _TRACE * cut.inside
        self._weights = self._on_all_levels(is_clear.reshape(mesh.shape))

    def average(self, level: int, coefficient: Array, out: Array) -> None:
        """Restrict one to the next level."""
        self._transfers[level].restrict(coefficient * self._weights[level], out)
        out /= np.maximum(self._weights[level + 1], _TRACE**2)

    def put_in(self, level: int, neighbours: Array, blocks: Array) -> None:
        """Turn the stencils of a box into those of a shape, whose wall is where a share is 1/2."""
        own = self._shares[level][..., 0]
        fields = np.arange(blocks.shape[-1])
        for k in range(neighbours.shape[-1]):
            other = np.roll(own, 1 - 2 * (k % 2), -2 - k // 2)
            length = np.maximum((own - 0.5) / np.maximum(own - other, _TRACE), _SHORTEST)
            pull = np.select([own <= 0.5, other <= 0.5], [_HELD, 1 / length], 1.0)
            blocks[..., fields, fields] -= neighbours[..., k] * (pull - 1)
            neighbours[..., k] *= np.minimum(own, other) > 0.5

    def _on_all_levels(self, values: Array) -> list[Array]:
        """A field with a flux on the wall gets 1 everywhere."""
        count = len(self._has_values)
        found = [self._boxes[0].zeros(count)]
        found[0][self._boxes[0].inside] = values[..., None, None]
        for transfer, box in zip(self._transfers, self._boxes[1:], strict=True):
            transfer.restrict(found[-1], coarse := box.zeros(count), to_held=True)
            found.append(coarse)
        for box, each in zip(self._boxes, found, strict=True):
            box.fill(each)
            each[..., ~self._has_values, :] = 1.0
        return found
