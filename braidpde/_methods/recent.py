"""The solvers of a stepper, one for each width of batch that it has met lately."""

from collections.abc import Callable
from typing import Generic, TypeVar

from .._base.types import Times

Solver = TypeVar("Solver")
_KEPT = 6


class Recent(Generic[Solver]):
    """Makes solvers when they are needed, and destroys those that have long been idle."""

    def __init__(self, make: Callable[[int], Solver], destroy: Callable[[Solver], None]) -> None:
        self._make = make
        self._destroy = destroy
        self.prepare: Callable[[Solver], None] = lambda solver: None  # is shown each new one
        self._solvers: dict[int, Solver] = {}
        self._last: tuple[float, ...] = ()  # the ends of the first member's last step

    def for_step(self, t0: Times, t1: Times) -> tuple[Solver, bool]:
        """Return the solver for a step, and whether it has just been near those times.

        Only then does what it has learnt of its factors still hold.
        """
        width = len(t0)
        same_width = width == next(reversed(self._solvers), 0)
        if not same_width:
            solver = self._solvers.pop(width, None)
            if solver is None and len(self._solvers) == _KEPT:
                self._destroy(self._solvers.pop(next(iter(self._solvers))))
            if solver is None:
                self.prepare(solver := self._make(width))
            self._solvers[width] = solver
        continued = same_width and t0[0] in self._last
        self._last = t0[0], t1[0]
        return self._solvers[width], continued

    def clear(self) -> None:
        while self._solvers:
            self._destroy(self._solvers.popitem()[1])
