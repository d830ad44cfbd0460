"""How far the equations on a grid reach, which gives the pattern of their Jacobian."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import cycle

import numpy as np

from .._base.types import Array, Batch, Times
from .._space.calculus import Calculus
from .._space.pattern import Pattern
from .._space.reach import Reach
from .._space.readings import Weights
from .._space.stencil import Stencil, centre_of, offsets_seen, stencil_of
from .._trace.dependence import offsets_read
from .system import System
from .trace import Trace

_LARGEST_FULL = 300  # unknowns, for a full Jacobian of a function that reads the whole grid


def find_stencil(system: System, calculus: Calculus, has_readings: bool) -> Stencil:
    """Join what the operators read with what a move of the central point changes."""
    mesh, operators = calculus.mesh, calculus.operators
    t, u = _somewhere(system)
    rate = u if system.has_mass else None
    moved = u.copy()
    moved.reshape(mesh.count, -1)[centre_of(mesh)] *= 0.9
    with readings_held(system, calculus, has_readings, t, u, rate):
        change = system.evaluate_here(t, moved, rate).copy() - system.evaluate_here(t, u, rate)
    seen = offsets_seen(mesh, (np.abs(change) > 0).reshape(mesh.count, -1).any(axis=1))
    if seen is None and system.size <= _LARGEST_FULL and system.comm.size == 1:
        return Stencil(Pattern.full(system.size, system.size), np.arange(system.size), system.size)
    near = np.zeros((0, system.dimension), int) if seen is None else seen
    found = stencil_of(mesh, len(u) // mesh.count, near, operators.reach, _inward(calculus))
    return found._replace(is_exceeded=seen is None)


def traced_stencil(trace: Trace, calculus: Calculus, components: int) -> Stencil:
    """Lay out what the trace reads on any rank. Most fields read each other at one point alone."""
    mesh = calculus.mesh
    read = [offsets_read(trace.expression, len(mesh.axes))]
    read = mesh.comm.allgather(read[0]) if mesh.comm.size > 1 else read
    spread = np.zeros((components, components), bool)
    offsets = {(0,) * len(mesh.axes)}
    for pair, each in (item for theirs in read for item in theirs.items()):
        spread[pair] |= any(map(any, each))
        offsets |= each
    return stencil_of(mesh, components, np.array([*offsets]), Reach(), _inward(calculus), spread)


def _inward(calculus: Calculus) -> set[int]:
    """Return the axes with one-sided formulas, and an end at which some field's equation holds."""
    free = {i for each in calculus.boundaries for i, ends in enumerate(each.closed) if any(ends)}
    return calculus.operators.reach.one_sided & free


def reaches_far(system: System) -> bool:
    """Tell whether either half of the unknowns moves an equation whose pattern has none of them."""
    t, u = _somewhere(system)
    base = system.evaluate_here(t, u, None).copy()
    first = (np.arange(len(u)) < len(u) // 2)[:, None]
    found = False
    for half in (1.0 * first, 1.0 * ~first):
        changed = system.evaluate_here(t, u * (1 - half / 10), None) != base
        apart = system.pattern.times(np.ones(1), system.ghosts.gather(half)) == 0
        found |= (changed & apart).any()
    return system.anywhere(found)


@contextmanager
def watching_sums(
    calculus: Calculus, watch: Callable[[Array, Weights, Array], Array]
) -> Iterator[None]:
    """Have watch(values, weights, their sum over all ranks) give the result of every reading."""
    operators = calculus.operators
    plain = operators._sum
    vars(operators)["_sum"] = lambda v, weights: watch(v, weights, plain(v, weights))
    try:
        yield
    finally:
        del vars(operators)["_sum"]


@contextmanager
def readings_held(
    system: System, calculus: Calculus, has_readings: bool, t: Times, u: Batch, rate: Batch | None
) -> Iterator[None]:
    """Keep each reading at its value for u, so that differences show the local terms alone."""
    if not has_readings:
        yield
        return
    values: list[Array] = []

    def record(v: Array, weights: Weights, result: Array) -> Array:
        values.append(result.copy())
        return result

    def replay(v: Array, weights: Weights, result: Array) -> Array:
        return np.resize(next(held), len(result)) if values else result

    with system.shared_by(None):  # other ranks would not hold them
        with watching_sums(calculus, record):
            system.evaluate(t, u, rate)
        held = cycle(values)
        with watching_sums(calculus, replay):
            yield


def _somewhere(system: System) -> tuple[Times, Batch]:
    start, end = system.span
    return np.array([start + (end - start) / 2]), system.generic_states(1)
