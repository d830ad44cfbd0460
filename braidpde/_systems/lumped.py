"""Problems on a grid that also have lumped unknowns, the user's `Scalar`s.

Each scalar is carried as a hidden field that has the same value at every point. So layouts, norms,
checkpoints, cycles and coarser grids take it as they take any field, and its error weighs as much
as a whole field's. The user's functions get its value at the grid's first point, the *anchor*. That
is a reading like any other, so all that goes through a scalar is in the border of the Jacobian.

With a mass, every copy has the scalar's equation. Without one the anchor has the constraint, and
the other copies are constrained to follow it.
"""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from .._base.errors import Disproved, InputError
from .._base.types import Array, Batch, Entries, Indices, Mask, States, Times
from .._model.conditions import Dirichlet, Neumann, Periodic, value_of
from .._model.equations import Function, GridEquations, Span
from .._model.named import Offer
from .._model.scalars import Scalar, bound_grid, depends_on
from .._space.mesh import Mesh
from .._space.patch import Patch
from .._space.pattern import Pattern
from .._space.readings import Weights
from .._trace.array import Traced
from .._trace.tracer import Tracer
from .assumptions import Assumptions, Reached, generic
from .border import Border
from .fields import Fields
from .pde import GridSystem
from .system import System
from .terms import Term


def grid_system(
    comm: MPI.Comm, equations: GridEquations, span: Span, assumed: Assumptions
) -> GridSystem:
    """Lay out a problem on a grid, with or without scalars."""
    return (LumpedSystem if equations.scalars else GridSystem)(comm, equations, span, assumed)


class Values:
    """What the user's functions get for the scalars.

    Inspections, which look at the fields alone, get fixed values that hide no term, as 0 would.
    """

    def __init__(self, scalars: Mapping[str, Scalar]) -> None:
        self.initial = np.array([value_of(scalar.initial) + 0.0 for scalar in scalars.values()])
        self._numbers = {name: k for k, name in enumerate(scalars)}
        sizes = np.abs(self.initial)[:, None] * np.where(self.initial.real < 0, -1, 1)[:, None]
        self._generic = generic(sizes, len(sizes))[:, 0]
        self.current: Any = None

    def of(self, name: str, t: Times) -> Any:
        k = self._numbers[name]
        return np.full(len(t), self._generic[k]) if self.current is None else self.current[k].copy()

    @contextmanager
    def at(self, values: Any) -> Iterator[None]:
        """Offer a row of values for each scalar for a while, or the fixed ones for None."""
        before = self.current
        self.current = values
        try:
            yield
        finally:
            self.current = before


class Rate(Term):
    """The rate of a scalar. For inspection, every point has its value."""

    def __init__(self, function: Function, fields: Fields, patch: Patch, scalar: str) -> None:
        super().__init__(function, fields, patch)
        self.name = f"the rate of the scalar {scalar!r}"

    def __call__(self, t: Times, u: Array, *direction: Array, patch: Patch | None = None) -> Array:
        return np.zeros(u.shape) + self.values(t, u, patch)

    def values(self, t: Times, u: Array, patch: Patch | None = None) -> Any:
        """Return one for each member, or one for all."""
        result = self.raw(t, u, patch=patch)
        if (tracer := self._calculus.tracer) is not None:
            return Traced(tracer, (), tracer.lift(result).value())
        try:
            values = np.asanyarray(result)
        except ValueError:  # a ragged list
            values = np.empty(len(result), object)
        is_complex = self._fields.parts == 2
        fits = values.size == 1 or (values.size == len(t) and values.shape[-1] == len(t))
        if not fits or values.dtype.kind not in "biuf" + "c" * is_complex:
            found = "None" if result is None else f"{values.dtype} of shape {values.shape}"
            raise InputError(
                f"{self.name} returned {found}: it must give one {'real ' * (not is_complex)}"
                "number a member, as patch.integral does"
            )
        return values.reshape(-1)


class VisiblePart(NamedTuple):
    """The user's fields as a linear solver sees them, and where they lie in the whole system."""

    system: GridSystem  # which cannot be evaluated
    unknowns: Mask
    entries: Indices


class LumpedSystem(GridSystem):
    """A `GridSystem` whose last fields are hidden, and carry the scalars.

    A Dirichlet value that names a scalar is no function of time, and so cannot be kept in the
    state. It is written into a copy wherever the state is read.
    """

    def __init__(
        self, comm: MPI.Comm, equations: GridEquations, span: Span, assumed: Assumptions
    ) -> None:
        self.scalars = tuple(equations.scalars)
        self._offered = Values(equations.scalars)
        self._offer = Offer(self.scalars, self._offered.of)
        self._inertias = np.array([float(each.mass) for each in equations.scalars.values()])
        self.walls_follow = depends_on(equations.grid, Dirichlet, self.scalars)
        self._visible: list[VisiblePart] = []  # once it is made, for all copies of the system
        super().__init__(comm, _bound(equations, self._offer), span, assumed)
        self.equations = equations  # from which other grids are made

    @property
    def _lumps(self) -> "LumpedSystem":  # type: ignore[override]
        return self

    @property
    def count(self) -> int:
        return len(self.scalars)

    def constrain(self, t: Times, u: Batch) -> None:
        hidden = self._hidden(u).copy()
        with self._offered.at(None):
            super().constrain(t, u)
        self._hidden(u)[...] = hidden

    def shown(self, t: Times, u: States) -> States:
        return self.without_scalars(
            self.with_walls(t, u.T).T if len(t) and self.walls_follow else u
        )

    def with_walls(self, t: Times, u: Batch) -> Batch:
        with self._offered.at(self._own_copies(u)):
            return self._with_walls(t, u)

    def without_scalars(self, u: States) -> States:
        components = self._fields.count * self._fields.parts
        by_point = u.reshape(len(u), self._mesh.count, self._components)
        return by_point[..., :components].copy().reshape(len(u), self._mesh.count * components)

    def initial_now(self) -> Array:
        u = super().initial_now()
        starts = [value_of(each.initial) for each in self.equations.scalars.values()]
        self._hidden(u[:, None])[..., 0] = np.array(starts, self.block.dtype).view(float)
        return u

    def on_pattern(self, pattern: Pattern) -> System:
        return super().on_pattern(pattern).with_facts(_visible=[])

    def exact_jacobian(self, t: Times, u: Batch) -> Entries:
        return self._anchored(super().exact_jacobian(t, u))

    def audit(self, reached: Reached) -> Disproved | None:
        """A term that a scalar has switched on may not be local, so inspect with its extremes."""
        if self.comm.size == 1:
            return super().audit(reached)
        for extreme in reached.high, reached.low:
            with self._offered.at(self._read(extreme[:, None])):
                if fault := super().audit(reached):
                    return fault
        return None

    def event_value(self, i: int, t: float, u: Array) -> float:
        with self._reading(np.array([t]), u[:, None]) as state:
            return super().event_value(i, t, state[:, 0])

    def observe(self, t: Times, u: States) -> Array:
        rows: Array = np.empty((len(t), len(self.observed)), self.block.dtype)
        rows[:, : self.count] = np.transpose(self._read(u.T)) if len(t) else 0.0
        for i in range(len(t)) if self._observers.each else ():
            with self._reading(t[[i]], u[[i]].T) as state:
                rows[i, self.count :] = super().observe(t[[i]], state.T)
        return rows

    def border(self, t: Times, u: Batch, rate: Batch | None, moves: Batch) -> Border | None:
        border = super().border(t, u, rate, moves)
        if border is not None:  # the scalars are read first, each with a row that is its anchor
            border.columns[:, self._constraints, self._anchors] += 1.0
        return border

    @cached_property
    def mesh(self) -> Mesh:  # type: ignore[override]
        """Multigrid takes the fields and their sides from it, so it has the hidden ones too."""
        mesh, grid = copy.copy(self._mesh), self._mesh.grid
        free = tuple((Periodic() if axis.periodic else Neumann(),) * 2 for axis in mesh.axes)
        free += ((Neumann(), Neumann()),) * (mesh.cut is not None)
        mesh.grid = copy.copy(grid)
        mesh.grid.fields += self.count
        vars(mesh.grid)["_sides"] = lambda f: grid._sides(f) if f < grid.fields else free
        return mesh

    @property
    def hidden_masses(self) -> Array:
        """That of each hidden component."""
        return self._inertias.repeat(self._fields.parts)

    def fields_alone(self) -> VisiblePart:
        """Collective."""
        if self._visible:
            return self._visible[0]
        whole, every, shown = (
            self.pattern,
            self._components,
            self._fields.count * self._fields.parts,
        )
        unknowns = np.arange(len(self.initial)) % every < shown
        points, components = np.divmod(whole.columns, every)
        kept = unknowns[whole.rows] & (components < shown)
        lengths = np.add.reduceat(kept, whole.starts[:-1], dtype=int)[unknowns]
        pattern = Pattern(
            np.append(0, np.cumsum(lengths)), (points * shown + components)[kept],
            whole.first_row // every * shown, whole.size // every * shown,
        )  # fmt: skip
        algebraic = self.algebraic
        if algebraic and self.has_fixed_mass:
            algebraic = self.anywhere((self._numbers[unknowns] == 0).any())
        system = self.with_facts(
            initial=self.initial[unknowns], size=pattern.size, groups=shown, _components=shown,
            _stencil=self._stencil._replace(pattern=pattern), mesh=self._mesh, algebraic=algebraic,
            _visible=[],
        )  # fmt: skip
        for name in ("ghosts", "colouring", "interpolations"):  # it makes its own
            vars(system).pop(name, None)
        self._visible.append(VisiblePart(system, unknowns, np.flatnonzero(kept)))
        return self._visible[0]

    def destroy_pattern(self) -> None:
        super().destroy_pattern()
        for part in self._visible:
            part.system.destroy_pattern()

    # What a trace needs, as `Lumps`:

    @contextmanager
    def traced(self, tracer: Tracer) -> Iterator[None]:
        hidden = self._fields.hidden_unknowns(tracer)
        with self._offered.at([self._calculus.operators._sum(v, self._anchor) for v in hidden]):
            yield

    def traced_fields(self, tracer: Tracer) -> Any:
        fields = self._fields.unknowns(tracer)
        if not self.walls_follow:
            return fields
        flat: list[Any] = [Traced(tracer, (field.size,), field.value()) for field in fields]
        for field, boundary in zip(flat, self._calculus.boundaries, strict=True):
            boundary.constrain(tracer.time(), field)
        return tracer.stacked([Traced(tracer, self._mesh.shape, field.value()) for field in flat])

    def traced_rows(self, tracer: Tracer) -> list[Any]:
        rows = []
        for k, copies in enumerate(self._fields.hidden_unknowns(tracer)):
            rate = self._rates[k].values(tracer.time(), self.traced_fields(tracer))
            rows.append(self._row(k, rate, copies).spread_to(copies.extent))
        return rows

    # The equations:

    def _lay_out(self, equations: GridEquations, span: Span) -> None:
        super()._lay_out(equations, span)
        parts, initial = self._fields.parts, self._offered.initial
        if parts == 1 and np.iscomplexobj(initial):
            raise InputError(
                "the initial value of a scalar is complex, and that of the fields is not: make "
                "that complex too to solve a complex problem"
            )
        self._hidden(self.initial[:, None])[..., 0] = initial.astype(self.block.dtype).view(float)
        here = np.arange(int(self._mesh.first == 0))  # the anchor, if this rank has it
        self._anchor = Weights(here, np.ones(len(here)))
        self._is_anchor = (np.arange(self._mesh.count) < len(here))[:, None]
        # The constraints on this rank, by their number among the hidden components and among all:
        self._constraints = np.flatnonzero((self.hidden_masses == 0) & bool(len(here)))
        self._anchors = self._fields.count * parts + self._constraints

    def _bind(self, equations: GridEquations) -> None:
        if equations.mass is None and (self._inertias != 1).any():
            equations = replace(equations, mass=1.0)
        super()._bind(equations)
        self._rates = [
            Rate(self._offer.bound(scalar.rate, 3), self._fields, self._patch, name)
            for name, scalar in equations.scalars.items()
        ]
        self._terms += self._rates
        self.observed = (*self.scalars, *self.observed)

    def _masses_of(self, mass: Any) -> Batch:
        return self._with_inertias(super()._masses_of(mass))

    def _masses(self, t: Times, u: Batch, rate: None = None) -> Batch:
        if self._capacity is None:
            return self._numbers
        with self._reading(t, u) as state:
            return self._with_inertias(super()._masses(t, state))

    def _with_inertias(self, masses: Batch) -> Batch:
        self._hidden(masses)[...] = self.hidden_masses[:, None]
        return masses

    def _slopes(self, t: Times, u: Batch) -> Batch:
        with self._reading(t, u) as state:
            f = super()._slopes(t, state)
            rows, copies = self._hidden(f), self._as_numbers(self._hidden(u))
            if self._may_pin:
                self.constrain(t, state := state.copy())
            for k, rate in enumerate(self._rates):
                row = self._row(k, rate.values(t, self._fields.of(state)), copies[:, k])
                if self.block.complex:
                    rows[:, 2 * k], rows[:, 2 * k + 1] = row.real, row.imag
                else:
                    rows[:, k] = row
        return f

    def _row(self, k: int, rate: Any, copies: Any) -> Any:
        """Return the right-hand side of one hidden field."""
        if self._inertias[k]:
            return rate
        return np.where(self._is_anchor, rate, self._offered.current[k] - copies)

    def _explicit(self, t: Times, u: Batch, rate: None) -> Batch:
        if self.trace is not None:
            return super()._explicit(t, u, rate)
        with self._reading(t, u) as state:
            return super()._explicit(t, state, rate)

    def _differences(self, t: Times, u: Batch, rate: Batch | None, delta: Batch) -> Entries:
        return self._anchored(super()._differences(t, u, rate, delta))

    def _anchored(self, entries: Entries) -> Entries:
        """A constraint has nothing on the pattern, so it gets a -1 that `border` takes back."""
        entries[self.pattern.diagonal[self._anchors]] -= 1.0
        return entries

    @contextmanager
    def _reading(self, t: Times, u: Batch) -> Iterator[Batch]:
        """Offer the scalars of a batch, and yield it with the boundary values that they give."""
        with self._offered.at(self._read(u)):
            yield self._with_walls(t, u) if self.walls_follow else u

    def _read(self, u: Batch) -> list[Array]:
        """Return each scalar's value for each member. Collective."""
        copies = self._as_numbers(self._hidden(u))
        return [self._calculus.operators._sum(v, self._anchor) for v in copies.swapaxes(0, 1)]

    def _own_copies(self, u: Batch) -> Array:
        """As `_read`, with no message. Copies differ by far less than the tolerance."""
        return self._as_numbers(self._hidden(u)[:1])[0]

    def _with_walls(self, t: Times, u: Batch) -> Batch:
        state, values = np.array(u, order="C"), self._offered.current
        if self._one_by_one and len(t) > 1:
            for b in range(len(t)):
                with self._offered.at([each[[b]] for each in values]):
                    state[:, [b]] = self._with_walls(t[[b]], u[:, [b]])
            return state
        super().constrain(t, state)
        self._hidden(state)[...] = self._hidden(u)
        return state

    def _hidden(self, u: Batch) -> Array:
        """Return a view of a batch's hidden components, by point, component and member."""
        by_point = u.reshape(self._mesh.count, self._components, u.shape[1])
        return by_point[:, self._fields.count * self._fields.parts :]

    def _as_numbers(self, hidden: Array) -> Array:
        return hidden[:, ::2] + 1j * hidden[:, 1::2] if self._fields.parts == 2 else hidden


def _bound(equations: GridEquations, offer: Offer) -> GridEquations:
    """Return the equations with functions that take their usual arguments alone."""
    events = equations.events and tuple(
        event._replace(function=offer.bound(event.function, 3)) for event in equations.events
    )
    return replace(
        equations,
        grid=bound_grid(equations.grid, offer),
        rhs=offer.bound(equations.rhs, 3),
        jac=offer.bound(equations.jac, 4),
        mass=offer.bound(equations.mass, 3),
        explicit=offer.bound(equations.explicit, 3),
        events=events,
        observers={name: offer.bound(f, 3) for name, f in equations.observers.items()},
    )
