"""Convert between the solver's flat batches and the fields that users' functions work on."""

from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, Batch
from .._kernels.columns import swapped
from .._model.arrays import state_array
from .._space.mesh import Mesh
from .._trace.graph import Output
from .._trace.tracer import Tracer


class Fields:
    """The solver has the shape (points, fields, parts, members). Users have (fields, ..., members).

    `parts` is 2 for complex fields, whose real and imaginary parts are separate unknowns. The
    solver's last fields may be `hidden` from users. `of` drops those, and `flat` makes them zero.
    """

    def __init__(self, mesh: Mesh, is_complex: bool, hidden: int = 0) -> None:
        self.count = mesh.grid.fields
        self._shape = mesh.shape
        self._complex = is_complex
        self._points = mesh.count
        self.parts = 2 if is_complex else 1
        self.components = (self.count + hidden) * self.parts
        self._hidden = hidden
        self.plain = self.count == 1 and not is_complex  # the two layouts are then the same

    def of(self, u: Batch) -> Array:
        """Return a contiguous copy, which a function may overwrite."""
        if self._hidden:
            u = u.reshape(self._points, self.components, -1)[:, : self.count * self.parts]
        if self.plain:
            return u.reshape(1, *self._shape, -1).copy()
        if not self._complex:
            by_point = np.ascontiguousarray(u).reshape(self._points, self.count, -1)
            return swapped(by_point).reshape(self.count, *self._shape, -1)
        real, imaginary = u.reshape(self._points, self.count, 2, -1).transpose(2, 1, 0, 3)
        return (real + 1j * imaginary).copy().reshape(self.count, *self._shape, -1)

    def flat(self, fields: Array) -> Batch:
        """Undo `of`."""
        return self.padded(self._flat(fields))

    def padded(self, u: Batch) -> Batch:
        """Add zeros for the hidden fields to a batch that lacks them."""
        if not self._hidden:
            return u
        whole = np.zeros((self._points, self.components, u.shape[1]), u.dtype)
        whole[:, : self.count * self.parts] = u.reshape(self._points, -1, u.shape[1])
        return whole.reshape(-1, u.shape[1])

    def _flat(self, fields: Array) -> Batch:
        members = fields.shape[-1]
        if self.plain:
            return fields.reshape(-1, members)
        fields = fields.reshape(self.count, self._points, members)
        if not self._complex:
            return swapped(np.ascontiguousarray(fields)).reshape(-1, members)
        parts = np.stack([fields.real, fields.imag], axis=2).transpose(1, 0, 2, 3)
        return np.ascontiguousarray(parts).reshape(-1, members)

    def read(self, value: Any, shape: tuple[int, ...], what: str) -> Array:
        """Copy a user's value, which may be a list of fields, into a new array of this shape."""
        target = np.empty(shape, complex if self._complex else float)
        several = self.count > 1
        if several and (isinstance(value, list | tuple) or np.ndim(value) == len(shape)):
            if len(value) != self.count:
                raise InputError(f"{what} has {len(value)} fields: the grid has {self.count}")
            pairs = list(zip(target, value, strict=True))
        elif several and np.ndim(value):
            raise InputError(f"{what} is one field: give a list of the grid's {self.count}")
        else:
            pairs = [(target if several else target[0], value)]
        for field, part in pairs:
            usual = type(part) is np.ndarray and part.dtype.char == "d"
            values = part if usual else state_array(part, what, self._complex)
            try:
                field[...] = values
            except ValueError:
                raise InputError(
                    f"{what} has shape {values.shape}: it must broadcast to {field.shape}"
                ) from None
        return target

    def traced(self, tracer: Tracer, value: Any) -> Any:
        """As `read`, for a value that has been read before and is now traced."""
        listed = isinstance(value, list | tuple) or (
            type(value) is np.ndarray and value.dtype.kind == "O"
        )
        if self.count == 1 or not (np.ndim(value) if isinstance(value, np.ndarray) else listed):
            value = tracer.lift(value)
            value = [value] * self.count if value.ndim <= len(self._shape) + 1 else value
        return tracer.stacked([tracer.lift(field).spread_to(self._shape) for field in value])

    def unknowns(self, tracer: Tracer) -> Any:
        """As `of`, for the state of a trace."""
        step = self.components
        firsts = range(0, self.count * self.parts, self.parts)
        return tracer.stacked(
            [tracer.unknowns(self._shape, k, step, self._complex) for k in firsts]
        )

    def hidden_unknowns(self, tracer: Tracer) -> list[Any]:
        """Return the hidden fields of a trace, each of them flat."""
        step = self.components
        firsts = range(self.count * self.parts, step, self.parts)
        return [tracer.unknowns((self._points,), k, step, self._complex) for k in firsts]

    def outputs(self, tracer: Tracer, fields: Any) -> list[Output]:
        """Undo `unknowns`."""
        step = self.components
        found = (
            tracer.outputs(x, f * self.parts, step, self._complex) for f, x in enumerate(fields)
        )
        return [output for each in found for output in each]


def is_complex(value: Any) -> bool:
    """Tell whether a value, which may be a ragged list of fields, has a complex number in it."""
    return (
        any(map(is_complex, value)) if isinstance(value, list | tuple) else np.iscomplexobj(value)
    )
