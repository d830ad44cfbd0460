"""Carry out a patch's operators, each with the conditions that its argument calls for."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, Times
from .._model.conditions import Dirichlet, Flux, Neumann, Periodic, Robin, Sides, sides_of
from .._trace.tracer import Tracer
from .arguments import Binding, Reading, Use, field_of
from .boundary import Boundary
from .mesh import Mesh
from .operators import Operators
from .tensors import check_semidefinite
from .tracing import TracingOperators

# The operators that balance a flux in each cell:
FLUX_FORM = "laplacian", "diffusion", "advection", "drift", "transport"
_OF_FACES = "drift", "transport", "reconstruct"  # which `fluxes` has on any grid
_ONE_SIDED = "derivative", "inflow", "reconstruct"  # those that need no conditions, and borrow none
_KEPT = 16  # boundaries that a function names. It may make new ones in every call


class Call(NamedTuple):
    """A call of an operator, as an `Interceptor` sees it."""

    operator: str
    arguments: tuple[Array, ...]
    has_boundary: bool  # whether the user has named its conditions
    compute: Callable[[], Array]


Interceptor = Callable[[Call], Array]


class Calculus:
    """The state behind a `Patch`: which function is running, on which fields, at which times."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.operators = Operators(mesh)
        grid = mesh.grid
        self.boundaries = [Boundary(mesh, grid._sides(f)) for f in range(grid.fields)]
        given = [each.sides for each in self.boundaries] if mesh.cut else grid._given.values()
        shared = _shared_sides(list(given))
        self._shared = None if shared is None else Boundary(mesh, shared)
        box = self._fitted(sides_of(Dirichlet(), [axis.name for axis in mesh.axes]))
        has_values = any(isinstance(each.sides[-1][0], Dirichlet) for each in self.boundaries)
        self._open = Boundary(mesh, box + self._on_wall(Dirichlet() if has_values else Neumann()))
        # What has no conditions needs none where it is sealed. Inspection tells whether it is.
        pairs = zip(mesh.axes, box, strict=True)
        box = tuple((Neumann() if axis.has_centre else a, b) for axis, (a, b) in pairs)
        self.provisional = Boundary(mesh, box + self._on_wall(Dirichlet()))
        self.is_at_start = False  # whether the state is the initial one, and so a true one
        self.is_inspected = False
        # Whether a Jacobian's operators act the same on the state, a direction and all else:
        self._all_alike = self._shared is not None and not self._shared.has(Neumann, zero=False)
        self._named: list[tuple[Any, Boundary]] = []
        self.intercept: Interceptor | None = None
        self.last: Array | None = None  # the last result, which nobody else holds
        self.communicates = False  # whether the user has asked for the communicator
        self.tracer: Tracer | None = None

    @contextmanager
    def tracing(self, tracer: Tracer) -> Iterator[None]:
        """Take traced arrays for a while, and keep none of them."""
        before = dict(vars(self))
        self.tracer = tracer
        self.operators = TracingOperators(self.operators)
        picked = [wall.points for wall in self.mesh.walls]
        picked += [self.mesh.cut.points, self.mesh.cut.outside] if self.mesh.cut else []
        tracer.walls.update({id(points): points for points in picked})
        try:
            yield
        finally:
            vars(self).update(before)

    @property
    def all_boundaries(self) -> list[tuple[int, Boundary]]:
        """Each field's conditions, and with the first field those that operators have named."""
        return [*enumerate(self.boundaries), *((0, boundary) for _, boundary in self._named)]

    def bind(
        self, t: Times, fields: Sequence[Array], reading: Reading, direction: Sequence[Array] = ()
    ) -> None:
        """Get ready for a call of a user's function. A Jacobian's also has a `direction`."""
        self.t = t
        self._reading = reading
        self._linearised = len(direction)
        self._fields = [*direction, *fields] if self._linearised else fields
        self.uses: list[Use] = []
        self.sealed_results: dict[int, dict[int, Array]] = {}  # of shared calls, by field and call

    def apply(
        self, operator: str, v: Array, named: Any, operands: tuple[Any, ...], settings: tuple
    ) -> Array:
        if self.intercept is None:
            return self._compute(operator, v, named, operands, settings)
        compute = partial(self._compute, operator, v, named, operands, settings)
        return self.intercept(Call(operator, (v, *operands), named is not None, compute))

    def _compute(
        self, operator: str, v: Array, named: Any, operands: tuple[Any, ...], settings: tuple
    ) -> Array:
        flat = -1, v.shape[-1]
        u = v.reshape(flat)
        if operator in ("integral", "at"):  # which have no use for conditions
            self.uses.append(Use(operator, None))
            return getattr(self.operators, operator)(u, *operands, *settings)
        if operator == "neighbour":
            self.uses.append(Use(operator, None))
            return self.operators.fluxes.neighbour(u, *settings).reshape(v.shape)
        count = len(self.uses)
        use, boundary, carries, others = self._binding(count, operator, v, named)
        self.uses.append(use)
        if use.named and boundary.has_values:
            boundary.constrain(self.t, u := u.copy())
        if operands:
            operands = tuple(x.reshape(flat) if getattr(x, "ndim", 0) > 1 else x for x in operands)
            is_one = operator in ("diffusion", "inflow") and settings != ("tensor",)
            settings = (operands[0] if is_one else operands, *settings)
        if operator == "diffusion" and settings[-1] == "tensor":
            operator, settings = "anisotropic", settings[:1]
            if self.is_at_start:
                check_semidefinite(operands, self.mesh)
        if operator == "inflow":  # pinned points are settled one by one, before the sum
            density = self._operate(operator, u, boundary, settings, carries=False)
            if settings[-1].axis == len(self.mesh.axes):
                return self.operators.total(density)
            return self.operators.integral(density, settings[-1])
        for f, sealed in others.items():
            result = self._operate(operator, u, sealed, settings, carries)
            self.sealed_results.setdefault(f, {})[count] = result.reshape(v.shape)
        self.last = self._operate(operator, u, boundary, settings, carries)
        return self.last.reshape(v.shape)

    def _binding(self, count: int, operator: str, v: Array, named: Any) -> Binding:
        """Return that of a function's call with this number.

        A function may branch, so the call must still be on what it was bound for.
        """
        reading = self._reading
        field = None
        given = None if named is None else self._boundary_named(named)
        if given is None and not (
            self._linearised and self._all_alike and operator not in _ONE_SIDED
        ):
            expected = reading.uses[count] if count < len(reading.uses) else None
            field = field_of(v, self._fields, operator, expected, self.mesh.comm)
        bound = reading.bindings.get(count)
        if bound is None or bound.use != (
            operator,
            field,
            given or bound.use.boundary,
            bool(given),
        ):
            boundary = given or self._boundary_of(field, operator, count in reading.walled_in)
            bound = self._bind(count, Use(operator, field, boundary, bool(given)), boundary)
            if self.is_inspected:
                reading.bindings[count] = bound
        return bound

    def _bind(self, count: int, use: Use, boundary: Boundary) -> Binding:
        reading = self._reading
        carries = count in reading.carriers or (use.named and use.operator in FLUX_FORM)
        as_read = count < len(reading.uses) and reading.uses[count].operator == use.operator
        if as_read and count in reading.sealed:
            return Binding(use, boundary.sealed(reading.sealed[count]), carries, {})
        fields = reading.shared.get(count, []) if as_read else []
        others = {f: boundary.sealed(self.boundaries[f].walls(Flux)) for f in fields}
        return Binding(use, boundary, carries, others)

    def _operate(
        self, operator: str, u: Array, boundary: Boundary, settings: tuple, carries: bool
    ) -> Array:
        is_of_box = self.mesh.cut is None and operator not in (*_OF_FACES, "anisotropic")
        is_of_box |= operator == "inflow" and settings[-1].axis < len(self.mesh.axes)
        method = getattr(self.operators if is_of_box else self.operators.fluxes, operator)
        result = method(self.t, u, boundary, *settings)
        if boundary.may_pin:
            pinned = boundary.pinned(self.t)
            if self.mesh.comm.allreduce(bool(pinned.any())):
                np.copyto(result, method(self.t, u, boundary.as_if_pinned, *settings), where=pinned)
        if carries:
            boundary.add_fluxes(self.t, u, result)
        return result

    def _boundary_of(self, field: int | None, operator: str, walled_in: bool) -> Boundary:
        if field is not None:
            boundary = self.boundaries[field % len(self.boundaries)]
            return boundary.linearised if field < self._linearised else boundary
        if operator in _ONE_SIDED:
            return self._open
        if self._shared is None:
            if operator in FLUX_FORM and (walled_in or not self.is_inspected):
                return self.provisional
            raise lacks_conditions(operator)
        return self._shared.linearised if self._linearised else self._shared

    def _boundary_named(self, named: Any) -> Boundary:
        boundary = next((kept for given, kept in self._named if _equal(given, named)), None)
        if boundary is None:
            sides = sides_of(named, [axis.name for axis in self.mesh.axes], " of an operator")
            if self.mesh.cut is not None and isinstance(named, list | tuple | Periodic):
                raise InputError(
                    "on a shape, the boundary= of an operator also serves the wall: give one "
                    "condition for all sides"
                )
            boundary = Boundary(self.mesh, self._fitted(sides) + self._on_wall(sides[0][1]))
            copy = list(named) if isinstance(named, list) else named
            self._named = [(copy, boundary), *self._named[:_KEPT]]
        return boundary.linearised if self._linearised else boundary

    def _on_wall(self, condition: Any) -> Sides:
        return ((condition, condition),) * (self.mesh.cut is not None)

    def _fitted(self, sides: Sides) -> Sides:
        """A periodic axis has no sides to which a condition could apply, and r = 0 is none."""
        fitted: list[Any] = []
        for axis, (lower, upper) in zip(self.mesh.axes, sides, strict=True):
            if isinstance(lower, Periodic) and not axis.periodic:
                raise InputError(
                    f"an operator's boundary is Periodic() on the axis {axis.name}, and the "
                    "grid's is not: give a condition for each of its sides"
                )
            centred = axis.has_centre and not _is_open(lower)
            lower = Neumann() if centred else lower
            fitted.append((Periodic(), Periodic()) if axis.periodic else (lower, upper))
        return tuple(fitted)


def lacks_conditions(operator: str) -> InputError:
    return InputError(
        f"patch.{operator} is applied to values that are no field, and the grid's "
        "conditions cannot stand in for theirs: give it boundary=..., or apply it to the "
        "field itself, as in patch.diffusion(u, k)"
    )


def _is_open(side: Any) -> bool:
    return isinstance(side, Dirichlet) and side.value is None


def _equal(a: Any, b: Any) -> bool:
    try:
        return bool(a == b)
    except ValueError:  # data that are arrays
        return False


def _shared_sides(given: list[Sides]) -> Sides | None:
    """Return what the fields' conditions have in common, if that suits any other quantity too."""

    def essence(side: Any) -> Any:
        return type(side)() if isinstance(side, Dirichlet | Flux) else side

    first, *others = (tuple((essence(a), essence(b)) for a, b in sides) for sides in given)
    for side in (side for pair in first for side in pair):
        if isinstance(side, Robin) or isinstance(getattr(side, "derivative", 0), list | tuple):
            return None
    return first if all(_equal(first, other) for other in others) else None
