"""The gradient by a parameter that covers the grid, from a few differences.

Each of its entries acts on the equations nearby. So entries that lie far enough apart, which have
one *colour*, can move together. A further difference, in a random direction, shows if that is so.
"""

from collections.abc import Callable
from itertools import product
from math import prod

import numpy as np

from ..._base.errors import Stopped
from ..._base.types import Array, Indices
from ..pde import GridSystem
from ..system import System

_REACHES = 0, 1, 2, 4  # in points along each axis; the last is that of two nested limiters
_AGREEMENT = 1e-8  # of the sizes of the terms, which differences have to 1e-10
_MOST_ONE_BY_ONE = 3000  # entries

# A change of the parameter -> what it does to each equation of each member, times the cotangent.
Products = Callable[[Array], Array]


class FieldGradient:
    """Remembers how far the parameter has been seen to reach."""

    def __init__(self, system: GridSystem, name: str) -> None:
        self._mesh = system.mesh
        self._name = name
        self._shape = np.shape(system.parameters.values[name])
        # Entries that move together share it. One that is nearly 0 would be lost by its own.
        self._scale = float(np.abs(system.parameters.values[name]).max()) or 1.0
        self._reaches = list(_REACHES)
        self._random = np.random.default_rng(0)  # alike on all ranks

    @classmethod
    def if_field(cls, system: System, name: str) -> "FieldGradient | None":
        shape = np.shape(system.parameters.values[name])
        if (
            isinstance(system, GridSystem)
            and shape[-len(system.mesh.axes) :] == system.mesh.grid.shape
        ):
            return cls(system, name)
        return None

    def gradient(self, products: Products) -> Array | None:
        """Return this rank's share, or None if the entries must be moved one by one."""
        if self._reaches:
            change = self._scale * self._random.uniform(-1, 1, self._shape)
            terms = products(change)
        while self._reaches:
            found = self._by_colours(products, self._reaches[0])
            sums = np.array([(found * change).sum() - terms.sum(), abs(terms).sum()])
            miss, size = self._mesh.comm.allreduce(sums)
            if not abs(miss) > _AGREEMENT * size:
                return found
            self._reaches.pop(0)
        if prod(self._shape) > _MOST_ONE_BY_ONE:
            raise Stopped(
                f"each entry of the parameter {self._name} acts far from its own point, and there "
                "are too many to move one by one: write the function so that it can be traced",
                "failed",
            )
        return None

    def _by_colours(self, products: Products, reach: int) -> Array:
        mesh = self._mesh
        lines = [colours_along(len(axis), axis.periodic, reach) for axis in mesh.axes]
        colours = np.ravel_multi_index(np.ix_(*lines), [line.max() + 1 for line in lines])
        found = np.zeros(self._shape)
        leading = np.ndindex(self._shape[: -len(lines)])
        for layer, colour in product(leading, range(colours.max() + 1)):
            change = np.zeros(self._shape)
            change[layer] = colours == colour
            effects = np.zeros(mesh.grid.shape)
            terms = products(self._scale * change) / self._scale
            effects[mesh.slices] = terms.reshape(*mesh.shape, -1).sum(axis=-1)
            for i, axis in enumerate(mesh.axes):
                effects = _summed_nearby(effects, i, reach, axis.periodic)
            found[layer] += change[layer] * effects
        return found


def colours_along(points: int, is_periodic: bool, reach: int) -> Indices:
    """Colour a line so that no point is within reach of two of one colour."""
    period, index = 2 * reach + 1, np.arange(points)
    whole = points - points % period if is_periodic else points
    return np.where(index < whole, index % period, index - whole + period * (whole > 0))


def _summed_nearby(values: Array, axis: int, reach: int, is_periodic: bool) -> Array:
    values = np.moveaxis(values, axis, 0)
    n = len(values)
    if is_periodic:
        offsets = {k % n for k in range(-reach, reach + 1)}
        sums = sum(np.roll(values, k, 0) for k in offsets)
    else:
        padded = np.pad(values, [(reach, reach), *[(0, 0)] * (values.ndim - 1)])
        sums = sum(padded[k : k + n] for k in range(2 * reach + 1))
    return np.moveaxis(np.asarray(sums), 0, axis)
