"""Compare changes with the difference of two neighbouring solutions.

A jump in the equations that moves adds a term which no derivative of theirs shows. So this is done
unless a trace proves them to be continuous. A kink makes the difference of first order, and shows
by coming nearer with the two solutions. A jump does not.
"""

from collections.abc import Sequence

import numpy as np

from ..._base.errors import InputError, Stopped
from ..._base.types import Array, Times
from ..._methods.consistent import consistent_after_reset
from ..._policy import derivatives as policy
from ..._strategies.derivatives.flow import Flow
from ..._strategies.derivatives.forward import Changes, Column
from ..._strategies.derivatives.path import Path
from .subject import Group


def harmless_change(flow: Flow) -> Array:
    """Return a change of the initial value that keeps its zeros, its signs and its plateaus."""
    system, equation = flow.system, flow.equation
    change = system.initial if system.anywhere(system.initial.any()) else flow.path.peaks
    if not system.has_grid:
        change = change * (1 + np.sin(np.arange(len(change)) ** 2.0) / 2)
    return change * (equation.is_free[:, 0] & ~equation.is_hidden)


def compare_with_neighbours(
    group: Group,
    flow: Flow,
    scale: float,
    columns: Sequence[Column],
    changes: Changes,
    times: Times,
) -> None:
    """Raise `Stopped` unless a mixture of the columns that are `compared` is right."""
    factor, distance = policy.neighbours_for(flow.size)
    shares = distance * np.fmin(flow.size / changes.peaks, 1.0) * [x.is_compared for x in columns]
    shares *= (1.5 + np.sin(np.arange(len(shares)) ** 2.0) / 2) / (2 * np.sqrt(len(shares)))
    miss = np.inf
    for _ in range(policy.TRIES):
        try:
            ahead, behind = (
                _neighbour(group, flow, scale * factor, columns, way * shares, times)
                for way in (1, -1)
            )
        except (Stopped, InputError) as error:
            complaint = f"they cannot be checked, as a neighbouring solution fails: {error}"
        else:
            expected, seen = changes.values @ shares, (ahead - behind) / 2
            gap, *sizes = flow.largest(np.stack([seen - expected, seen, expected], axis=2))
            noise = policy.NOISE_OF_SOLUTIONS * (factor + shares.sum())
            earlier, miss = miss, gap / max(sizes)
            if (
                gap <= policy.AGREEMENT * max(sizes) + noise
                or policy.FALL * miss < earlier < np.inf
            ):
                return
            complaint = (
                f"the derivatives miss the difference of two neighbouring solutions by "
                f"{100 * miss:.2g}%. The equations have a jump whose place or time moves with the "
                "state or a parameter, or a kink on which the solution stays: smooth it"
            )
        shares = shares / policy.NEARER
        factor = max(factor / policy.NEARER, policy.tightest(flow.size))
    raise Stopped(complaint, "failed")


def _neighbour(
    group: Group, flow: Flow, scale: float, columns: Sequence[Column], shares: Array, times: Times
) -> Array:
    """Return the states at the output times, after so much of each column's change."""
    parameters = dict(flow.system.parameters.values)
    move = np.zeros(len(flow.system.initial))
    for column, share in zip(columns, shares, strict=True):
        if (direction := column.direction) is None:
            move += share * column.cause
        else:
            parameters[direction.name] = parameters[direction.name] + share * direction.change
    with group.laid_out(scale, parameters) as (tools, _):
        system = tools.discretisation.system
        start = system.initial + move
        if system.algebraic and system.anywhere(move.any()):
            start = consistent_after_reset(tools.discretisation, flow.start, start)
        path = Path(tools, start, flow.path.bounds[-1])
        states = np.empty((len(times), len(move)))
        for segment in path.segments(tools):
            inside = segment.holds(times, flow.start)
            if len(t := times[inside]):
                states[inside] = system.with_walls(t, segment.states(t)).T
        return states
