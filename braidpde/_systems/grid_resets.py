"""A problem on a grid whose events reset its fields."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._base.errors import Disproved, InputError
from .._base.types import Array
from .._model.arrays import state_array
from . import splitting
from .assumptions import Reached, generic
from .lumped import LumpedSystem
from .pde import GridSystem
from .terms import Term


class ResettingGrid(GridSystem):
    """Each reset is called as a right-hand side is, on a batch of one, and returns fields."""

    def reset(self, events: Sequence[int], t: float, u: Array) -> Array:
        for i in events:
            u = self._with_new_fields(self._resets[i], t, u)
            self.constrain(np.array([t]), u[:, None])
            self._require_finite(self._resets[i].name, u)
        return u

    def audit(self, reached: Reached) -> Disproved | None:
        """A reset such as u / u.max() would depend on the split. Only made-up states show that."""
        fault = super().audit(reached)
        if fault or self.comm.size == 1:
            return fault
        u = self._fields.of(generic(np.column_stack([reached.low, reached.high]), self.groups))
        t = np.array([reached.t, reached.turns[0]])
        return splitting.audit(self, list(self._resets.values()), self._calculus, t, u)

    @cached_property
    def _resets(self) -> dict[int, Term]:
        events = enumerate(self.equations.events or ())
        return {i: Term(each.reset, self._fields, self._patch) for i, each in events if each.reset}

    def _with_new_fields(self, reset: Term, t: float, u: Array) -> Array:
        """Convert a flat state to the fields that a reset takes, and its result back."""
        fields = reset(np.array([t]), self._fields.of(u[:, None]))
        return self._fields.flat(fields)[:, 0].copy()


class ResettingLumps(ResettingGrid, LumpedSystem):
    """A reset may also return a mapping, from "u" and the names of scalars. The rest stay."""

    @cached_property
    def _resets(self) -> dict[int, Term]:
        events = enumerate(self.equations.events or ())
        bound = {i: self._offer.bound(each.reset, 3) for i, each in events if each.reset}
        return {i: _Parted(reset, self._fields, self._patch) for i, reset in bound.items()}

    def _with_new_fields(self, reset: Term, t: float, u: Array) -> Array:
        assert isinstance(reset, _Parted)
        with self._reading(np.array([t]), u[:, None]) as state:
            new = super()._with_new_fields(reset, t, state[:, 0])
        hidden = self._hidden(new[:, None])
        hidden[...] = self._hidden(u[:, None])
        by_scalar = hidden.reshape(len(hidden), self.count, -1)
        for name, given in reset.scalars.items():
            what = f"the {name!r} that {reset.name} returns"
            value: Array = (
                state_array(given, what, self.block.complex).astype(self.block.dtype).ravel()
            )
            if name not in self.scalars or value.size != 1:
                known = ", ".join(map(repr, self.scalars))
                raise InputError(
                    f"{what} is no scalar's value: map 'u' to fields, and {known} to a number"
                )
            splitting.check_number(self.comm, what, value.item())
            by_scalar[:, self.scalars.index(name)] = value.view(float)
        return new


class _Parted(Term):
    """Gives the fields of a reset, and keeps what it has said of the scalars."""

    def raw(self, t: Array, u: Array, *direction: Array, patch: Any = None) -> Any:
        unchanged = u.copy() if len(u) > 1 else u[0].copy()
        result = super().raw(t, u, patch=patch)
        self.scalars = dict(result) if isinstance(result, Mapping) else {"u": result}
        return self.scalars.pop("u", unchanged)
