"""The flux of a conservation law through the faces, from its values on both sides of each.

The user's functions are called here, outside all operators, so they are traced and inspected as
the rest of a right-hand side is. They may depend on the place: each face takes the mean of what its
two points make of it.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._model.arrays import check_signature, name_of

# (operator, v, boundary, operands, *settings), as `Patch` applies one
Apply = Callable[..., Any]


class Law:
    """u_t + div flux(u) = 0. Here a state is always a list of fields."""

    def __init__(self, flux: Any, speed: Any, fields: int | None, axes: int) -> None:
        """`fields` is None if u has no axis for them."""
        check_signature(flux, "u", "the flux of patch.transport")
        if speed is not None:
            check_signature(speed, "u", "the speed of patch.transport")
        elif (fields or 1) > 1:
            raise InputError(
                "patch.transport needs speed= for several fields: a function of u that gives the "
                "size of the fastest wave at each point"
            )
        self._flux, self._speed, self._fields, self._axes = flux, speed, fields, axes

    def divergence(self, apply: Apply, u: Sequence[Any], boundary: Any) -> list[Any]:
        """Return -div flux(u) for each field."""
        axes = range(self._axes)
        fluxes = [self._through_faces(apply, u, boundary, axis) for axis in axes]
        fluxes += [self._at(u, axis) for axis in axes]
        return [
            apply("transport", field, boundary, operands)
            for field, operands in zip(u, zip(*fluxes, strict=True), strict=True)
        ]

    def _through_faces(self, apply: Apply, u: Sequence[Any], boundary: Any, axis: int) -> list[Any]:
        def moved(fields: Sequence[Any], offset: int) -> list[Any]:
            return [apply("neighbour", field, None, (), axis, offset) for field in fields]

        # Limiting the fields of a system one by one makes ripples, unless the limiter is gentle.
        upper, lower = (
            [apply("reconstruct", field, boundary, (), axis, side, len(u) > 1) for field in u]
            for side in (True, False)
        )
        beyond = moved(lower, 1)
        if self._speed is None:
            here = self._godunov(upper[0], beyond[0], axis)
            there = self._godunov(moved(upper, -1)[0], lower[0], axis)
            return [0.5 * (here + moved([there], 1)[0])]
        # Rusanov's flux:
        left, right = self._at(upper, axis), moved(self._at(lower, axis), 1)
        fastest = np.maximum(self._fastest(upper, axis), moved([self._fastest(lower, axis)], 1)[0])
        sides = zip(left, right, upper, beyond, strict=True)
        return [0.5 * (f + g - fastest * (b - a)) for f, g, a, b in sides]

    def _godunov(self, left: Any, right: Any, axis: int) -> Any:
        """Take the least flux between rising values, and the largest between falling ones.

        The one in the middle opens a fan through a sonic point.
        """
        fluxes = [self._at([value], axis)[0] for value in (left, 0.5 * (left + right), right)]
        return np.where(left <= right, reduce(np.minimum, fluxes), reduce(np.maximum, fluxes))

    def _at(self, u: Sequence[Any], axis: int) -> list[Any]:
        flux = self._flux(self._argument(u))
        depth = u[0].ndim + (self._fields is not None)
        if self._axes > 1 or (self._fields is None and isinstance(flux, list | tuple)):
            flux = self._listed(flux, depth, self._axes, "axes")[axis]
        if self._fields is None:
            return [flux]
        return self._listed(flux, depth - 1, self._fields, "fields")

    def _fastest(self, u: Sequence[Any], axis: int) -> Any:
        speed = self._speed(self._argument(u))
        is_listed = isinstance(speed, list | tuple) and len(speed) == self._axes
        return abs(speed[axis] if is_listed else speed) + 0 * u[0]

    def _argument(self, u: Sequence[Any]) -> Any:
        """Return a copy, which the function may overwrite."""
        return u[0].copy() if self._fields is None else np.stack(u)

    def _listed(self, value: Any, depth: int, count: int, what: str) -> list[Any]:
        is_listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > depth
        if not is_listed or len(value) != count:
            raise InputError(
                f"the flux {name_of(self._flux)} of patch.transport must list a value for each of "
                f"the {count} {what}: with several of both, give for each axis a list by field"
            )
        return list(value)


def check_uses_argument(flux: Any, u: Any) -> None:
    """Refuse a flux that reads the field itself, and so not the values at the faces."""
    for cell in getattr(flux, "__closure__", None) or ():
        with suppress(ValueError):  # an empty cell
            held = cell.cell_contents
            if (
                isinstance(held, np.ndarray)
                and isinstance(u, np.ndarray)
                and np.may_share_memory(held, u)
            ):
                break
    else:
        return
    raise InputError(
        f"the flux {name_of(flux)} of patch.transport reads the field of the right-hand side, so "
        "shocks would overshoot: let it use its own argument in that place"
    )
