"""What a right-hand side sees of the grid."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .conservation import Law, check_uses_argument
from .readings import place_of, side_named

if TYPE_CHECKING:  # importing these starts MPI and PETSc
    from .._model.regridding import Carrier
    from .._trace.tracer import Tracer
    from .calculus import Calculus

_SCHEMES = "limited", "upwind", "central"
_MEANS = "arithmetic", "harmonic"
_WITH_K = "diffusion", "inflow"


class Patch:
    """This rank's part of a grid, with second-order operators on it.

    braidpde makes patches, and passes them to the functions of `Problem.on_grid`.

    An operator takes one field, or several with the field axis in front. Applied to the values of
    a field, it uses that field's conditions. Applied to anything else it takes ``boundary=``, in
    any of the forms that `Grid` takes for one field. All ranks of a space group must call the same
    operators in the same order.

    Attributes
    ----------
    x : tuple of ndarray
        The coordinates along each axis, shaped to broadcast against a field. On a shape, points
        that lie far outside have those of the nearest one inside.
    spacing : tuple
        For each axis the distance between its points. On an unequal axis that is an array shaped
        as `x` is, with each point's mean distance from its neighbours.
    """

    def __init__(
        self, calculus: Calculus, box: Sequence[slice], carrier: Carrier | None = None
    ) -> None:
        self._carrier = carrier  # of the user's arrays, if they are meant for another grid
        self._calculus = calculus
        self._box = tuple(box)
        axes = calculus.mesh.axes

        def along(lines: list[Array]) -> tuple[Array, ...]:
            parts = np.ix_(*(line[part] for line, part in zip(lines, box, strict=True)))
            return tuple(part[..., None].copy() for part in parts)

        self.x = along([axis.points for axis in axes])
        if (cut := calculus.mesh.cut) is not None:
            self.x = tuple(x[(*box, None)].copy() for x in cut.x)
        self.spacing: tuple[Any, ...] = tuple(axis.step for axis in axes)
        if None in self.spacing:
            gaps = along([np.gradient(axis.points) for axis in axes])
            self.spacing = tuple(step or gap for step, gap in zip(self.spacing, gaps, strict=True))
        self._points = tuple(part.stop - part.start for part in box)

    @property
    def comm(self) -> Any:
        """The mpi4py communicator of the ranks that share the grid."""
        self._calculus.communicates = True
        return self._calculus.mesh.comm

    def laplacian(self, v: Array, boundary: Any = None) -> Array:
        """Return the Laplacian of v, in the grid's geometry.

        Parameters
        ----------
        v : ndarray
            Values at the points.
        boundary : optional
            The conditions of v, if it is no field.
        """
        return self._apply("laplacian", v, boundary)

    def derivative(self, v: Array, axis: int = 0, boundary: Any = None) -> Array:
        """Return the derivative of v along an axis.

        On a side that prescribes the derivative of v, it is that one. On any other it is one-sided.

        Parameters
        ----------
        v : ndarray
            Values at the points.
        axis : int, optional
            The axis.
        boundary : optional
            The conditions of v, if it is no field and has any.
        """
        return self._apply("derivative", v, boundary, (), self._axis(axis))

    def diffusion(
        self,
        u: Array,
        k: Any = None,
        mean: str = "arithmetic",
        boundary: Any = None,
        *,
        tensor: Any = None,
    ) -> Array:
        """Return div(k grad u), in a form that conserves the integral of u.

        Parameters
        ----------
        u : ndarray
            Values at the points.
        k : float or ndarray
            A number, or values at the points, which may depend on u and t.
        mean : {"arithmetic", "harmonic"}, optional
            How a face between two points combines their k. The arithmetic mean lets a front enter
            where k is 0. The harmonic one is exact for layers that meet halfway between points.
        boundary : optional
            The conditions of u, if it is no field.
        tensor : nested sequence, optional
            In place of k: a row for each axis, whose entries are as k is. It must be positive
            semi-definite. A `Flux` side prescribes the flux that the whole tensor makes.
        """
        if (k is None) == (tensor is None):
            raise InputError("patch.diffusion needs either k or tensor=: give one of them")
        if tensor is None:
            return self._apply("diffusion", u, boundary, (k,), _one_of("mean", mean, _MEANS))
        axes = len(self.x)
        rows: list[Any] = [tensor, *tensor] if _is_sequence(tensor) else [None]
        if not all(_is_sequence(row) and len(row) == axes for row in rows):
            raise InputError(
                f"the tensor of patch.diffusion must have {axes} rows of {axes} entries, each a "
                "number or values at the points"
            )
        if mean != "arithmetic":
            raise InputError("patch.diffusion takes the arithmetic mean of a tensor: drop mean=")
        entries = tuple(entry for row in rows[1:] for entry in row)
        return self._apply("diffusion", u, boundary, entries, "tensor")

    def drift(self, u: Array, k: Any, potential: Array, boundary: Any = None) -> Array:
        """Return div(k (grad u + u grad potential)), in a form that conserves the integral of u.

        It keeps u positive however steep the potential is, and is exact for u = exp(-potential).

        Parameters
        ----------
        u : ndarray
            Values at the points.
        k : float or ndarray
            The diffusivity: a number, or values at the points.
        potential : ndarray
            Real values at the points, in units of the thermal energy: z phi for an ion of charge z.
        boundary : optional
            The conditions of u, if it is no field.
        """
        _check_real("the potential of patch.drift", potential)
        return self._apply("drift", u, boundary, (k, potential))

    def transport(self, u: Array, flux: Any, speed: Any = None, boundary: Any = None) -> Array:
        """Return -div flux(u) for a conservation law, with shocks that move at the right speed.

        It is of second order where the solution is smooth. Waves leave through a `Neumann` side.

        Parameters
        ----------
        u : ndarray
            One field, or several with the field axis in front.
        flux : callable
            ``flux(u)`` works point by point, on values that are shaped as u. With several fields it
            returns a list by field. In 2D and 3D it returns a list by axis, of those.
        speed : callable, optional
            ``speed(u)`` gives the size of the fastest wave at each point, or a list of those by
            axis. Several fields need it, and one is sharper without.
        boundary : optional
            The conditions of u, if it is no field.
        """
        _check_real("the argument of patch.transport", u)
        shape = (*self._points, len(self._calculus.t))
        several = isinstance(u, list | tuple) or getattr(u, "ndim", 0) == len(shape) + 1
        tracer = self._calculus.tracer
        fields = [_spread(each, shape, "transport", tracer) for each in (u if several else [u])]
        if self._calculus.is_at_start:
            check_uses_argument(flux, u)
        law = Law(flux, speed, len(fields) if several else None, len(self.x))
        result = law.divergence(self._apply, fields, boundary)
        return np.stack(result) if several else result[0]

    def advection(
        self, u: Array, velocity: Any, scheme: str = "limited", boundary: Any = None
    ) -> Array:
        """Return -div(velocity u), in a form that conserves the integral of u.

        The flow carries u through every side but a `Flux` one. If the velocity depends on u itself,
        shocks may form and overshoot: use `transport` for that.

        Parameters
        ----------
        u : ndarray
            Values at the points.
        velocity : sequence
            For each axis a number, or values at the points. In one dimension it need be no list.
        scheme : {"limited", "upwind", "central"}, optional
            The first is of second order and makes no new extrema. The second is of first order,
            and the third may oscillate.
        boundary : optional
            The conditions of u, if it is no field.
        """
        axes = len(self.x)
        listed = isinstance(velocity, list | tuple) or np.ndim(velocity) in (1, axes + 2)
        if (count := len(velocity) if listed else 1) != axes:
            raise InputError(
                f"patch.advection got {count} components of the velocity for {axes} axes: "
                "give a list with one for each"
            )
        operands = tuple(velocity) if listed else (velocity,)
        return self._apply("advection", u, boundary, operands, _one_of("scheme", scheme, _SCHEMES))

    def shift(self, v: Array, offset: int, axis: int = 0, boundary: Any = None) -> Array:
        """Return v at the point `offset` further along an axis: v[i + offset].

        Beyond a `Neumann` side v is mirrored, and beyond any other extrapolated.

        Parameters
        ----------
        v : ndarray
            Values at the points.
        offset, axis : int
            How many points away, and along which axis.
        boundary : optional
            The conditions of v, if it is no field.
        """
        axis = self._axis(axis)
        if self._calculus.mesh.cut is not None:
            raise InputError(
                "patch.shift would read beyond the wall of a shape: use the other operators"
            )
        if not isinstance(offset, Integral) or abs(offset) >= len(self._calculus.mesh.axes[axis]):
            raise InputError(f"patch.shift needs an integer offset within the grid, not {offset!r}")
        return self._apply("shift", v, boundary, (), int(offset), axis)

    def integral(self, v: Array, side: str | None = None) -> Array:
        """Return the integral of v over the domain or a side, with one value for each member.

        A cylinder has the factor 2 pi r, and a sphere 4 pi r^2. On a Cartesian line, the integral
        over a side is the value at that end.

        Parameters
        ----------
        v : ndarray
            Values at the points.
        side : {"x-", "x+", "y-", "y+", "z-", "z+", "wall"}, optional
            The lower or the upper side of the first, second or third axis. A cylinder and a sphere
            also take the names of their own axes, as in "r+" and "z-". A periodic axis has no
            sides, and the one at r = 0 has no area. The last is the wall of a shape.
        """
        where = None if side is None else side_named(side, self._calculus.mesh, "integral")
        return self._apply("integral", v, None, (), where)

    def inflow(self, u: Array, k: Any, side: str, boundary: Any = None) -> Array:
        """Return the integral of k du/dn over a side, with one value for each member.

        The normal points outwards, so this is what diffuses into the domain. It is of second order,
        and is what ``diffusion(u, k)`` lets through that side. So a `Neumann` or `Robin` side has
        the derivative that it prescribes. A `Flux` side has its q whatever k is, which is the total
        flux, advection included. On any other the flux comes from the three nearest points.

        Parameters
        ----------
        u : ndarray
            Values at the points.
        k : float or ndarray
            A number, or values at the points, of which a face takes the arithmetic mean.
        side : str
            The side, as for `integral`.
        boundary : optional
            The conditions of u, if it is no field and has any.
        """
        where = side_named(side, self._calculus.mesh, "inflow")
        if isinstance(k, list | tuple) and k and isinstance(k[0], list | tuple):
            raise InputError(
                "patch.inflow takes no tensor: give its entry for the side's axis, and add the "
                "cross terms as patch.integral(entry * patch.derivative(u, axis), side)"
            )
        return self._apply("inflow", u, boundary, (k,), where)

    def at(self, v: Array, *x: float) -> Array:
        """Return v at a place, with one value for each member.

        On a grid point it is the value there. Elsewhere it is that of the cubic through the four
        points around it along each axis, or of the parabola on an axis with only three. Within two
        points of a jump it may overshoot, and so be negative where v is not.

        Parameters
        ----------
        v : ndarray
            Values at the points.
        *x : float
            A coordinate for each axis, within its bounds. Both ends of a periodic axis are valid.
            All members share the place, so only an observer or an event can move it with t.
        """
        return self._apply("at", v, None, (place_of(x, self._calculus.mesh.axes),))

    def local(self, array: Any) -> Array:
        """Return this rank's part of an array, shaped to broadcast against a field.

        Parameters
        ----------
        array : array_like
            Values on the whole grid, after a field axis if there is one.
        """
        array = array if hasattr(array, "in_batch") else np.asanyarray(array)  # a traced parameter
        shape = self._calculus.mesh.grid.shape
        if self._carrier and array.shape[-len(shape) :] == self._carrier.source.shape:
            array = self._carrier(array)
        if array.shape[-len(shape) :] != shape:
            raise InputError(f"patch.local needs the grid's shape {shape}, not {array.shape}")
        if (cut := self._calculus.mesh.cut) is not None:
            array = cut.shape.filled(array)
        return array[(..., *self._box, None)]

    def _on(self, box: Sequence[slice]) -> Patch:
        return Patch(self._calculus, box, self._carrier)

    def _axis(self, axis: Any) -> int:
        axes = len(self.x)
        if not (type(axis) is int or isinstance(axis, Integral)) or not -axes <= int(axis) < axes:
            raise InputError(f"axis must be an integer from 0 to {axes - 1}, not {axis!r}")
        return int(axis) % axes

    def _apply(
        self, operator: str, v: Any, boundary: Any, operands: tuple[Any, ...] = (), *settings: Any
    ) -> Array:
        """Bring the arguments into the shape of one field."""
        shape = (*self._points, len(self._calculus.t))
        tracer = self._calculus.tracer
        if isinstance(v, list | tuple) or getattr(v, "ndim", 0) == len(shape) + 1:
            each = _for_each_field(operands, len(shape))
            parts = [
                self._apply(operator, f, boundary, each(i), *settings) for i, f in enumerate(v)
            ]
            return np.stack(parts)
        v = _spread(v, shape, operator, tracer)
        # A place is no field, and a number as k has a quicker path.
        has_k = operator in _WITH_K and settings != ("tensor",)
        is_number = has_k and not np.ndim(operands[0])
        if has_k and operator == "diffusion" and self._calculus.mesh.cut is None:
            is_number |= getattr(operands[0], "extent", None) == ()  # a traced one has a batch axis
        if operator != "at" and not is_number:
            operands = tuple(_spread(operand, shape, operator, tracer) for operand in operands)
        return self._calculus.apply(operator, v, boundary, operands, settings)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _check_real(what: str, values: Any) -> None:
    parts = values if isinstance(values, list | tuple) else [values]
    if any(map(np.iscomplexobj, parts)):
        raise InputError(f"{what} is complex, so it has no upstream side: give real values")


def _one_of(name: str, choice: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(choice, str) or choice not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {choice!r}")
    return choice


def _for_each_field(operands: tuple[Any, ...], dimensions: int) -> Callable[[int], tuple[Any, ...]]:
    listed = [isinstance(x, list | tuple) or np.ndim(x) > dimensions for x in operands]
    return lambda i: tuple(x[i] if many else x for x, many in zip(operands, listed, strict=True))


def _spread(values: Any, shape: tuple[int, ...], operator: str, tracer: Tracer | None) -> Any:
    """Return a contiguous array of floats, or of complex numbers, with this shape."""
    if tracer is not None:
        return tracer.lift(values).spread_to(shape[:-1])
    values = np.asarray(values)
    if values.shape == shape and values.dtype.char in "dD" and values.flags.c_contiguous:
        return values
    # Without its batch axis an array would be read along the wrong axes, if it happened to fit.
    batchless = values.shape == shape[:-1] != shape[-1:]
    try:
        spread = np.empty(shape, complex if values.dtype.kind == "c" else float)
        spread[...] = values
    except (ValueError, TypeError):
        batchless = True
    if batchless:
        raise InputError(
            f"patch.{operator} got an array of shape {values.shape}, where a field has {shape}: "
            "pass an array over the whole grid through patch.local"
        )
    return spread
