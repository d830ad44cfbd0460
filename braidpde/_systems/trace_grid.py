"""Trace the functions of a problem on a grid, through the same operators and walls as in a call."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

import numpy as np

from .._base.types import Array, Indices
from .._space.calculus import Calculus
from .._trace.array import Traced
from .._trace.graph import Expression
from .._trace.tracer import Tracer, Untraceable
from .fields import Fields
from .terms import Term
from .trace import Trace


class Lumps(Protocol):
    """What lumped unknowns add to a trace."""

    def traced(self, tracer: Tracer) -> AbstractContextManager[None]:
        """Offer the scalars to the user's functions for a while."""

    def traced_fields(self, tracer: Tracer) -> Any:
        """Return the fields, with any boundary values that follow the scalars."""

    def traced_rows(self, tracer: Tracer) -> list[Any]:
        """Return the right-hand sides of the hidden fields."""

    @property
    def count(self) -> int: ...


def trace_on_grid(
    calculus: Calculus, fields: Fields, t0: float, initial: Array, terms: Sequence[Term],
    fluxes: Sequence[int], held: Indices, lumps: Lumps | None = None,
) -> Trace:  # fmt: skip
    """Trace the right-hand side, and the explicit term if there is one.

    The `Flux` sides of some fields are added to the first, and the `held` unknowns stand still.
    """
    tracer = Tracer(t0, initial, True, calculus.mesh.shape)
    points, components = np.divmod(held, fields.components)
    still = [points[components == f * fields.parts] for f in range(fields.count)]
    tracer.walls.update({id(each): each for each in still})

    def state() -> Any:
        return fields.unknowns(tracer) if lumps is None else lumps.traced_fields(tracer)

    def slopes(term: Term, is_first: bool) -> list[Any]:
        with nullcontext() if lumps is None else lumps.traced(tracer):
            flat = of_fields(term, is_first)
            if lumps is None:
                return flat
            if is_first:
                return flat + lumps.traced_rows(tracer)
            return flat + [tracer.lift(0.0).spread_to(flat[0].extent)] * lumps.count

    def of_fields(term: Term, is_first: bool) -> list[Any]:
        t = tracer.time()
        values = term.in_equations(t, state())[0]
        flat = [_alone(field) for field in values]
        for f in fluxes if is_first else ():
            calculus.boundaries[f].add_fluxes(t, _alone(state()[f]), flat[f])
        for field, where in zip(flat, still, strict=True):
            if len(where):
                field[where] = 0.0
        return flat

    def call() -> list[Expression]:
        with calculus.tracing(tracer):
            first = slopes(terms[0], True)
            implicit = tracer.expression(fields.outputs(tracer, first))
            if len(terms) == 1:
                return [implicit]
            second = slopes(terms[1], False)
        later = slice(len(implicit.collectives), None)
        both = fields.outputs(tracer, [a + b for a, b in zip(first, second, strict=True)])
        explicit = tracer.expression(fields.outputs(tracer, second), later)
        return [tracer.expression(both), implicit, explicit]

    return Trace(tracer.run(call), len(initial))


def constraint_on_grid(
    calculus: Calculus, fields: Fields, t0: float, initial: Array
) -> Trace | None:
    """Return what gives the state with its prescribed values, if those can be traced."""
    tracer = Tracer(t0, initial, True, calculus.mesh.shape)

    def call() -> Expression:
        flat = [_alone(field) for field in fields.unknowns(tracer)]
        with calculus.tracing(tracer):
            for field, boundary in zip(flat, calculus.boundaries, strict=True):
                boundary.constrain(tracer.time(), field)
        return tracer.expression(fields.outputs(tracer, flat + fields.hidden_unknowns(tracer)))

    try:
        return Trace([tracer.run(call)], len(initial))
    except Untraceable:
        return None


def _alone(field: Any) -> Any:
    """Return a flat copy of one field."""
    return Traced(field.tracer, (field.size,), field.value())
