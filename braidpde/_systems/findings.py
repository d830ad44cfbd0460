"""What a run learns about its equations. The steppers of one rank share it."""

from dataclasses import dataclass, field

from .._base.types import Array
from .jacobians import Jacobians
from .system import System

_NEAR_STEPS = 1e4  # the last step that was tried may be that much shorter than one that was barred


@dataclass
class Findings:
    """None of it can make an answer wrong by being lost, so no checkpoint has it."""

    failures: int = 0  # of Newton's method
    kinks: int = 0  # stages at which a probe has found one
    smooth_rows: Array | float = 0.0  # the largest sum of each row of J that had none
    obstacle: tuple[float, str] | None = None  # the end of the last step that was barred, and why
    _jacobians: dict[System, Jacobians] = field(default_factory=dict)

    def jacobians(self, system: System) -> Jacobians:
        """Return the source of a system's Jacobians, as far as it is still trusted."""
        if system not in self._jacobians:
            self._jacobians[system] = Jacobians(system, lambda: self.kinks > 0)
        return self._jacobians[system]

    def obstacle_after(self, t: float, h: float) -> str | None:
        """Say what bars the steps from t, which have shrunk to h, if that is known."""
        if self.obstacle is None or not t <= self.obstacle[0] <= t + _NEAR_STEPS * h:
            return None
        return self.obstacle[1]
