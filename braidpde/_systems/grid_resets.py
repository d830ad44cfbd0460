"""A problem on a grid whose events reset its fields."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._base.errors import Disproved
from .._base.types import Array
from . import splitting
from .assumptions import Reached, generic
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
