"""A problem laid out on a space group: what the steppers work with.

States are flat, and a batch holds them in columns: shape (local unknowns, members).
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import sparse

from .._base.errors import InputError
from .._base.types import Array, Batch, Entries, Times
from .._kernels.columns import subtract_scaled

_BATCH_VALUES = 42_000  # enough to share out a call's overhead, and few enough for the cache
_WIDEST = 2048


@dataclass(frozen=True)
class Block:
    """Where this rank's unknowns lie in the state as users see it."""

    shape: tuple[int, ...]
    slices: tuple[slice, ...]
    fields_first: bool = False  # users index fields first; PETSc stores them last
    coordinates: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def stacked(cls, shape: tuple[int, ...], comm: MPI.Comm) -> Block:
        """Stack the ranks' arrays along their first axis."""
        ends = np.cumsum([0, *comm.allgather(shape[0])]).tolist()
        mine = slice(ends[comm.rank], ends[comm.rank + 1])
        return cls((ends[-1], *shape[1:]), (mine, *(slice(0, n) for n in shape[1:])))

    @property
    def local_shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.slices)

    def unflatten(self, rows: Array) -> Array:
        """Give each flat state the shape that users see."""
        shape = self.local_shape
        if self.fields_first:
            return np.moveaxis(rows.reshape(len(rows), *shape[1:], shape[0]), -1, 1)
        return rows.reshape(len(rows), *shape)

    def flatten(self, states: Array) -> Array:
        """Undo `unflatten`."""
        states = np.moveaxis(states, 1, -1) if self.fields_first else states
        return states.reshape(len(states), int(np.prod(self.local_shape)))


class State:
    """A distributed state and its initial value."""

    has_jacobian = True  # whether an implicit method can be afforded
    jacobians = 0

    def __init__(self, comm: MPI.Comm, block: Block, initial: Array) -> None:
        self.comm, self.block, self.initial = comm, block, initial
        self.size = int(np.prod(block.shape))
        self.calls = 0  # of the user's function, one for each state
        if not comm.allreduce(bool(np.isfinite(initial).all()), MPI.LAND):
            raise InputError("the initial value is not finite everywhere: check u0 or `initial`")

    def probe(self, t0: float, t1: float) -> Array:
        """Return a sample of the equations on a span, by which a checkpoint knows them."""
        raise NotImplementedError

    def destroy(self) -> None:
        """Release PETSc objects, collectively."""


class Linearisation(NamedTuple):
    """The derivatives of F on a system's pattern. One column may stand for all members."""

    jacobian: Entries  # J = -dF/du
    mass: Entries | None = None  # M = dF/du'; None is the identity


class System(State):
    """The equations F(t, u, u') = M u' - f(t, u) = 0.

    Subclasses supply `slope`, `linearise` and `pattern`; and `residual`, if M is no identity.
    """

    pattern: sparse.csr_matrix  # local rows, global columns, with the whole diagonal
    dimension = 1  # of the mesh behind the pattern, which decides the linear solver
    vectorised = True  # whether a batch costs less than its members one by one
    has_mass = False  # whether M is anything but the identity
    complete_pattern = True  # whether `pattern` holds all of the Jacobian
    linear = False  # whether the Jacobian is constant
    constrained = False  # whether `constrain` has anything to do

    @property
    def width(self) -> int:
        """The most members that a batch should have."""
        if self.comm.size > 1:
            return 1
        return int(np.clip(_BATCH_VALUES // self.size, 1, _WIDEST))

    @property
    def interpolations(self) -> list[tuple[sparse.csr_matrix, int]]:
        """The grids for multigrid, if there are any: see `coarsening.interpolations`."""
        return []

    def slope(self, t: Array, u: Array) -> Array:
        """Return u' for a batch."""
        raise NotImplementedError

    def linearise(self, t: Times, u: Batch, rate: Batch | None, resolution: Array) -> Linearisation:
        """Differentiate the equations for a batch.

        `rate` is u', and may be None unless `has_mass`. `resolution`, of shape (n, 1) or (1, 1),
        is the size below which each unknown does not matter, which bounds difference increments.
        """
        raise NotImplementedError

    def probe(self, t0: float, t1: float) -> Array:
        u = 0.99 * self.initial[:, None] + 1e-3
        return self.slope(np.array([t0 + 0.382 * (t1 - t0)]), u)[:, 0].copy()

    def constrain(self, t: Array, u: Array) -> None:
        """Write prescribed values, which have slope zero, into a batch."""

    def residual(self, t: Times, y: Batch, d: Batch, step: Array, out: Batch) -> None:
        """Set out = step F(t, y, d / step), which is M d - step f(t, y), with a step a member."""
        subtract_scaled(d, step, self.slope(t, y), out)


def check_batching(system: System, t_span: tuple[float, float], name: str) -> None:
    """Refuse a function that mixes up the members of a batch."""
    count = 3 if system.size != 3 else 4  # so that a transposed result cannot fit
    t = t_span[0] + (t_span[1] - t_span[0]) * np.linspace(0, 0.61, count)
    u = system.initial[:, None] * (1 + 1e-3 * np.arange(count)) + 1e-6 * np.arange(count)
    together = system.slope(t, u.copy()).copy()
    apart = np.hstack([system.slope(t[[b]], u[:, [b]].copy()).copy() for b in range(count)])
    size = np.abs(apart[np.isfinite(apart)]).max(initial=0.0)
    agree = np.allclose(together, apart, rtol=1e-8, atol=1e-8 * size, equal_nan=True)
    if not system.comm.allreduce(bool(agree), MPI.LAND):
        raise InputError(
            f"{name} gives other values for a batch than for its members one at a time: "
            "the last axis is the batch, each member with its own t, so never reduce over it"
        )
