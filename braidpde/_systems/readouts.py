"""Events and observers on a grid: a user's functions that make one number of a state."""

from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, Times
from .._model.equations import Function
from .._space.patch import Patch
from . import splitting
from .fields import Fields
from .terms import Term


class Readout(Term):
    """A function that gives one number for a state. For inspection, every point has that value."""

    def __init__(
        self, function: Function, fields: Fields, patch: Patch, kind: str, name: str | None = None,
        may_be_complex: bool = False,
    ) -> None:  # fmt: skip
        """Messages call it by its `kind` and `name`, which by default is the function's."""
        super().__init__(function, fields, patch)
        self.name = name or self.name
        self._title = f"the {kind} {self.name}"
        self._may_be_complex = may_be_complex

    def __call__(self, t: Times, u: Array, *direction: Array, patch: Patch | None = None) -> Array:
        return np.full(u.shape, np.ravel(self.raw(t, u, patch=patch))[0])

    def value(self, t: float, u: Array) -> Any:
        """Return the number for one flat state, on which all space ranks agree. Collective."""
        value = self.own_value(t, u)
        splitting.check_number(self._calculus.mesh.comm, self._title, value)
        return value

    def own_value(self, t: float, u: Array) -> Any:
        """Return the number that this rank finds."""
        # Never in a batch, as the natural ways to write such a function reduce over that axis too.
        result = self.raw(np.array([t]), self._fields.of(u))
        try:
            value = np.asarray(result)
        except ValueError:  # a ragged list
            value = np.empty(len(result), object)
        if value.size != 1 or value.dtype.kind not in "biuf" + "c" * self._may_be_complex:
            number = "number" if self._may_be_complex else "real number"
            raise InputError(
                f"{self._title} returned {value.dtype} of shape {value.shape}: it must give one "
                f"{number} a member, as patch.integral does"
            )
        return (complex if self._may_be_complex else float)(value.item())
