"""What a right-hand side sees of the grid."""

from numbers import Integral
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .mesh import Mesh, Operator, Term


class Patch:
    """This rank's part of a grid, with second-order central differences on it.

    An operator takes one field, or several with the field axis in front. All ranks of a space
    group must call the same operators in the same order.

    Attributes
    ----------
    x : tuple of ndarray
        The coordinates along each axis, shaped to broadcast against a field.
    spacing : tuple of float
        The distance between points along each axis.
    """

    def __init__(self, mesh: Mesh) -> None:
        axes = np.ix_(*(x[part] for x, part in zip(mesh.grid.x, mesh.slices, strict=True)))
        self.x = tuple(x[..., None] for x in axes)
        self.spacing = mesh.grid.spacing
        self._mesh = mesh
        self._operators: dict[tuple[tuple[Term, ...], bool], Operator] = {}
        self._second = tuple(
            (axis, offset, weight / h**2)
            for axis, h in enumerate(self.spacing)
            for offset, weight in ((-1, 1), (0, -2), (1, 1))
        )
        self._t = self._state = np.zeros(0)
        self._homogeneous = False

    def laplacian(self, v: Array) -> Array:
        """Return the Laplacian of v, taking a Neumann side's derivative as that of v."""
        return self._apply(self._second, v, mirror=True)

    def derivative(self, v: Array, axis: int = 0) -> Array:
        """Return the derivative of v along an axis.

        On a Neumann side the derivative of the solution itself is the prescribed one. Any other
        derivative on a boundary is one-sided, so that fluxes can be differenced again.
        """
        axis = self._axis(axis)
        weight = 0.5 / self.spacing[axis]
        terms = (axis, -1, -weight), (axis, 1, weight)
        return self._apply(terms, v, mirror=np.may_share_memory(v, self._state))

    def shift(self, v: Array, offset: int, axis: int = 0) -> Array:
        """Return v at the point `offset` further along an axis: v[i + offset].

        Beyond a Neumann side v is mirrored, and beyond a Dirichlet side extrapolated.
        """
        axis = self._axis(axis)
        if not isinstance(offset, Integral) or abs(offset) >= self._mesh.grid.shape[axis]:
            raise InputError(f"patch.shift needs an integer offset within the grid, not {offset!r}")
        return self._apply(((axis, offset, 1.0),), v, mirror=True)

    def _bind(self, t: Array, state: Array, homogeneous: bool) -> None:
        self._t, self._state, self._homogeneous = t, state, homogeneous

    def _axis(self, axis: Any) -> int:
        axes = len(self.spacing)
        if not isinstance(axis, Integral) or not -axes <= int(axis) < axes:
            raise InputError(f"axis must be an integer from 0 to {axes - 1}, not {axis!r}")
        return int(axis) % axes

    def _apply(self, terms: tuple[Term, ...], v: Array, mirror: bool) -> Array:
        shape = (*self._mesh.shape, len(self._t))
        if getattr(v, "shape", None) != shape:
            if np.ndim(v) == len(shape) + 1:
                return np.stack([self._apply(terms, field, mirror) for field in v])
            v = np.broadcast_to(v, shape)
        operator = self._operators.get((terms, mirror))
        if operator is None:
            operator = self._operators[terms, mirror] = Operator(self._mesh, terms, mirror)
        result = np.empty(shape)
        out = result.reshape(-1, shape[-1])
        operator.apply(np.ascontiguousarray(v, dtype=float).reshape(out.shape), out)
        if not self._homogeneous:
            for points, weights, side, x in operator.sources:
                data = side.derivative
                out[points] += weights[:, None] * (data(self._t, *x) if callable(data) else data)
        return result
