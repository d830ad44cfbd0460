"""A user's functions on a grid: how each is called, and what inspection finds out about them."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.types import Array, Times
from .._model.arrays import name_of
from .._model.conditions import Dirichlet, Flux, Neumann
from .._model.equations import Function
from .._space.arguments import Reading
from .._space.calculus import Calculus, Call
from .._space.inspection import Inspection, intercepting
from .._space.patch import Patch
from .._space.readings import READINGS
from .fields import Fields

_READ_CONDITIONS = "laplacian", "diffusion", "shift"


class Term:
    """A function of (t, u, patch), called on arrays that have the field axis first."""

    def __init__(self, function: Function, fields: Fields, patch: Patch) -> None:
        self.function = function
        self.name = name_of(function)
        self._fields = fields
        self._patch = patch
        self._calculus = patch._calculus
        self._what = f"the result of {self.name}"
        self.reading = Reading()
        self.inspection: Inspection | None = None

    def raw(self, t: Times, u: Array, *direction: Array, patch: Patch | None = None) -> Any:
        """Return what the function does. It may overwrite u."""
        if self._fields.count > 1:
            self._calculus.bind(t, list(u), self.reading, list(*direction))
            return self.function(t.copy(), u, patch or self._patch, *direction)
        field = u[0]
        along = [v[0] for v in direction]
        self._calculus.bind(t, (field,), self.reading, along)
        return self.function(t.copy(), field, patch or self._patch, *along)

    def __call__(self, t: Times, u: Array, *direction: Array, patch: Patch | None = None) -> Array:
        """Return the function's values in the shape of u, as an array that may be changed."""
        result = self.raw(t, u, *direction, patch=patch)
        if (tracer := self._calculus.tracer) is not None:
            return self._fields.traced(tracer, result)
        if self._fields.plain and _is_fresh(result, u.shape[1:], self._calculus.last):
            return result[None]
        return self._fields.read(result, u.shape, self._what)

    def in_equations(self, t: Times, u: Array) -> tuple[Array, int]:
        """Return the function's values as the equations take them, and the calls that took.

        A field that shares a result takes its values from a replay, with its own in that place.
        """
        if not self.reading.shared:
            return self(t, u), 1
        calculus, outer = self._calculus, self._calculus.intercept
        results: list[Array] = []

        def record(call: Call) -> Array:
            results.append(call.compute() if outer is None else outer(call))
            return results[-1].copy()  # the function may work on it in place

        def replay(own: dict[int, Array]) -> Array:
            answers = (own.get(i, result).copy() for i, result in enumerate(results))
            with intercepting(calculus, lambda call: next(answers)):
                return self(t, u.copy())

        with intercepting(calculus, record):
            values = self(t, u.copy()).copy()
        sealed = calculus.sealed_results
        for field, own in sealed.items():
            values[field] = replay(own)[field]
        return values, 1 + len(sealed)

    def inspect(self, t: Times, u: Array) -> None:
        """Take down what the function does on a generic state."""
        self.inspection = self.inspected(t, u)
        self.reading = Reading(self._calculus.uses)

    def inspected(self, t: Times, u: Array) -> Inspection:
        """Run the function on a state, so that it can be replayed."""

        def run(times: Times, state: Array, patch: Patch) -> Array:
            return self(times, state.copy(), patch=patch).copy()

        return Inspection(run, t, u, self._patch)

    def influence(self, call: int) -> tuple[set[int], set[int]]:
        """As `Inspection.influence`, on any space rank."""
        assert self.inspection is not None
        mine = self.inspection.influence(call)
        comm = self._calculus.mesh.comm
        calls, equations = zip(*(comm.allgather(mine) if comm.size > 1 else [mine]), strict=True)
        return set().union(*calls), set().union(*equations)


def _is_fresh(result: Any, shape: tuple[int, ...], last: Array | None) -> bool:
    """Tell whether a result can be used, and changed, without a copy."""
    return (
        type(result) is np.ndarray
        and result.shape == shape
        and result.dtype.char == "d"
        and result.flags.carray
        and (result.base is None or result.base is last)
    )


def ambiguities(term: Term, calculus: Calculus) -> list[str]:
    """Warn where an operator has taken the field's conditions for something that has others."""
    boundary = calculus.boundaries[0]
    uses = term.reading.uses
    warnings = []
    if term.inspection is None:
        return []
    unnamed = [
        (i, use.operator)
        for i, (use, call) in enumerate(zip(uses, term.inspection.first.calls, strict=False))
        if use.field is None and not call.has_boundary and use.operator not in READINGS
        if i not in term.reading.walled_in
    ]
    walled = boundary.has(Neumann) or boundary.has(Dirichlet) or boundary.has(Flux)
    diffuses = any(use.operator in ("laplacian", "diffusion") for use in uses)
    for i, operator in unnamed:
        where = f"in {term.name}, patch.{operator}"
        if operator in _READ_CONDITIONS and boundary.has(Neumann, zero=False):
            warnings.append(
                f"{where} is applied to values that are no field, and takes the field's Neumann "
                "derivative as theirs: give it boundary=..., or write patch.diffusion(u, k)"
            )
        elif operator in _READ_CONDITIONS[:2] and walled and _is_nested(term, i, _READ_CONDITIONS):
            warnings.append(
                f"{where} is applied to the result of another operator, whose boundary conditions "
                "nobody has chosen: give it boundary=..."
            )
        elif operator == "derivative" and not diffuses and _is_nested(term, i, ["derivative"]):
            warnings.append(
                f"{where} is applied to a derivative, which decouples odd points from even ones "
                "along one axis: for div(k grad u) write patch.diffusion(u, k)"
            )
    return list(dict.fromkeys(warnings))


def _is_nested(term: Term, call: int, inner: Sequence[str]) -> bool:
    earlier = [i for i, use in enumerate(term.reading.uses[:call]) if use.operator in inner]
    with contextlib.suppress(ArithmeticError, ValueError):  # replayed values are made up
        return any(call in term.influence(i)[0] for i in earlier)
    return False
