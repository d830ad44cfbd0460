"""Elliptic fields that are fixed only up to a constant, as with Neumann or periodic sides.

The mean of such a field stays at that of the initial guess. One of its equations then follows from
the others, if there is a solution at all. So Newton's matrix gets a *pin*, a larger diagonal entry
in that equation, which makes it regular and keeps its pattern. The pin changes a correction only by
a constant, and `centre` takes that out again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from .._base.types import Array, Batch, Entries, Mask, Times
from .._space.norm import EPS

if TYPE_CHECKING:
    from .system import System

Jacobian = Callable[[Times, Batch], Entries]

# Of the diagonal entry. Multigrid's coarse grids could not follow the dent from a firmer pin.
_PIN = 0.03
_ROUND_OFF = 64 * EPS  # of the terms of an equation
_DRIFT = 20.0  # tolerances: the errors of many steps may add up to this much in a source
_SPOT_CHECKS = 0.382, 1.0  # shares of the span, at which a field must float too


class Floating:
    """The floating fields of a system. Each row of `members` marks the unknowns of one."""

    def __init__(self, system: System, members: Mask, jacobian: Entries) -> None:
        self._system = system
        self._members = members
        weights = members * (system.volumes if system.has_grid else 1.0)
        self._weights = weights / self._total(weights.sum(axis=1))[:, None]
        self._means = self.mean(system.initial[:, None])
        diagonal = system.pattern.diagonal
        self._pins: dict[int, int] = {}  # the equation, for each field whose pin is on this rank
        for field, strength in enumerate(self._weights * abs(jacobian[diagonal, 0])):
            if np.argmax(system.comm.allgather(strength.max())) == system.comm.rank:
                self._pins[field] = strength.argmax()
        self._pinned_entries = diagonal[list(self._pins.values())]

    def pinned(self, jacobian: Entries) -> Entries:
        jacobian = jacobian.copy()
        jacobian[self._pinned_entries] *= 1 + _PIN
        return jacobian

    def balanced(self, residual: Array) -> Array:
        """Return a residual with a mean of zero, by changing it in the pinned equations alone.

        That spares the correction a large constant, which would magnify the errors of the solver.
        """
        means = self.mean(residual)
        residual = residual.copy()
        for field, row in self._pins.items():
            residual[row] -= means[field] / self._weights[field, row]
        return residual

    def centre(self, change: Array) -> None:
        """Take the means out of some changes, whose first axis is that of the unknowns."""
        change -= np.tensordot(self._members.T, self.mean(change), 1)

    def restore(self, u: Batch) -> None:
        """Give some states the means of the initial guess."""
        u -= self._members.T @ (self.mean(u) - self._means)

    def allowance(self, jacobian: Entries, u: Batch, tolerances: Array) -> Array:
        """Return the imbalance that errors within the tolerance, and round-off, can explain."""
        system = self._system
        pattern = system.pattern
        floats = self._members.any(axis=0)[:, None]
        tolerances = np.broadcast_to(tolerances, u.shape)
        errors = np.where(floats, 0.0, _DRIFT * tolerances) + _ROUND_OFF * abs(u)
        # The field itself answers a source as its smoothest mode does.
        points_across = self._total(self._members.sum(axis=1) * 1.0) ** (1 / system.dimension)
        own = self.mean(abs(jacobian[pattern.diagonal]) * tolerances) / points_across[:, None] ** 2
        return own + self.mean(pattern.times(abs(jacobian), system.ghosts.gather(errors)))

    def complaint(self, field: int, imbalance: float) -> str:
        """Say that a field's equation has no solution."""
        system = self._system
        members = self._members[field]
        if not system.has_grid:
            return (
                "the constraints have no solution: they leave the common level of "
                f"{system.locate(members)} and other algebraic unknowns free, so their sources "
                f"must cancel, but {imbalance:.3g} is left on average. Balance them, or fix one "
                "of those unknowns"
            )
        name = system.block.field_name(int(members.argmax()) // system.block.parts)
        return (
            f"the elliptic equation for {name} has no solution: no side fixes its level, so its "
            "sources and the fluxes through its sides must add up to 0, but their mean is "
            f"{imbalance:.3g}. Subtract the mean from the source, or give it a Dirichlet side"
        )

    def mean(self, values: Array) -> Array:
        """Return each field's mean. That of its equations is the imbalance of their sources."""
        # Other fields may hold a NaN, and a weight of zero would not keep it out.
        pairs = zip(self._weights, self._members, strict=True)
        return self._total(np.array([np.tensordot(w[m], values[m], 1) for w, m in pairs]))

    def _total(self, values: Array) -> Array:
        if self._system.comm.size > 1:
            self._system.comm.Allreduce(MPI.IN_PLACE, values)
        return values


def find_floating(
    system: System, free: Mask, constraints: Mask, jacobian: Jacobian
) -> tuple[Floating | None, bool]:
    """Find the fields that float, and tell whether the differential equations feel their level.

    `free` marks the unknowns that M ignores, and `constraints` its rows of zeros. Fields that
    float only together, as two potentials with a current between them, count as one.
    """
    groups = system.groups or 1
    fields = [np.arange(len(free)) % groups == group for group in range(groups)]
    fields = fields[: groups - len(system.scalars) * system.block.parts]  # a scalar is all level
    if system.has_grid and (cut := system.mesh.cut) is not None:
        # A point with no part in a shape has a mass too, but is no Dirichlet point.
        takes_part = cut.is_active.repeat(groups)
        fields = [field & takes_part for field in fields]
    if system.has_grid:  # a Dirichlet point has a mass
        fields = [field for field in fields if not system.anywhere((field & ~free).any())]
    fields = [field & free & constraints for field in fields]
    found: list[Mask] = []
    fixed: list[Mask] = []
    felt = False

    def floats(field: Mask) -> bool:
        nonlocal felt
        if system.comm.allreduce(field.sum()) < 2:
            return False
        moved = _moved_by_level(system, field, constraints, jacobian)
        # Without a grid, nothing tells a level that matters from an unknown of index 2.
        if system.anywhere((moved & constraints if system.has_grid else moved).any()):
            return False
        felt |= system.anywhere(moved.any())
        return True

    for field in fields:
        (found if floats(field) else fixed).append(field)
    if len(fixed) > 1 and floats(together := np.any(fixed, axis=0)):
        found.append(together)
    if not found:
        return None, False
    at_start = jacobian(np.array(system.span[:1]), system.initial[:, None])
    return Floating(system, np.array(found), at_start), felt


def _moved_by_level(system: System, field: Mask, constraints: Mask, jacobian: Jacobian) -> Mask:
    """Mark the equations that notice a constant added to a field, until a constraint does.

    The start alone would hide a term whose factor is still zero there.
    """
    start, end = system.span
    largest = system.comm.allreduce(abs(system.initial[field]).max(initial=0.0), MPI.MAX)
    level = max(largest, 1.0) * field[:, None]
    moved = np.zeros(len(field), bool)
    for share, sign in zip((0.0, *_SPOT_CHECKS), (1, -1, 1), strict=True):
        t = np.array([start + share * (end - start)])
        u = system.generic_states(1) if share else system.initial[:, None]
        base = system.evaluate(t, u).copy()
        change = system.evaluate(t, u + sign * level) - base
        terms = system.pattern.times(abs(jacobian(t, u)), system.ghosts.gather(abs(u) + level))
        moved |= (np.isfinite(base) & ~(abs(change) <= _ROUND_OFF * (terms + abs(base))))[:, 0]
        if system.anywhere((moved & constraints).any()):
            break
    return moved
