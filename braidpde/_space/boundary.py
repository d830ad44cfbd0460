"""The conditions of one quantity, on this rank's walls."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, Indices, Mask, Times
from .._model.conditions import Dirichlet, Flux, Neumann, Robin, Sides, value_of
from .._trace.array import Traced
from .differences import Ends
from .mesh import Mesh, Wall
from .spy import STATE, TIME, Spy

ROUNDING = 1e-9  # of a value: vector and scalar loops need not round alike
# Of a times a cell's width: with a smaller b, Robin's condition moves the wall's value by less than
# this share of the change across one cell, and its quotient by b is mostly round-off.
_NO_DERIVATIVE = 1e-12

Walls = frozenset[tuple[int, bool]]  # some sides, each as its axis and whether it is the upper one


class Boundary:
    """Fields here are flat: a row for each point, and a column for each member.

    For each axis, `closed` tells which ends have a flux of their own, and `sloped` which of them
    prescribe the derivative. Nothing flows through the `sealed` walls, whatever their conditions.

    A `Robin` side whose b is a function is *pinned* where and while that is 0.

    On a shape, `cells` has the factors that suit its wall, whose values the points outside hold if
    it has any.
    """

    def __init__(self, mesh: Mesh, sides: Sides, sealed: Walls = frozenset()) -> None:
        self._mesh = mesh
        self.sides = sides
        self._sealed = sealed
        self._variants: dict[Walls, Boundary] = {}
        self.closed = self._ends(self.walls(Neumann, Robin, Flux) | sealed)
        self.sloped = self._ends(self.walls(Neumann, Robin))
        self.may_pin = any(_may_pin(side) for pair in sides for side in pair)
        wall = sides[-1][0] if mesh.cut else None
        linked = isinstance(wall, Dirichlet) and (len(mesh.axes), False) not in sealed
        self.cells = None if mesh.cut is None else mesh.cut.linked if linked else mesh.cut.balanced
        self.wall_value = getattr(wall, "value", None) if linked else None
        self.has_slope_on_wall = isinstance(wall, Neumann | Robin) and not sealed & {
            (len(mesh.axes), False)
        }
        # All ranks find the values on a shape's wall together, even those that have none of it.
        walls = [w for w in mesh.walls_for(linked) if len(w.points) or w.normals is not None]
        self._here = here = [(wall, sides[wall.axis][wall.upper]) for wall in walls]
        self._values = [
            (w, s)
            for w, s in here
            if isinstance(s, Dirichlet) and s.value is not None and w.normals is None
        ]
        self._robins: list[tuple[Wall, Any]] = [(w, s) for w, s in here if _may_pin(s)]
        self.has_values = bool(self._values or self._robins)
        here = [(w, s) for w, s in here if (w.axis, w.upper) not in sealed]
        here = [(w, s) for w, s in here if w.key != (len(mesh.axes), True)]
        self.open_to_flow = [wall for wall, side in here if not isinstance(side, Flux)]
        self.crossed = [wall for wall, side in here if isinstance(side, Neumann | Robin)]
        self._slopes = [(w, s) for w, s in here if not (isinstance(s, Flux) or s._is_zero())]
        self._fluxes = [(w, s) for w, s in here if isinstance(s, Flux) and not s._is_zero()]

    def walls(self, *kinds: type, zero: bool | None = None) -> Walls:
        """Return the sides, on any rank, that have such a condition; with data of zero, or not."""
        return frozenset(
            (axis, bool(upper))
            for axis, pair in enumerate(self.sides)
            for upper, side in enumerate(pair)
            if isinstance(side, kinds) and (zero is None or zero == side._is_zero())
        )

    def sealed(self, walls: Walls) -> "Boundary":
        """Return these conditions, with no flux through some walls."""
        if walls not in self._variants:
            self._variants[walls] = Boundary(self._mesh, self.sides, walls)
        return self._variants[walls]

    @cached_property
    def as_if_pinned(self) -> "Boundary":
        """The conditions under which operators give their values at pinned points."""

        def pinned(side: Any) -> Any:
            return Dirichlet() if _may_pin(side) else side

        sides = tuple((pinned(lower), pinned(upper)) for lower, upper in self.sides)
        return Boundary(self._mesh, sides, self._sealed)

    def has(self, kind: type, zero: bool | None = None) -> bool:
        """Tell whether any side, on any rank, has such a condition; with data of zero, or not."""
        return bool(self.walls(kind, zero=zero))

    @cached_property
    def linearised(self) -> "Boundary":
        """The conditions that the difference of two solutions meets."""
        return Boundary(
            self._mesh, tuple((a._linearised(), b._linearised()) for a, b in self.sides)
        )

    def slopes(self, t: Times, u: Array) -> Iterator[tuple[Wall, Any]]:
        """Yield the walls whose du/dn is prescribed and not zero, each with that derivative."""
        for wall, side in self._slopes:
            values: Any = 0.0 if isinstance(side, Neumann) else self.on(wall, u)
            if len(wall.points):
                yield wall, side._gradient(t, values, wall.x)

    def fluxes(self, t: Times, u: Array) -> Iterator[tuple[Wall, Any]]:
        """Yield the walls whose `Flux` is not zero, each with that flux."""
        for wall, side in self._fluxes:
            values = self.on(wall, u) if callable(side.q) else 0.0
            if len(wall.points):
                yield wall, value_of(side.q, t, values, *wall.x)

    def on(self, wall: Wall, v: Any) -> Any:
        """Return the values of a field or a number on a wall. Collective on that of a shape."""
        if not np.ndim(v):
            return v
        change = None if wall.normals is None else self._mesh.towards_wall @ v
        if not len(wall.points):
            return 0.0
        return v[wall.points] if change is None else v[wall.points] + change[wall.points]

    @cached_property
    def held(self) -> Mask:
        """The points that stand still: on a `Dirichlet` side, or with no part in a shape."""
        cut = self._mesh.cut
        held = np.zeros(self._mesh.count, bool) if cut is None else ~cut.is_active
        for wall, side in self._here:
            held[wall.points] |= isinstance(side, Dirichlet)
        return held

    def add_fluxes(self, t: Times, u: Array, out: Array) -> None:
        """Add what the `Flux` sides bring into their cells."""
        for wall, q in self.fluxes(t, u):
            add_on(wall, out, wall.gain * q)

    def constrain(self, t: Times, u: Array) -> None:
        """Write the values that `Dirichlet` sides and pinned points prescribe."""
        for wall, side in self._robins:
            if (pinned := self._pinned_on(wall, side, t)).any():
                a = np.where(pinned, value_of(side.a, t, *wall.x), 1.0)
                u[wall.points] = np.where(pinned, 0.0, u[wall.points])
                add_on(wall, u, np.where(pinned, value_of(side.value, t, *wall.x) / a, 0.0))
        for wall, side in self._values:
            u[wall.points] = 0.0
            add_on(wall, u, value_of(side.value, t, *wall.x))

    def spied_on(self, t: Times, u: Array) -> Iterator[tuple[Wall, Spy]]:
        """Yield each wall that has data, with a spy that has watched them being computed."""
        for wall, side in [*self._values, *self._slopes, *self._fluxes]:
            spy = Spy()
            with suppress(Exception):  # it may not bear watching
                _datum(side, spy.watch(t.copy(), TIME), spy.watch(u[wall.points], STATE), wall.x)
            yield wall, spy

    def pinned(self, t: Times) -> Mask:
        """Mark the points that are pinned, for each member."""
        marked = np.zeros((self._mesh.count, len(t)), bool)
        for wall, side in self._robins:
            marked[wall.points] |= self._pinned_on(wall, side, t)
        return marked

    def is_pointwise(self, t: Times, u: Array, other: Array, kept: Mask) -> bool:
        """Tell whether the data at the `kept` points of a wall depend on no other point of it."""
        for wall, side in [*self._values, *self._slopes, *self._fluxes]:
            mine = kept[wall.points]
            if mine.all() or not mine.any():
                continue
            mixed = np.where(mine[:, None], u[wall.points], other[wall.points])
            whole = np.broadcast_to(_datum(side, t, mixed, wall.x), mixed.shape)
            part = _datum(side, t, mixed[mine], [x[mine] for x in wall.x])
            if not np.allclose(whole[mine], part, rtol=ROUNDING, atol=0.0, equal_nan=True):
                return False
        return True

    def _pinned_on(self, wall: Wall, side: Robin, t: Times) -> Mask:
        a, b = (np.abs(value_of(datum, t, *wall.x)) for datum in (side.a, side.b))
        width = self._mesh.axes[wall.axis].gaps[-2 if wall.upper else 1]
        try:
            pinned = np.broadcast_to(b <= _NO_DERIVATIVE * width * a, (len(wall.points), len(t)))
        except ValueError as error:
            raise _misfit(wall, error) from None
        if (pinned & (a == 0)).any():
            raise InputError(
                f"Robin on {_name(wall)} has a = b = 0 at some point and time, which says nothing: "
                "keep one of them non-zero"
            )
        return pinned

    def _ends(self, walls: Walls) -> tuple[Ends, ...]:
        return tuple(((i, False) in walls, (i, True) in walls) for i in range(len(self._mesh.axes)))


def _may_pin(side: Any) -> bool:
    return isinstance(side, Robin) and callable(side.b)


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
        raise _misfit(wall, error) from None


def add_at(points: Indices, out: Any, values: Any) -> None:
    """Add values at some points that are no wall, which a trace must be told of."""
    if len(points):
        if isinstance(out, Traced):
            out.tracer.walls[id(points)] = points
        out[points] += values


def _misfit(wall: Wall, error: Exception) -> InputError:
    return InputError(
        f"the condition on {_name(wall)} gives values that do not fit ({error}): they must "
        "broadcast against t and x, and be real unless the initial value is complex"
    )


def _name(wall: Wall) -> str:
    if wall.axis == len(wall.x):
        return "the wall"
    return f"the {'upper' if wall.upper else 'lower'} side of axis {wall.axis}"
