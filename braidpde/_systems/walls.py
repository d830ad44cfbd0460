"""Make the operators that a user's functions call agree with the walls of the grid.

An operator knows what it is applied to, but not which equation it will be a term of. Inspection
finds that out before the run. All of this is collective over the space ranks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .._base.errors import InputError
from .._base.types import Array, Times
from .._model.conditions import Dirichlet, Flux, Neumann, Robin
from .._space.arguments import Use
from .._space.boundary import ROUNDING, Boundary, Walls
from .._space.calculus import FLUX_FORM, Calculus, lacks_conditions
from .._space.inspection import Inspection
from .state import DiscreteProblem
from .terms import Term

_SAME_VALUE = 1e-3  # of a quantity's size: two statements of a wall's value may be rounded apart


class _Balance(NamedTuple):
    """A call of a flux-form operator, and what its function does with the result."""

    term: Term
    call: int
    use: Use
    factors: Array  # as in `Role`
    readers: set[int]  # the fields whose equations read it
    is_nested: bool


def assign_fluxes(state: DiscreteProblem, terms: Sequence[Term], calculus: Calculus) -> list[int]:
    """Let each field's `Flux` enter exactly once. Return the fields for which no term does that.

    It enters through a `diffusion` of the field in its own equation, so that dividing that term by
    a capacity divides the flux too.
    """
    left = []
    for f, boundary in enumerate(calculus.boundaries):
        if not boundary.has(Flux, zero=False):
            continue
        own = [
            _balance(state, term, i, use)
            for term in terms
            for i, use in enumerate(term.reading.uses)
            if use.operator in ("diffusion", "drift") and use.field == f
        ]
        read = [each for each in own if f in each.term.influence(each.call)[1]]
        if not read or (len(own) > 1 and _is_undivided(state, f, own)):
            left.append(f)
            continue
        read[0].term.reading.carriers.add(read[0].call)
        factors = [each.factors[f] for each in read]
        if not all(_is_all(state, factor, factors[0]) for factor in factors[1:]):
            state.warnings.append(_ambiguous(state, read[0], f))
    return left


def _is_undivided(state: DiscreteProblem, f: int, calls: Sequence[_Balance]) -> bool:
    """Tell whether some term has no factor, or the terms are a blend whose shares add up to 1."""
    factors = [each.factors[f] for each in calls]
    return any(_is_all(state, factor, 1.0) for factor in (*factors, np.sum(factors, axis=0)))


def _is_all(state: DiscreteProblem, factor: Array, value: Array | float) -> bool:
    return not state.anywhere(not np.allclose(factor, value, atol=0.0))


def seal(
    state: DiscreteProblem, terms: Sequence[Term], calculus: Calculus, bare: Sequence[int]
) -> None:
    """Let no term of a field's equation flow through its `Flux` walls, and warn of what is unclear.

    The `bare` fields have no mass, and a flux that is added to their equation as it is.
    """
    walls = [boundary.walls(Flux) for boundary in calculus.boundaries]
    calls = [
        (term, i, use)
        for term in terms
        for i, use in enumerate(term.reading.uses)
        if use.operator in FLUX_FORM
    ]
    leaks = {
        (term, i): [
            f
            for f, closed in enumerate(walls)
            if use.field != f and closed & _open_walls(use, i in term.reading.carriers)
        ]
        for term, i, use in calls
    }
    if not bare and not any(leaks.values()):
        return
    balances = [_balance(state, *call) for call in calls]
    for each in balances:
        fields = []
        for f in leaks[each.term, each.call]:
            if _is_a_term(state, each, f, balances):
                fields.append(f)
                if each.use.named and walls[f] & _conditions(each.use).walls(Flux, zero=False):
                    state.warnings.append(_overruled(state, each, f))
            elif f in each.readers and each.use.operator != "laplacian":
                state.warnings.append(_left_open(state, each, f))
        alike = len({walls[f] for f in fields}) == 1
        if alike and each.readers == set(fields) and not each.is_nested:
            each.term.reading.sealed[each.call] = walls[fields[0]]
        elif fields:
            each.term.reading.shared[each.call] = fields
    for f in bare:
        if scaled := _scaled_diffusion(state, f, balances):
            state.warnings.append(_not_divided(state, scaled, f))


def require_conditions(terms: Sequence[Term], calculus: Calculus) -> None:
    """Refuse a call on values that have no conditions, unless it is sealed at every wall."""
    calculus.is_inspected = True
    for term in terms:
        for i, use in enumerate(term.reading.uses):
            if use.boundary is calculus.provisional:
                if calculus.provisional.walls(Dirichlet) - term.reading.sealed.get(i, frozenset()):
                    raise lacks_conditions(use.operator)
                term.reading.walled_in.add(i)


def _open_walls(use: Use, is_carrier: bool) -> Walls:
    """Return the walls through which a call of a flux-form operator may let something flow."""
    boundary = _conditions(use)
    walls = boundary.walls(Dirichlet, Robin)
    walls |= boundary.walls(
        Neumann, zero=False if use.operator in ("laplacian", "diffusion") else None
    )
    return walls | boundary.walls(Flux, zero=False) if is_carrier or use.named else walls


def check_named_values(
    state: DiscreteProblem, term: Term, t: Times, u: Array, other: Array
) -> None:
    """Refuse an operator's `Dirichlet` value for a quantity that the fields make something else.

    u and `other` are fields that meet the grid's conditions, and differ wherever those allow.
    """
    for i, use in enumerate(term.reading.uses):
        if not use.named or not (_conditions(use).has(Dirichlet) or _conditions(use).may_pin):
            continue
        assert term.inspection is not None
        first, second, disturbed = _arguments(term.inspection, i, u, other)
        moves = ~np.isclose(first, second, rtol=ROUNDING, atol=0.0, equal_nan=True)
        is_field = any(not state.anywhere((first != v.reshape(first.shape)).any()) for v in u)
        # What depends on no field is only data. What is made of other operators, or is a flux that
        # the user differentiates, has a condition of its own, which the fields do not repeat.
        own = state.anywhere(not np.array_equal(first, disturbed, equal_nan=True))
        if own or not state.anywhere(moves.any()) or not (is_field or use.operator in FLUX_FORM):
            continue
        stated = np.full(first.shape, np.nan, first.dtype)
        _conditions(use).constrain(t, stated)
        size = state.comm.allreduce(np.abs(first[np.isfinite(first)]).max(initial=0.0), MPI.MAX)
        differs = np.abs(first - stated) > _SAME_VALUE * size
        if state.anywhere((moves & ~np.isnan(stated)).any()):
            cause = "the grid's condition does not hold it at a value there"
        elif state.anywhere(differs.any()):
            cause = "the grid's condition holds it at another value there"
        else:
            continue
        what = "a field" if is_field else "a function of the fields"
        raise InputError(
            f"in {term.name}, the boundary= of patch.{use.operator} prescribes the value of {what} "
            f"on a side, but {cause}: give the field that Dirichlet condition in Grid(boundary=...)"
        )


def _arguments(inspection: Inspection, i: int, u: Array, other: Array) -> list[Array]:
    """Return what call i is applied to: on two states, and on the first with other results."""
    changed = [1.5 * result + 1.0 for result in inspection.first.results]
    try:
        runs = [inspection.replay(u), inspection.replay(other), inspection.replay(u, changed)]
        found = [run.calls[i].arguments[0] for run in runs]
    except Exception:  # the values are made up, so this shows nothing
        found = 3 * [inspection.first.calls[i].arguments[0]]
    return [v.reshape(-1, v.shape[-1]) for v in found]


def _conditions(use: Use) -> Boundary:
    assert use.boundary is not None
    return use.boundary


def _balance(state: DiscreteProblem, term: Term, call: int, use: Use) -> _Balance:
    assert term.inspection is not None
    factors, is_nested = term.inspection.role(call)
    readers = {f for f, factor in enumerate(factors) if state.anywhere((factor != 0).any())}
    return _Balance(term, call, use, factors, readers, state.anywhere(is_nested))


def _is_a_term(
    state: DiscreteProblem, call: _Balance, f: int, balances: Sequence[_Balance]
) -> bool:
    """Tell whether a call is a term of the balance of field f, and no part of a source.

    Its factor must be the same at all points, apart from a capacity by which the field's own terms
    are divided too. So `z * laplacian(phi)` is a term, and `c * laplacian(phi)` is not.
    """
    if f not in call.readers:  # if nothing reads it, its factor may be zero for a time only
        return not call.readers and not call.is_nested
    there = [each for each in balances if f in each.readers]
    leading = [each for each in there if each.use.field == f]
    leading = leading or [each for each in there if each.use.operator != "laplacian"]
    factor = call.factors[f]
    shapes = [np.ones_like(factor), *(each.factors[f] for each in leading)]
    return any(_is_multiple(state, factor, shape) for shape in shapes)


def _is_multiple(state: DiscreteProblem, a: Array, b: Array) -> bool:
    """Tell whether a is b times a number for each member. It is not if either has a NaN."""
    a, b = (v.reshape(-1, v.shape[-1]) for v in (a, b))
    with np.errstate(all="ignore"):
        sums = state.comm.allreduce(np.array([b.conj() * a, b.conj() * b]).sum(axis=1))
        multiple = b * sums[0] / np.where(sums[1] == 0, 1.0, sums[1])
        return not state.anywhere(not np.allclose(a, multiple, rtol=ROUNDING, atol=0.0))


def _scaled_diffusion(
    state: DiscreteProblem, f: int, balances: Sequence[_Balance]
) -> _Balance | None:
    """Return the term by which field f diffuses, if such terms have factors."""
    there = [
        each
        for each in balances
        if f in each.readers and each.use.operator not in ("advection", "transport")
    ]
    own = [each for each in there if each.use.field == f]
    own = own or [each for each in there if each.use.field is None]
    return own[0] if own and not _is_undivided(state, f, own) else None


def _where(call: _Balance) -> str:
    return f"in {call.term.name}, patch.{call.use.operator}"


def _not_divided(state: DiscreteProblem, call: _Balance, f: int) -> str:
    return (
        f"{_where(call)} is multiplied or divided, but the Flux of {state.block.field_name(f)} is "
        "added as it is, so no capacity divides it: write patch.diffusion(u, k) / capacity, with "
        "the field itself as u and a capacity of 1 if there is none"
    )


def _ambiguous(state: DiscreteProblem, call: _Balance, f: int) -> str:
    return (
        f"{_where(call)} is applied to {state.block.field_name(f)} in terms with different "
        "factors, of which the first also scales its Flux: move all but a common capacity into the "
        "operators, as in (patch.diffusion(u, a) + patch.diffusion(u, b)) / capacity"
    )


def _overruled(state: DiscreteProblem, call: _Balance, f: int) -> str:
    return (
        f"{_where(call)} has a Flux of its own, which is not used where the grid gives the total "
        f"flux of {state.block.field_name(f)}: state the whole flux in Grid(boundary=...)"
    )


def _left_open(state: DiscreteProblem, call: _Balance, f: int) -> str:
    return (
        f"{_where(call)} is part of an expression that varies from point to point, so it counts as "
        f"a source of {state.block.field_name(f)}, whose Flux sides do not stop it: if it is a "
        "flux, move its factor into the operator's k or velocity"
    )
