"""A system's right-hand side as a trace: its tapes, what it proves, and whether it is right."""

from functools import cached_property

import numpy as np

from .._base.types import Batch
from .._trace import dependence
from .._trace.derivative import derivative
from .._trace.graph import Expression
from .._trace.tape import Tape
from .assumptions import differ, peaks

# A tape mostly repeats NumPy's arithmetic to the bit. Sums may be taken in another order.
_SAME = 1e-9  # of a value
_CANCELLED = 1e-3  # of the fastest rate, below which a value counts as the result of cancellation


class Trace:
    """The expression of f, with its `parts` if it is the sum of an implicit and an explicit term.

    It is `whole` if the system calls nothing else of the user's to take a step. `constraint` then
    gives the state with its prescribed values, if any of those change.
    """

    def __init__(self, expressions: list[Expression], unknowns: int) -> None:
        self.expression = expressions[0]
        self.parts = [Trace([each], unknowns) for each in expressions[1:]]
        self.whole = True
        self.constraint: Tape | None = None
        self._unknowns = unknowns

    @cached_property
    def tape(self) -> Tape:
        return Tape(self.expression, self._unknowns)

    @cached_property
    def derivative(self) -> Tape:
        """Gives J v."""
        return Tape(derivative(self.expression), self._unknowns)

    @cached_property
    def is_linear(self) -> bool:
        return dependence.is_linear(self.expression)


def departs(ours: Batch, theirs: Batch, u: Batch, groups: int | None, strict: bool) -> bool:
    """Tell whether a tape's values at u are not those of the function itself, on this rank.

    Before a run, a false alarm costs time alone, so the test is then `strict`.
    """
    if (ours == theirs).all():
        return False
    sizes = np.abs(peaks(u, groups))
    if not strict:
        return differ(ours, theirs, sizes)
    finite = np.isfinite(theirs)
    rates = np.where(finite, np.abs(theirs), 0.0) / sizes[:, None]
    bound = _SAME * (rates + _CANCELLED * rates.max(axis=0)) * sizes[:, None]
    return not np.where(finite, np.abs(ours - theirs) <= bound, ~np.isfinite(ours)).all()
