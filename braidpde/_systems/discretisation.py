"""A problem on one grid, as a value."""

from dataclasses import dataclass, replace
from typing import Any

from .._space.norm import Norm
from .state import DiscreteProblem
from .system import System


@dataclass(frozen=True)
class Discretisation:
    """The unknowns and equations on one grid, and the norm in which their errors are measured.

    Every stepper has one, and so has every level of a hierarchy in time. None changes once it is
    made: what the start teaches gives a new one, and what the run teaches goes into `Findings`.
    """

    state: DiscreteProblem
    norm: Norm

    @property
    def system(self) -> System:
        """The equations, which every problem has but one with a stepper of the user's."""
        assert isinstance(self.state, System)
        return self.state

    def with_facts(self, **facts: Any) -> "Discretisation":
        """Return one whose state has other values for some attributes."""
        return replace(self, state=self.state.with_facts(**facts))

    def implicit_part(self) -> "Discretisation":
        return replace(self, state=self.system.implicit_part())
