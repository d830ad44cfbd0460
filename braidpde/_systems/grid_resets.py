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
            kept = u[self.held]
            u = self._with_new_fields(self._resets[i], t, u)
            u[self.held] = kept  # a side with no value of its own keeps the one that it has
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
    def _resets(self) -> dict[int, "_Reset"]:
        events = enumerate(self.equations.events or ())
        return {
            i: _Reset(self._bound_reset(each.reset), self._fields, self._patch)
            for i, each in events
            if each.reset
        }

    def _bound_reset(self, reset: Any) -> Any:
        return reset

    def _with_new_fields(self, reset: "_Reset", t: float, u: Array) -> Array:
        """Convert a flat state to the fields that a reset takes, and its result back."""
        fields = reset(np.array([t]), self._fields.of(u[:, None]))
        if unknown := [name for name in reset.others if name not in self.scalars]:
            names = ", ".join(map(repr, ("u", *self.block.domain.names, *self.scalars)))
            raise InputError(
                f"the reset {reset.name} returns {unknown[0]!r}: use the names {names}"
            )
        return self._fields.flat(fields)[:, 0].copy()


class ResettingLumps(ResettingGrid, LumpedSystem):
    """A reset may name the scalars, and give them new values."""

    def _bound_reset(self, reset: Any) -> Any:
        return self._offer.bound(reset, 3)

    def _with_new_fields(self, reset: "_Reset", t: float, u: Array) -> Array:
        with self._reading(np.array([t]), u[:, None]) as state:
            new = super()._with_new_fields(reset, t, state[:, 0])
        hidden = self._hidden(new[:, None])
        hidden[...] = self._hidden(u[:, None])
        by_scalar = hidden.reshape(len(hidden), self.count, -1)
        for name, given in reset.others.items():
            what = f"the {name!r} that {reset.name} returns"
            value: Array = (
                state_array(given, what, self.block.complex).astype(self.block.dtype).ravel()
            )
            if value.size != 1:
                raise InputError(
                    f"{what} has {value.size} values: give one, as patch.integral does"
                )
            splitting.check_number(self.comm, what, value.item())
            by_scalar[:, self.scalars.index(name)] = value.view(float)
        return new


class _Reset(Term):
    """It may return a mapping from names. What that leaves out stays as it is."""

    others: dict[str, Any]  # what it has last returned under names that are no field's

    def raw(self, t: Array, u: Array, *direction: Array, patch: Any = None) -> Any:
        before = u.copy()
        result = super().raw(t, u, patch=patch)
        self.others = dict(result) if isinstance(result, Mapping) else {"u": result}
        names = self._calculus.mesh.grid.names
        if "u" in self.others and not (isinstance(result, Mapping) and "u" in names):
            return self.others.pop("u")
        fields = [self.others.pop(name, old) for name, old in zip(names, before, strict=False)]
        fields = fields or list(before)
        return fields if len(fields) > 1 else fields[0]
