"""Finite-difference PDEs: a user's right-hand side on a distributed grid."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np
from mpi4py import MPI

from .._base.errors import Disproved, InputError
from .._base.types import Array, Batch, Entries, Mask, States, Times
from .._model.arrays import name_of, real_array
from .._model.conditions import Dirichlet
from .._model.equations import GridEquations, Span
from .._model.regridding import Carrier
from .._space.calculus import Calculus
from .._space.coarsening import Interpolation, interpolations
from .._space.mesh import Mesh
from .._space.patch import Patch
from .._space.pattern import Pattern
from .._space.readings import READINGS
from .._space.stencil import Stencil
from .._trace.tracer import Untraceable
from . import audits, couplings, reach, splitting, walls
from .assumptions import Assumptions, Reached, generic, spread_times
from .block import Block, Domain
from .border import Border
from .fields import Fields, is_complex
from .hints import has_limiter, limited_flow, on_shocks
from .readouts import Observers, Readout
from .sightings import Sightings, sightings
from .system import System
from .terms import Term, ambiguities
from .trace import Trace
from .trace_grid import Lumps, constraint_on_grid, trace_on_grid
from .vetting import vetted

_LEAST_VOLUME = 1e-6  # of a cell: multigrid divides by that of a point outside a shape too


class GridSystem(System):
    """M u' = rhs(t, u, patch) + explicit(t, u, patch), with a diagonal M.

    Dirichlet points stay in the state, with slope zero, and so do the pinned points of a `Robin`
    side. If the split over the ranks is only tentative, whatever goes wrong with it is a
    `CannotSplit`.
    """

    has_grid = True
    _lumps: Lumps | None = None

    def __init__(
        self, comm: MPI.Comm, equations: GridEquations, span: Span, assumed: Assumptions
    ) -> None:
        self.equations = equations
        self.parameters = equations.parameters
        self._mesh = mesh = Mesh(equations.grid, comm)
        self._calculus = Calculus(mesh)
        self._couplings = couplings.Couplings(self._calculus)
        source = equations.arrays_from
        carrier = None if source is None else Carrier(source, equations.grid)
        self._patch = Patch(self._calculus, mesh.slices, carrier)
        self.vectorised = assumed.batches
        self._one_by_one = not assumed.batches
        with splitting.unless_it_fails(comm, assumed.tentative_split):
            self._lay_out(equations, span)
            self._bind(equations)
            self._calculus.is_at_start = True
            self._call_unguarded(span[0], self.initial)
            self._calculus.is_at_start = False
            self._observers.try_out(span[0], self.initial)
        # On space ranks, a function that mixes a batch would first be refused as not local.
        checks_early = comm.size > 1 or not assumed.trace
        if self.vectorised and checks_early:
            audits.check_batching(self, self._rhs.name)
        t = self._times([0.1, 0.9])
        u = self.generic_states(2)
        self._inspect(equations, assumed.tentative_split, t, u)
        if assumed.trace:
            self.trace, self.untraced = vetted(self, self.traced_now, t, u)
        if self.trace is not None and self.anywhere(not self.trace.whole):
            self.trace.whole = False
        if self.trace is not None and self.trace.whole:
            is_not_linear = self.anywhere(not self.trace.is_linear)
            seen = Sightings(None, None, self._rhs.name if is_not_linear else None)
        else:
            if self.vectorised and not checks_early:
                audits.check_batching(self, self._rhs.name)
            seen = sightings(self._terms, self._calculus, t, self._fields.of(u))
            self.work.calls += len(t)
        for term in self._terms:
            term.inspection = None  # it holds several states
        self._heed(seen, equations.linear, assumed)

    def constrain(self, t: Times, u: Batch) -> None:
        if self._one_by_one and len(t) > 1:
            for b in range(len(t)):
                self.constrain(t[[b]], member := u[:, [b]])
                u[:, [b]] = member
        elif self._fields.parts == 1:
            by_field = u.reshape(self._mesh.count, -1, len(t))
            for f, boundary in enumerate(self._calculus.boundaries):
                boundary.constrain(t, by_field[:, f])
        else:
            fields = self._fields.of(u)
            for field, boundary in zip(fields, self._calculus.boundaries, strict=True):
                boundary.constrain(t, field.reshape(-1, len(t)))
            u[...] = self._fields.flat(fields)

    def initial_now(self) -> Array:
        return self._flat_initial(self._given_initial(), self.span[0])

    @contextmanager
    def readings_held(self, t: Times, u: Batch, rate: Batch | None) -> Iterator[System]:
        # Only the function itself can be made to hold its readings.
        system = self.with_facts(trace=None) if self.has_border else self
        system.colouring = self.colouring
        with reach.readings_held(system, self._calculus, self.has_border, t, u, rate):
            yield system

    def on_pattern(self, pattern: Pattern) -> System:
        stencil = Stencil(pattern, np.arange(len(self.initial)), self.size)
        other = super().on_pattern(pattern).with_facts(_stencil=stencil)
        return other.with_facts(has_grid=False, dimension=1) if pattern.is_full else other

    @property
    def audit_cost(self) -> int:
        return audits.cost(self) + splitting.AUDIT_COST * (self.comm.size > 1)

    def audit(self, reached: Reached) -> Disproved | None:
        if self.comm.size > 1:
            u = self._fields.of(generic(np.column_stack([reached.low, reached.high]), self.groups))
            pairs = [(reached.t, reached.turns[0])]
            if self._may_read_far:  # and yet the user has asked for the split
                pairs += [(t, t) for t in spread_times(reached.grid, splitting.TIMES_IF_SUSPECT)]
            for t in np.array(pairs):
                self.work.calls += splitting.AUDIT_COST
                fault = splitting.audit(self, [*self._terms, *self._events], self._calculus, t, u)
                if fault := fault or self._observers.audit(self, t, u):
                    return fault
        return audits.audit(self, self._rhs.name, reached)

    def event_value(self, i: int, t: float, u: Array) -> float:
        return self._events[i].value(t, u)

    def observe(self, t: Times, u: States) -> Array:
        return self._observers.values(t, u)

    def for_inspection(self) -> tuple[list[Term], list[Term], Times, Array]:
        """Return the terms, the events and observers, and generic fields to call them on."""
        fields = self._fields.of(self.generic_states(2))
        return self._terms, [*self._events, *self._observers.each], self._times([0.1, 0.9]), fields

    @property
    def pattern(self) -> Pattern:  # type: ignore[override]
        return self._stencil.pattern

    @property
    def exceeds_pattern(self) -> bool:
        return self._stencil.is_exceeded

    @property
    def may_exceed_pattern(self) -> bool:
        """Differences on a pattern that holds are as good as it gets, even at a kink."""
        is_proved = self.trace is not None and self.has_fixed_mass and not self.has_border
        return not (is_proved or self.pattern.is_full) and self._reaches_far

    @cached_property
    def _reaches_far(self) -> bool:
        return reach.reaches_far(self)

    @cached_property
    def interpolations(self) -> list[Interpolation]:
        return list(interpolations(self.mesh, self._fields.parts))

    @property
    def mesh(self) -> Mesh:
        return self._mesh

    @property
    def volumes(self) -> Array:
        return np.maximum(self._mesh.volumes, _LEAST_VOLUME * self._mesh.box_volumes).repeat(
            self._components
        )

    def destroy(self) -> None:
        super().destroy()
        self._calculus.operators.destroy()
        self._observers.destroy()
        self._couplings.destroy()

    def _lay_out(self, equations: GridEquations, span: Span) -> None:
        grid, mesh = equations.grid, self._mesh
        front = (grid.fields,) * (grid.fields > 1)
        slices = (*(slice(0, n) for n in front), *mesh.slices)
        initial = self._given_initial()
        complex_state = bool(mesh.comm.allreduce(is_complex(initial)))
        self._fields = Fields(mesh, complex_state, len(self.scalars))
        self.groups = self._components = self._fields.components
        self.dimension = len(grid.shape)
        u0 = self._flat_initial(initial, span[0])
        domain = Domain(dict(zip("xyz", grid.x, strict=False)), grid.names, grid.geometry)
        block = Block((*front, *grid.shape), slices, bool(front), complex_state, domain)
        block = block.with_hidden(self.scalars)
        super().__init__(mesh.comm, block, u0, span)
        held = np.zeros((mesh.count, grid.fields + block.hidden, self._fields.parts), bool)
        for f, boundary in enumerate(self._calculus.boundaries):
            held[boundary.held, f] = True
            values = (
                side.value
                for pair in boundary.sides
                for side in pair
                if isinstance(side, Dirichlet)
            )
            self.constrained |= any(map(callable, values))
        self.held = np.flatnonzero(held)  # the unknowns on Dirichlet sides
        self._may_pin = any(boundary.may_pin for boundary in self._calculus.boundaries)
        self.constrained |= self._may_pin

    def _given_initial(self) -> Any:
        """Return this rank's part of the initial value, which may be a list of fields."""
        grid, initial = self._mesh.grid, self.equations.initial
        front = (grid.fields,) * (grid.fields > 1)
        if isinstance(initial, list | tuple):
            return [*map(self._own_part, initial)] if front else self._own_part(initial)
        if callable(initial):
            return self._own_part(initial)
        covers = np.shape(initial) == (*front, *grid.shape)
        return self._patch.local(initial)[..., 0] if covers else initial

    def _flat_initial(self, values: Any, t: float) -> Array:
        initial = self.equations.initial
        what = f"the result of {name_of(initial)}" if callable(initial) else "initial"
        fields = self._fields.read(values, (self._fields.count, *self._mesh.shape), what)
        self.constrain(np.array([t]), u0 := self._fields.flat(fields[..., None]))
        return u0[:, 0]

    def _own_part(self, initial: Any) -> Any:
        """Return an initial value, which may be a function or cover the grid, on this rank."""
        if callable(initial):
            initial = initial(*(x[..., 0].copy() for x in self._patch.x))
            return self._if_whole(initial)
        covers = np.shape(initial) == self._mesh.grid.shape
        return self._patch.local(initial)[..., 0] if covers else initial

    def _if_whole(self, value: Any) -> Any:
        """A function may return arrays over the whole grid, as it does if they are parameters."""
        if isinstance(value, list | tuple) and self._mesh.grid.fields > 1:
            return [*map(self._if_whole, value)]
        grid = self.equations.arrays_from or self._mesh.grid
        covers = getattr(value, "shape", ())[-len(grid.shape) :] == grid.shape != self._mesh.shape
        return self._patch.local(value)[..., 0] if covers else value

    def _bind(self, equations: GridEquations) -> None:
        def term(function: Any) -> Any:
            return Term(function, self._fields, self._patch) if callable(function) else None

        self._rhs = term(equations.rhs)
        self._second = term(equations.explicit)
        self._jac = term(equations.jac)
        self._capacity = term(equations.mass)
        self._terms = [each for each in (self._rhs, self._second, self._capacity) if each]
        self.events = equations.events
        self._events = [
            Readout(event.function, self._fields, self._patch, "event")
            for event in equations.events or ()
        ]
        self.observed = tuple(equations.observers)
        self._observers = Observers(equations.observers, self._fields, self._patch)
        self.has_explicit = self._second is not None
        self.has_mass = equations.mass is not None
        self.has_fixed_mass = self._capacity is None
        self._unclaimed_fluxes: list[int] = []
        if self.has_mass:
            if self._capacity is None:
                self._numbers = self._masses_of(equations.mass)
            masses = self._masses(self._times([0]), self.initial[:, None])
            self.algebraic = self.anywhere((masses == 0).any())

    def _masses_of(self, mass: Any) -> Batch:
        grid = self._mesh.grid
        if isinstance(mass, dict) and set(mass) == set(grid.names):
            mass = [mass[name] for name in grid.names]
        numbers = real_array(mass, "mass")
        if numbers.shape not in ((), (grid.fields,)) or not np.isfinite(numbers).all():
            raise InputError(
                f"mass must be a finite number for each of the {grid.fields} fields, or a function "
                f"of (t, u, patch), not {mass!r}"
            )
        each = np.broadcast_to(numbers, grid.fields).repeat(self._fields.parts)
        masses = self._fields.padded(np.tile(each, self._mesh.count)[:, None])
        masses[self.held] = 1.0
        return masses

    def _inspect(self, equations: GridEquations, tentative: bool, t: Times, u: Batch) -> None:
        terms = self._terms
        for term in terms:
            try:
                term.inspect(t, self._fields.of(u))
                self.work.calls += len(t) * (term is self._rhs)
            except Exception as error:  # the state is made up
                if not self._may_forgive(error):
                    raise
        if self.comm.size > 1:
            self.event_values(t, u)
            self.observe(t, u.T)
            splitting.check(self, terms, self._events, self._calculus, t, self._fields.of(u))
            if fault := self._observers.audit(self, t, self._fields.of(u)):
                raise fault
            listed = isinstance(equations.initial, list | tuple)
            for initial in equations.initial if listed else [equations.initial]:
                several = self._fields.count > 1 and not listed
                splitting.check_initial(self, initial, several, self._patch, tentative)
        self._fit_to_walls(t, u)
        self.warnings += [text for term in terms for text in ambiguities(term, self._calculus)]
        self.has_limiter = has_limiter(terms, self._calculus)
        self.flow_rate = limited_flow(self, terms, self._calculus)
        self.warnings += on_shocks(self, terms, self._fields.of(u))
        operators = {use.operator for term in terms for use in term.reading.uses}
        self.diffuses = bool(local := operators - READINGS) and local <= {"laplacian", "diffusion"}
        self.has_border = bool(operators & READINGS or self.scalars)
        self.complete = not self.has_border
        # The user's Jacobian leaves out how a capacity, a flux or a reading depends on u.
        sides = [side for each in self._calculus.boundaries for pair in each.sides for side in pair]
        hidden = self._capacity or any(callable(getattr(side, "q", 0)) for side in sides)
        # Nor do its operators know which walls are sealed to the terms that they stand for.
        hidden = hidden or any(term.reading.sealed or term.reading.shared for term in terms)
        hidden = hidden or (self._may_pin and self.algebraic)
        self.has_users_jacobian = self._jac is not None and self.complete and not hidden

    def traced_now(self) -> Trace:
        if self._may_pin:
            raise Untraceable("a Robin side has a function as its b")
        if self._calculus.communicates:
            raise Untraceable("it uses patch.comm")
        terms = self._terms[: 1 + self.has_explicit]
        parts = self._calculus, self._fields, self.span[0], self.initial
        trace = trace_on_grid(*parts, terms, self._unclaimed_fluxes, self.held, self._lumps)
        if self.constrained:
            trace.constraint = constraint_on_grid(*parts)
        trace.whole = self.has_fixed_mass and not (self.constrained and trace.constraint is None)
        return trace

    def _heed(self, seen: Sightings, linear: bool, assumed: Assumptions) -> None:
        """Assume nothing that a function is seen to go against, though that may do no harm."""
        if seen.reduces_batch and self.vectorised:
            self._stop_batching(seen.reduces_batch)
        if seen.reduces_split_axis and assumed.tentative_split:
            raise splitting.not_local(seen.reduces_split_axis)
        self._may_read_far = seen.reduces_split_axis is not None
        self._prove_linear()
        if linear and assumed.linearity and not self.linear:
            if not seen.is_not_linear:
                self._assume_linear()
            if not self.linear:
                name = seen.is_not_linear or "the equation"
                self.notes.append(
                    f"linear=True was ignored, because {name} is not a constant matrix times u "
                    "plus a source."
                )

    def _fit_to_walls(self, t: Times, u: Batch) -> None:
        """Have the inspected terms agree with the grid's conditions. u is a generic batch."""
        if any(use.named for term in self._terms for use in term.reading.uses):
            states = [u.copy(), generic(u[:, ::-1], self.groups)]
            for state in states:
                state[self.held] = self.initial[self.held, None]
                self.constrain(t, state)
            for term in self._terms:
                walls.check_named_values(self, term, t, *map(self._fields.of, states))
        terms = self._terms[: 1 + self.has_explicit]
        self._unclaimed_fluxes = walls.assign_fluxes(self, terms, self._calculus)
        bare = self._unclaimed_fluxes
        if self.has_mass and bare:
            masses = self._masses(t[:1], self.initial[:, None])
            masses = masses.reshape(self._mesh.count, -1, self._fields.parts)
            bare = [f for f in bare if not self.anywhere((masses[:, f] != 1).any())]
        walls.seal(self, terms, self._calculus, bare)
        walls.require_conditions(self._terms, self._calculus)

    def _evaluate(self, t: Times, u: Batch, rate: Batch | None) -> Batch:
        self.work.calls += len(t)
        f = self.trace.tape.evaluate(t, u) if self.trace else self._slopes(t, u)
        return f if rate is None else f - self._masses(t, u) * rate

    def _slopes(self, t: Times, u: Batch) -> Batch:
        given = u
        if self._may_pin:  # a point that is pinned within a step has been moved by earlier stages
            self.constrain(t, u := u.copy())
        f = self._values(self._rhs, t, u)
        if self.has_explicit:
            f = f + self._values(self._second, t, u)
        if self._unclaimed_fluxes:
            f = f.copy()
            fields = self._fields.of(u)
            flat = (-1, len(t))
            for i in self._unclaimed_fluxes:
                self._calculus.boundaries[i].add_fluxes(
                    t, fields[i].reshape(flat), f[i].reshape(flat)
                )
        f = self._held_still(t, f)
        if self._may_pin and self.algebraic:  # without a mass, a slope of zero would say nothing
            f = np.where(self._pinned(t) & (self._masses(t, u) == 0), u - given, f)
        return f

    def _explicit(self, t: Times, u: Batch, rate: None) -> Batch:
        self.work.calls += len(t)
        if self.trace is not None:
            f = self.trace.parts[1].tape.evaluate(t, u)
        else:
            f = self._held_still(t, self._values(self._second, t, u))
        return f / self._masses(t, u) if self.has_mass else f

    def _values(self, term: Term, t: Times, u: Batch) -> Array:
        values, calls = term.in_equations(t, self._fields.of(u))
        self.work.calls += (calls - 1) * len(t)
        return values

    def _held_still(self, t: Times, fields: Array) -> Batch:
        f = self._fields.flat(fields)
        if len(self.held):
            f[self.held] = 0.0
        if self._may_pin:
            f[self._pinned(t)] = 0.0
        return f

    def _pinned(self, t: Times) -> Mask:
        marked = np.stack([each.pinned(t) for each in self._calculus.boundaries], axis=1)
        return self._fields.padded(marked.repeat(self._fields.parts, axis=1).reshape(-1, len(t)))

    def _masses(self, t: Times, u: Batch, rate: None = None) -> Batch:
        if self._capacity is None:
            return self._numbers
        values = self._capacity(t, self._fields.of(u))
        masses = self._fields.flat(values.real * (1 + 1j) if self.block.complex else values)
        masses[self.held] = 1.0
        return masses

    def mass(
        self, t: Times, u: Batch, rate: Batch | None = None, from_user: bool = True
    ) -> Entries:
        masses = self._guarded_masses(t, u)
        entries = np.zeros((len(self.pattern), masses.shape[1]))
        entries[self.pattern.diagonal] = masses
        return entries

    def _rate(self, t: Times, u: Batch) -> Batch:
        masses = self._guarded_masses(t, u)
        return self.evaluate(t, u) / np.where(masses == 0, np.inf, masses)

    def _guarded_masses(self, t: Times, u: Batch) -> Batch:
        return self._guarded(self._masses, t, u, None)

    def _users_jacobian(self, t: Times, u: Batch, rate: Batch | None) -> Entries:
        def product(t: Times, u: Batch, v: Batch) -> Batch:
            return self._held_still(t, self._jac(t, self._fields.of(u), self._fields.of(v)))

        self.work.jacobians += len(t)
        return self.colouring.compress(partial(self._by_members, product), t, u, self.width)

    def _differences(self, t: Times, u: Batch, rate: Batch | None, delta: Batch) -> Entries:
        with self.readings_held(t, u, rate) as system:
            return System._differences(system, t, u, rate, delta)

    def border(self, t: Times, u: Batch, rate: Batch | None, moves: Batch) -> Border | None:
        return self._couplings.border(self, t, u, rate, moves) if self.has_border else None

    def _colours(self) -> tuple[Array, int]:
        return self._stencil[1:3]

    @cached_property
    def _stencil(self) -> Stencil:
        if self.trace is not None and self.has_fixed_mass:
            return reach.traced_stencil(self.trace, self._calculus, self._components)
        return reach.find_stencil(self.with_facts(trace=None), self._calculus, self.has_border)
