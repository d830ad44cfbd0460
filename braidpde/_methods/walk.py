"""The one loop along a given time grid."""

from collections.abc import Iterator

import numpy as np

from .._base.types import Array, Indices, States, Times
from .batch import forced_step
from .protocol import Step, Stepper


class Walk:
    """Takes each row of u from its point `first` of the grid t to its point `last`, in lockstep.

    Iterating yields each step. The attributes then describe the members that have taken it::

        for step in (walk := Walk(stepper, t, first, last, u)):
            print(walk.rows, t[walk.i], walk.u)
            walk.move_to(walk.u + source)    # if the next step is to start elsewhere

    A member whose step fails goes no further. `ends` and `hints` have what each has ended with.
    """

    def __init__(
        self, stepper: Stepper, t: Times, first: Indices | int, last: Indices | int, u: States,
        hint: Array | None = None, floor: float = 0.0,
    ) -> None:  # fmt: skip
        self._stepper = stepper
        self._t = t
        self._last = np.full(len(u), last)
        self.rows = np.arange(len(u))
        self.i = np.full(len(u), first)  # the points that they have reached
        self.u = u
        self._hint = hint
        self.floor = floor  # as in `Stepper.step`
        self.ends = u.copy()
        self.hints: dict[int, Array] = {}

    def __iter__(self) -> Iterator[Step]:
        going = self.i < self._last
        while going.all() or self._let_go(going):
            self.before = self.u
            ends = self._t[self.i], self._t[self.i + 1]
            step = forced_step(self._stepper, *ends, self.u, self._hint, self.floor)
            self.i = self.i + 1
            self.u = step.u
            self._hint = step.hint
            self.good = step.error < np.inf
            yield step
            going = self.good & (self.i < self._last)

    def move_to(self, u: States) -> None:
        """Go on from other states, which no hint suits."""
        self.u = u
        self._hint = None
        self.good &= self._stepper.norm.finite(u)

    def _let_go(self, going: Array) -> bool:
        """Keep the members that are `going`, and tell if there are any."""
        self.ends[self.rows[~going]] = self.u[~going]
        if self._hint is not None:
            self.hints.update(zip(self.rows[~going].tolist(), self._hint[~going], strict=True))
            self._hint = self._hint[going]
        self.rows, self.i, self._last, self.u = (
            a[going] for a in (self.rows, self.i, self._last, self.u)
        )
        return bool(len(self.rows))
