"""Lend a system that was laid out with one set of parameters to the members of an ensemble.

Whatever the lay-out has learnt from those values is found again for each member, or is compared.
"""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np

from .._base.types import Array, Batch, Mask, Times
from .._kernels import tape as kernel
from .._model.conditions import Dirichlet, Flux, Periodic
from .._space.calculus import Call
from .._space.inspection import intercepting
from .._trace.tape import Tape
from .assumptions import generic
from .ensemble import Ensemble, Values
from .ode import OdeSystem
from .pde import GridSystem
from .state import DiscreteProblem, Work
from .system import Linearisation, System
from .terms import Term

_SAME_PRODUCT = 1e-11  # of its terms: a larger misfit of J v is no round-off
_CARRIERS = "diffusion", "drift"  # the operators through which a `Flux` may enter
_HEED_NO_SIDES = "laplacian", "diffusion", "neighbour"  # of values, or of a derivative of zero


def can_be_lent(system: DiscreteProblem, names: Collection[str]) -> bool:
    """Tell whether `Lender` knows all that these parameters may have shaped."""
    if type(system) not in (GridSystem, OdeSystem) or not isinstance(system, System):
        return False
    if system.events is not None or system.algebraic or system.has_border or system._one_by_one:
        return False
    if isinstance(system, GridSystem):
        return not (system.mesh.cut or system._may_pin or system._calculus.communicates)
    assert isinstance(system, OdeSystem)
    return set(names).isdisjoint(getattr(system.equations.mass, "offered", ()))


class Lender:
    """The members differ from the system in the parameters with these `names`."""

    def __init__(self, system: System, names: Collection[str]) -> None:
        self.system = system
        self._names = set(names)
        with system.parameters.noting() as read:
            system.initial_now()
        self.shares_initial = self._names.isdisjoint(read)
        is_delicate = isinstance(system, GridSystem) and _may_read_otherwise(system)
        self._reading = _reading_of(system) if is_delicate else None
        self.constant = system.constant and Linearisation(system.constant.jacobian.copy())

    def start_of(self, values: Values) -> Array | None:
        """Return a member's initial value, or None if it needs a lay-out of its own."""
        system = self.system
        known = system.parameters.values
        if any(value.dtype.kind != known[name].dtype.kind for name, value in values.items()):
            return None
        if self.shares_initial and self._reading is None:
            return system.initial
        try:
            with system.parameters.at(values):
                u = system.initial if self.shares_initial else system.initial_now()
                fits = u.shape == system.initial.shape and np.isfinite(u).all()
                return u if fits and self._reading in (None, self._read(u)) else None
        except Exception:  # its own solve will tell why
            return None

    def try_out(self, ensemble: Ensemble, u: Batch) -> Mask:
        """Make the first call of a solve, and mark the members that need a lay-out of their own."""
        system, t = self.system, np.full(u.shape[1], self.system.span[0])
        if not isinstance(system, GridSystem):
            return ~np.isfinite(ensemble.evaluate(t, u)).all(axis=0)
        calculus = system._calculus
        calculus.is_at_start = True
        try:
            if system.dimension > 1:  # a tensor is checked for the first member of a call alone
                f = ensemble.one_by_one(ensemble.plain._evaluate, len(u), t, u, None)
            else:
                f = ensemble.evaluate(t, u)
        finally:
            calculus.is_at_start = False
        odd = ~np.isfinite(f).all(axis=0)
        if not system.has_fixed_mass:
            odd |= ~(np.abs(ensemble.mass(t, u)[system.pattern.diagonal]) > 0).all(axis=0)
        if self._reading is None and _carriers(system):
            t, u = t + system._times([0.1]) - system.span[0], generic(u, system.groups)
            f = ensemble.evaluate(t, u).copy()
            with intercepting(calculus, _disturbed):
                odd |= (ensemble.evaluate(t, u) == f).all(axis=0)
        return odd

    def put(self, values: Values) -> None:
        """Give the trace a member's values."""
        for tape in self._tapes:
            for name, value in values.items():
                tape.put(name, value)

    def renew_constant(self) -> bool:
        """Find the Jacobian of a linear trace anew, in place. Tell whether it is whole."""
        system = self.system
        if self.constant is None or system.trace is None:
            return True
        derivative, entries = system.trace.derivative, self.constant.jacobian
        pattern, colouring = system.pattern, system.colouring
        t, v = self._spot
        colours = colouring.own, colouring.count
        zero = np.zeros(len(v))
        kernel.jacobian(
            derivative.program, t, zero, *colours, pattern.starts, pattern.columns, entries
        )
        product, terms = system.times(entries, v)
        misfit = derivative.evaluate(t, zero[:, None], v) - product
        return bool((abs(misfit) <= _SAME_PRODUCT * terms).all())

    @cached_property
    def _spot(self) -> tuple[Times, Batch]:
        return self.system._times([0]), np.sin(1.3 * np.arange(1, self.system.size + 1))[:, None]

    @cached_property
    def _tapes(self) -> list[Tape]:
        trace = self.system.trace
        assert trace is not None
        tapes = [trace.tape, trace.derivative, trace.gates]
        if trace.constraint is not None:
            tapes += [trace.constraint.tape, trace.constraint.gates]
        return [tape for tape in tapes if tape is not None]

    def _read(self, initial: Array) -> Any:
        """Inspect the functions as a lay-out does, if that may depend on the parameters."""
        system = self.system
        if self._reading is None or not isinstance(system, GridSystem):
            return None
        terms = [Term(term.function, system._fields, system._patch) for term in system._terms]
        other = system.with_facts(initial=initial, _terms=terms, warnings=[], work=Work())
        system._calculus.is_inspected = False
        try:
            other._inspect(
                system.equations, False, system._times([0.1, 0.9]), other.generic_states(2)
            )
        finally:
            system._calculus.is_inspected = True
        return _reading_of(other)


def _may_read_otherwise(system: GridSystem) -> bool:
    """Tell whether the conditions that an operator takes may depend on the values.

    A factor of 0 or 1 decides which term carries a `Flux`, and whether `d * u` is the field. That
    a lone carrier has a factor of 0 is left to `Lender.try_out`.
    """
    calculus = system._calculus
    uses = [use for term in system._terms for use in term.reading.uses]
    if any(use.named for use in uses):
        return True
    sides = [side for each in calculus.boundaries for pair in each.sides for side in pair]
    if all(isinstance(side, Dirichlet | Periodic) for side in sides):
        return False
    has_flux = any(isinstance(side, Flux) for side in sides)
    if has_flux and (len(calculus.boundaries) > 1 or system.has_mass):
        return True
    if calculus.boundaries[0].has(Flux, zero=False):
        may_carry = sum(use.operator in _CARRIERS for use in uses)
        if may_carry != _carriers(system):
            return True
    alike = calculus._all_alike and not has_flux
    doubts = []

    def note(call: Call) -> Array:
        is_field = any(np.may_share_memory(call.arguments[0], u) for u in calculus._fields)
        doubts.append(not (is_field or (alike and call.operator in _HEED_NO_SIDES)))
        return call.compute()

    with intercepting(calculus, note):
        for term in system._terms:
            term(system._times([0]), system._fields.of(system.initial[:, None].copy()))
    return any(doubts)


def _carriers(system: GridSystem) -> int:
    return sum(len(term.reading.carriers) for term in system._terms)


def _disturbed(call: Call) -> Array:
    return 1.5 * call.compute() + 1.0 if call.operator in _CARRIERS else call.compute()


def _reading_of(system: System) -> Any:
    """Return all that inspection has decided, and what it has warned of."""
    assert isinstance(system, GridSystem)
    decisions = [
        (
            [(use.operator, use.field, use.named) for use in each.uses],
            each.carriers, each.sealed, each.shared, each.walled_in,
        )
        for each in (term.reading for term in system._terms)
    ]  # fmt: skip
    return decisions, system._unclaimed_fluxes, list(system.warnings)
