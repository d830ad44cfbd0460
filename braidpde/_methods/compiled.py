"""Steps that a kernel can take, for one trajectory of a traced system.

Such a `method` is a tuple of arrays, with these two methods. States and hints are columns. A hint
is that of the stepper in Python, so either can go on from the other, and may have no rows.

    attempt(system, t0, t1, u, hint, end, next_hint) -> the estimate
    polynomial(system, t0, t1, u, hint, out) -> whether `out` now has that of the last attempt

The caller puts the step size into `system.h`. The estimate is infinite if the step has failed,
and NaN if the stepper in Python must take it.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array, States, Times
from .._kernels import collocation
from .._systems.compiled import CompiledSystem
from .._systems.system import System


class Compiled(NamedTuple):
    """A stepper's compiled form."""

    system: CompiledSystem
    method: Any
    hint: int  # its length
    terms: int  # of a step's polynomial, for each unknown
    basis: Callable[[Array], Array]  # shares of a step -> rows of weights on those terms


@dataclass(frozen=True)
class Polynomials(Mapping[float, Callable[[Times], States]]):
    """Those of some steps, by their starts `t`. A step of length NaN has none."""

    t: Times
    h: Array
    u: States
    terms: Array  # of the shape (steps, unknowns, terms)
    basis: Callable[[Array], Array]
    system: System

    def at(self, times: Times) -> States:
        """Return the states at sorted times in these steps, or NaN where there is no polynomial."""
        steps = self.t.searchsorted(times, side="right") - 1
        weights = self.basis((times - self.t[steps]) / self.h[steps])
        states = collocation.interpolate_steps(self.u, self.terms, steps, weights)
        if self.system.constrained:
            self.system.constrain(times, columns := np.ascontiguousarray(states.T))
            return columns.T
        return states

    def __getitem__(self, t: float) -> Callable[[Times], States]:
        k = self.t.searchsorted(t)
        if k == len(self.t) or self.t[k] != t or np.isnan(self.h[k]):
            raise KeyError(t)
        return self.at

    def __iter__(self) -> Iterator[float]:
        return iter(self.t[~np.isnan(self.h)].tolist())

    def __len__(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.h)))
