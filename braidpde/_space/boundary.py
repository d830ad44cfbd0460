"""The conditions of one quantity, on this rank's walls."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, Mask, Times
from .._model.conditions import Dirichlet, Flux, Neumann, Robin, Sides, value_of
from .differences import Ends
from .mesh import Mesh, Wall
from .spy import STATE, TIME, Spy

ROUNDING = 1e-9  # of a value: vector and scalar loops need not round alike


class Boundary:
    """Fields here are flat: a row for each point, and a column for each member.

    For each axis, `closed` tells which ends have a flux of their own, and `sloped` which of them
    prescribe the derivative.
    """

    def __init__(self, mesh: Mesh, sides: Sides) -> None:
        self._mesh, self.sides = mesh, sides
        self.closed, self.sloped = self._ends(Neumann, Robin, Flux), self._ends(Neumann, Robin)
        here = [(wall, sides[wall.axis][wall.upper]) for wall in mesh.walls if len(wall.points)]
        self.values = [(w, s) for w, s in here if isinstance(s, Dirichlet) and s.value is not None]
        self.open_to_flow = [wall for wall, side in here if not isinstance(side, Flux)]
        self._slopes = [(w, s) for w, s in here if not (isinstance(s, Flux) or s._is_zero())]
        self._fluxes = [(w, s) for w, s in here if isinstance(s, Flux) and not s._is_zero()]

    def has(self, kind: type, zero: bool | None = None) -> bool:
        """Tell whether any side, on any rank, has such a condition; with data of zero, or not."""
        sides = [side for pair in self.sides for side in pair if isinstance(side, kind)]
        return any(zero in (None, side._is_zero()) for side in sides)

    @cached_property
    def linearised(self) -> "Boundary":
        """The conditions that the difference of two solutions meets."""
        return Boundary(
            self._mesh, tuple((a._linearised(), b._linearised()) for a, b in self.sides)
        )

    def slopes(self, t: Times, u: Array) -> Iterator[tuple[Wall, Any]]:
        """Yield the walls whose du/dn is prescribed and not zero, each with that derivative."""
        for wall, side in self._slopes:
            yield wall, side._gradient(t, u[wall.points], wall.x)

    def add_fluxes(self, t: Times, u: Array, out: Array) -> None:
        """Add what the `Flux` sides bring into their cells."""
        for wall, side in self._fluxes:
            add_on(wall, out, wall.gain * value_of(side.q, t, u[wall.points], *wall.x))

    def constrain(self, t: Times, u: Array) -> None:
        """Write the values that `Dirichlet` sides prescribe."""
        for wall, side in self.values:
            u[wall.points] = 0.0
            add_on(wall, u, value_of(side.value, t, *wall.x))

    def spied_on(self, t: Times, u: Array) -> Iterator[tuple[Wall, Spy]]:
        """Yield each wall that has data, with a spy that has watched them being computed."""
        for wall, side in [*self.values, *self._slopes, *self._fluxes]:
            spy = Spy()
            with suppress(Exception):  # it may not bear watching
                _datum(side, spy.watch(t.copy(), TIME), spy.watch(u[wall.points], STATE), wall.x)
            yield wall, spy

    def is_pointwise(self, t: Times, u: Array, other: Array, kept: Mask) -> bool:
        """Tell whether the data at the `kept` points of a wall depend on no other point of it."""
        for wall, side in [*self.values, *self._slopes, *self._fluxes]:
            mine = kept[wall.points]
            if mine.all() or not mine.any():
                continue
            mixed = np.where(mine[:, None], u[wall.points], other[wall.points])
            whole = np.broadcast_to(_datum(side, t, mixed, wall.x), mixed.shape)
            part = _datum(side, t, mixed[mine], [x[mine] for x in wall.x])
            if not np.allclose(whole[mine], part, rtol=ROUNDING, atol=0.0, equal_nan=True):
                return False
        return True

    def _ends(self, *kinds: type) -> tuple[Ends, ...]:
        return tuple((isinstance(a, kinds), isinstance(b, kinds)) for a, b in self.sides)


def _datum(side: Any, t: Times, u: Array, x: list[Array]) -> Any:
    """Return the value, the flux or the derivative that a side prescribes."""
    if isinstance(side, Dirichlet):
        return value_of(side.value, t, *x)
    return value_of(side.q, t, u, *x) if isinstance(side, Flux) else side._gradient(t, u, x)


def add_on(wall: Wall, out: Array, values: Any) -> None:
    """Add values that come from a user's condition."""
    try:
        out[wall.points] += values
    except (ValueError, TypeError) as error:
        raise InputError(
            f"the condition on the {'upper' if wall.upper else 'lower'} side of axis {wall.axis} "
            f"gives values that do not fit ({error}): they must broadcast against t and x, and be "
            "real unless the initial value is complex"
        ) from None
