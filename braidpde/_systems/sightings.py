"""What a spy sees the functions of a problem on a grid do, on any space rank."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._base.types import Array, Times
from .._space.calculus import Calculus
from .._space.spy import Spy
from .splitting import split_axes
from .terms import Term


class Sightings(NamedTuple):
    """The name of a function that does each of these things, if any does. It may do no harm."""

    reduces_batch: str | None
    reduces_split_axis: str | None
    is_not_linear: str | None


def sightings(terms: Sequence[Term], calculus: Calculus, t: Times, u: Array) -> Sightings:
    """Watch the boundary data, and the terms that have been inspected on these times and fields."""
    split = np.array(split_axes(calculus))
    mesh = calculus.mesh
    watched = []  # a name, a spy, and the split axes along which it has had several points
    for term in terms:
        if term.inspection is not None:
            with suppress(Exception):  # it may not bear watching
                term.inspection.show(spy := Spy())
            watched.append((term.name, spy, split))
    for f, boundary in calculus.all_boundaries:
        for wall, spy in boundary.spied_on(t, u[f].reshape(-1, len(t))):
            along = split & (np.arange(len(split)) != wall.axis)
            watched.append(("a boundary condition", spy, along))
    seen = [Sightings(None, None, None)]
    for name, spy, axes in watched:
        points = int(np.prod(np.array(mesh.shape)[axes]))
        far = points > 1 and spy.saw_loss_of(points * len(t)) and not calculus.communicates
        does = spy.saw_loss_of(len(t)), far, spy.nonlinear
        seen.append(Sightings(*(name if each else None for each in does)))
    if mesh.comm.size > 1:
        seen = [each for theirs in mesh.comm.allgather(seen) for each in theirs]
    return Sightings(*(next(filter(None, names), None) for names in zip(*seen, strict=True)))
