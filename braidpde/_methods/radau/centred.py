"""Newton's matrix of a system with floating fields."""

from ..._base.types import Array
from ..._systems.floating import Floating
from ..._systems.system import Linearisation
from .collocation import Shifts


class Centred:
    """Shifts whose corrections leave the mean of each floating field as it is."""

    def __init__(self, shifts: Shifts, floating: Floating) -> None:
        self._shifts = shifts
        self._floating = floating
        self.exact = shifts.exact

    @property
    def cost(self) -> float:
        return self._shifts.cost

    def factor(self, linearisation: Linearisation, h: Array) -> None:
        self._shifts.factor(linearisation, h)

    def solve(self, residual: Array, out: Array) -> None:
        self._shifts.solve(self._floating.balanced(residual), out)
        self._floating.centre(out)

    def refit(self) -> bool:
        return self._shifts.refit()

    def escalate(self) -> bool:
        return self._shifts.escalate()

    def destroy(self) -> None:
        self._shifts.destroy()
