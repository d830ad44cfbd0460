"""How the flat states of the solver look to users."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array, States


class Dmda(NamedTuple):
    """The grid of a TS. Its states keep PETSc's order: z, y, x, and last the field."""

    sizes: list[int]  # along x, y and z
    dof: int
    names: list[str]  # of the fields, if each has its own
    coordinates: list[list[float]] | None  # along x, y and z, if the grid is rectilinear


@dataclass(frozen=True)
class Domain:
    """What results say of a grid. A problem without one has the empty domain."""

    coordinates: dict[str, Array] = field(default_factory=dict)  # x, y and z
    names: tuple[str, ...] = ()  # of the fields
    geometry: str = "cartesian"
    dmda: Dmda | None = None  # in place of all the above
    scalars: tuple[str, ...] = ()  # the names of the lumped unknowns


@dataclass(frozen=True)
class Block:
    """Where this rank's unknowns lie in the state as users see it."""

    shape: tuple[int, ...]
    slices: tuple[slice, ...]
    fields_first: bool = False  # users index fields first; PETSc stores them last
    complex: bool = False  # the solver then holds real and imaginary parts in turn
    domain: Domain = field(default_factory=Domain)
    hidden: int = 0  # fields after the user's, each of which carries one of the domain's scalars

    @classmethod
    def stacked(cls, shape: tuple[int, ...], comm: Any, complex: bool = False) -> Block:
        """Stack the ranks' arrays along their first axis."""
        ends = np.cumsum([0, *(comm.allgather(shape[0]) if comm.size > 1 else shape[:1])]).tolist()
        mine = slice(ends[comm.rank], ends[comm.rank + 1])
        rest = (slice(0, n) for n in shape[1:])
        return cls((ends[-1], *shape[1:]), (mine, *rest), complex=complex)

    @property
    def local_shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.slices)

    @property
    def whole(self) -> Block:
        """The block of a rank that has all unknowns."""
        return replace(self, slices=tuple(slice(0, n) for n in self.shape))

    @property
    def visible(self) -> Block:
        """The block without its hidden fields."""
        if not self.hidden:
            return self
        count = self.shape[0] - self.hidden
        front = (count,) * (count > 1)
        slices = (*(slice(0, n) for n in front), *self.slices[1:])
        return Block((*front, *self.shape[1:]), slices, bool(front), self.complex, self.domain)

    def with_hidden(self, scalars: tuple[str, ...]) -> Block:
        """Undo `visible`, for a block on a grid."""
        if not scalars:
            return self
        axes = len(self.domain.coordinates)
        count = (self.shape[0] if self.fields_first else 1) + len(scalars)
        return Block(
            (count, *self.shape[-axes:]), (slice(0, count), *self.slices[-axes:]), True,
            self.complex, replace(self.domain, scalars=scalars), len(scalars),
        )  # fmt: skip

    @property
    def dtype(self) -> type:
        return np.complex128 if self.complex else np.float64

    @property
    def parts(self) -> int:
        """The real numbers in one unknown."""
        return 2 if self.complex else 1

    def unflatten(self, rows: States) -> Array:
        """Give each flat state the shape that users see."""
        shape = self.local_shape
        if self.complex:
            rows = np.ascontiguousarray(rows).view(self.dtype)
        if self.fields_first:
            return np.moveaxis(rows.reshape(len(rows), *shape[1:], shape[0]), -1, 1)
        return rows.reshape(len(rows), *shape)

    def flatten(self, states: Array) -> States:
        """Undo `unflatten`."""
        states = np.moveaxis(states, 1, -1) if self.fields_first else states
        rows = states.reshape(len(states), prod(self.local_shape))
        return np.ascontiguousarray(rows, self.dtype).view(float)

    def name_of(self, unknown: int) -> str:
        """Say where one of the rank's flat unknowns lies."""
        marked = np.arange(self.parts * prod(self.local_shape)) == unknown
        place = np.argwhere(self.unflatten(marked[None].astype(float))[0])[0]
        index = [int(i + part.start) for i, part in zip(place, self.slices, strict=True)]
        if not (x := self.domain.coordinates):
            return f"u[{', '.join(map(str, index))}]"
        if self.hidden and index[0] >= self.shape[0] - self.hidden:
            return self.field_name(index[0])
        point = ", ".join(f"{n} = {x[n][i]:.6g}" for n, i in zip(x, index[-len(x) :], strict=True))
        return f"{self.field_name(index[0] if self.fields_first else 0)} at {point}"

    def field_name(self, i: int) -> str:
        if self.hidden:
            k = i - (self.shape[0] - self.hidden)
            return (
                f"the scalar {self.domain.scalars[k]!r}" if k >= 0 else self.visible.field_name(i)
            )
        if self.domain.names:
            return f"the field {self.domain.names[i]!r}"
        return f"field {i}" if self.fields_first else "u"
