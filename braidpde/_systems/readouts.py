"""Events and observers on a grid: a user's functions that make one number of a state."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.errors import CannotSplit, InputError
from .._base.types import Array, States, Times
from .._model.equations import Function
from .._space.calculus import Calculus
from .._space.patch import Patch
from . import splitting
from .fields import Fields
from .state import DiscreteProblem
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


class Observers:
    """A problem's observers. They have a patch of their own, so they cannot change the solve.

    The equations' patch takes down each operator's reach, each named boundary and any use of the
    communicator. Those decide the Jacobian's pattern, and whether there is a trace.
    """

    def __init__(self, functions: Mapping[str, Function], fields: Fields, theirs: Patch) -> None:
        """`theirs` is the patch of the equations."""
        self._dtype = complex if fields.parts == 2 else float
        self._theirs = theirs._calculus
        self.each: list[Readout] = []
        if not functions:  # most problems have none, and should not pay for a second calculus
            return
        self._calculus = Calculus(self._theirs.mesh)
        self._calculus.is_inspected = True  # nothing here is a term of an equation, to be sealed
        patch = Patch(self._calculus, self._theirs.mesh.slices, theirs._carrier)
        self.each = [
            Readout(function, fields, patch, "observer", repr(name), self._dtype is complex)
            for name, function in functions.items()
        ]

    def try_out(self, t: float, u: Array) -> None:
        """Call each once, so that a bad side or probe is refused before any work."""
        for each in self.each:
            each.own_value(t, u)

    def values(self, t: Times, u: States) -> Array:
        """Return a row for each state, with the value of each observer. Collective."""
        rows = [[each.value(*pair) for each in self.each] for pair in zip(t, u, strict=True)]
        return np.array(rows, self._dtype).reshape(len(t), len(self.each))

    def audit(self, state: DiscreteProblem, t: Times, u: Array) -> CannotSplit | None:
        """As `splitting.audit`."""
        # That covers the conditions too, which may rely on the equations' own messages.
        if not self.each or state.anywhere(self._theirs.communicates):
            return None
        return splitting.audit(state, self.each, self._calculus, t, u)

    def destroy(self) -> None:
        if self.each:
            self._calculus.operators.destroy()
