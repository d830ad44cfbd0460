"""Compare changes with the difference of two neighbouring solutions.

A jump in the equations that moves adds a term which no derivative of theirs shows. So this is done
unless a trace proves them to be continuous. Kinks and the solutions' own errors make a gap too, but
one that changes as the two come nearer and are solved more tightly. That of a jump stays.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.errors import Stopped
from ..._base.types import Array, Times
from ..._methods.consistent import consistent_after_reset
from ..._policy import derivatives as policy
from ..._strategies.derivatives.flow import Flow
from ..._strategies.derivatives.forward import Changes, Column
from ..._strategies.derivatives.path import Path
from ..._strategies.tools import Tools
from .subject import Group

# Formulas of second order, as multiples of a move with their weights. The last two serve at the
# edge of the equations' domain.
_FORMULAS = {1: 0.5, -1: -0.5}, {1: 2, 2: -0.5, 0: -1.5}, {-1: -2, -2: 0.5, 0: 1.5}


class Disagrees(Stopped):
    """A derivative is not what the neighbours show."""

    def __init__(self, name: str, miss: float) -> None:
        self.finding = (
            f"the derivative by {name} misses the difference of two neighbouring solutions by "
            f"{miss:.2%}"
        )
        cause = "a jump whose place or time moves, or a kink on which the solution stays"
        super().__init__(f"{self.finding}. The equations have {cause}: smooth it", "failed")


def harmless_change(flow: Flow) -> Array:
    """Return a change of the initial value that keeps its zeros, its signs and its plateaus."""
    system, equation = flow.system, flow.equation
    change = system.initial if system.anywhere(system.initial.any()) else flow.path.peaks
    if not system.has_grid:
        change = change * (1 + np.sin(np.arange(len(change)) ** 2.0) / 2)
    return change * (equation.is_free[:, 0] & ~equation.is_hidden)


class Neighbours(NamedTuple):
    """Of the solution along a flow, at so many times its tolerances. All methods are collective."""

    group: Group
    flow: Flow
    scale: float
    columns: Sequence[Column]
    changes: Changes
    times: Times

    def require_agreement(self) -> None:
        """Raise `Stopped` unless the columns that are compared are right.

        A mixture of them all is tried first. If that fails, each cause is tried by itself.
        """
        causes = np.array([each.name * each.is_compared for each in self.columns])
        names = list(dict.fromkeys(filter(None, causes)))
        if len(names) > 1 and not self._miss(causes != ""):
            return
        for name in names:
            if isinstance(miss := self._miss(causes == name), str):
                what = "cannot be checked, as the neighbouring solutions fail"
                raise Stopped(f"the derivative by {name} {what}: {miss}", "failed")
            if miss:
                raise Disagrees(name, miss)

    def _miss(self, is_chosen: Array) -> float | str:
        """Return the share by which some columns are wrong, or 0; or why that is not known."""
        flow, changes = self.flow, self.changes
        factor = policy.factor_for_neighbours(flow.size)
        shares: Array = is_chosen * policy.moves_of_neighbours(
            changes.peaks, factor, is_chosen.sum()
        )
        shares *= 1 + np.sin(np.arange(len(shares)) ** 2.0) / 3
        earlier: Array | None = None
        for _ in range(policy.TRIES):
            seen, shares = self._near_enough(shares, factor)
            if isinstance(seen, str):
                return seen
            expected = changes.values @ shares
            gap: Array = seen - expected
            change = gap if earlier is None else gap - earlier / policy.NEARER
            miss, moved, *sizes = flow.largest(np.stack([gap, change, seen, expected], axis=2))
            if miss <= policy.allowed_gap(max(sizes), factor, shares.sum() / self.scale):
                return 0.0
            if moved < policy.STAYING * miss:
                break
            earlier, shares = gap, shares / policy.NEARER
            factor = max(factor / policy.TIGHTER, policy.tightest(flow.size))
        else:
            if miss <= policy.UNDETERMINED * max(sizes):
                return 0.0
        return float(miss / max(sizes))

    def _near_enough(self, shares: Array, factor: float) -> tuple[Array | str, Array]:
        """Return the change of the output by these shares of the columns or by less, and those.

        Neighbours that are too far apart may both lack a pulse, and so agree with each other.
        """
        own = _states_on(self.flow.path, self.flow.tools, self.times)
        for approaches_left in reversed(range(policy.APPROACHES)):
            found: dict[int, Array | str] = {}
            seen = self._difference(shares, factor, found)
            if isinstance(seen, str) or isinstance(ahead := found[1], str):
                break
            odd, even = self.flow.largest(np.stack([seen, ahead - seen - own], axis=2))
            if not (approaches_left and policy.are_too_far(odd, even)):
                break
            shares = shares / policy.APPROACH
        return seen, shares

    def _difference(
        self, shares: Array, factor: float, found: dict[int, Array | str]
    ) -> Array | str:
        """Return that change, or else why there is none. The solutions go into `found`."""
        for formula in _FORMULAS:
            for k in formula:
                if k not in found:
                    found[k] = self._solved(k * shares, factor)
                if isinstance(found[k], str):
                    break
            else:
                return np.sum([weight * np.asarray(found[k]) for k, weight in formula.items()], 0)
        return found[1]

    def _solved(self, shares: Array, factor: float) -> Array | str:
        # On space ranks, one that raises may have left the others in a collective.
        forgiven = Exception if self.flow.system.comm.size == 1 else Stopped
        try:
            return self._states(shares, factor)
        except forgiven as error:
            return f"{error}"

    def _states(self, shares: Array, factor: float) -> Array:
        flow = self.flow
        parameters = dict(flow.system.parameters.values)
        move = np.zeros(len(flow.system.initial))
        for column, share in zip(self.columns, shares, strict=True):
            if (direction := column.direction) is None:
                move += share * column.cause
            else:
                parameters[direction.name] = parameters[direction.name] + share * direction.change
        with self.group.laid_out(self.scale * factor, parameters) as (tools, _):
            system = tools.discretisation.system
            start = system.initial + move
            if system.algebraic and system.anywhere(move.any()):
                start = consistent_after_reset(tools.discretisation, flow.start, start)
            return _states_on(Path(tools, start, flow.path.bounds[-1]), tools, self.times)


def _states_on(path: Path, tools: Tools, times: Times) -> Array:
    system = tools.discretisation.system
    states = np.empty((len(times), len(system.initial)))
    for segment in path.segments(tools):
        inside = segment.holds(times, path.bounds[0])
        if len(t := times[inside]):
            states[inside] = system.with_walls(t, segment.states(t)).T
    return states
