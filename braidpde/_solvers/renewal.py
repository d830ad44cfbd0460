"""When a Jacobian has become too old: once the iterations that it has cost would pay for a new one.

That is the rule by which one buys skis after renting them, and it wastes at most half of the work.
"""

from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .._kernels.compiler import shared

EXPENSIVE = 2.0  # iterations: what costs more is worth keeping from one step to the next
_OLDEST = 50  # steps that a Jacobian may serve, as in CVODE
# Differences are exact enough for the steps for which they were made, and no more: an unknown
# that was still near 0 moved too little. Their noise does not slow the iteration for long, but it
# breaks conserved sums, which no later step mends.
_OUTGROWN = 100.0  # times the step size
_RATE_LIFE = 12  # steps for which a measured rate of convergence is extrapolated
_RATE_REACH = 8  # times the age of the Jacobian at which it was measured, likewise
_CAUTION = 2.0  # on such a rate
_FEWEST_ITERATIONS = 2  # that show a rate of convergence


def usual_iterations(price: float, solves: int) -> float:
    """Return those of a step with so many solves, beyond which a cheap Jacobian is renewed."""
    return _FEWEST_ITERATIONS * solves if price < EXPENSIVE else np.inf


# What the compiled loop has in place of an `Account`:
ACCOUNT = np.dtype(
    [(name, float) for name in ("price", "enough", "made_for", "age", "spent", "fewest", "lost")]
)


@dataclass
class Account:
    """That of one Jacobian, in iterations of Newton's method."""

    price: float  # of a new one
    enough: float  # a step's iterations with a new one, beyond which the next needs one too
    made_for: float  # the step size, if it is made of differences, and else infinity
    age: int = 0  # steps
    spent: int = 0  # in this step
    fewest: float = np.inf  # in any step
    lost: float = 0.0  # beyond those, in all steps

    @shared
    def close_step(self) -> float:
        """Return what the step has lost."""
        if self.age == 0:
            self.lost = max(self.spent - self.enough, 0)
        self.fewest = min(self.fewest, self.spent)
        loss = self.spent - self.fewest
        self.lost += loss
        self.spent = 0
        self.age += 1
        return loss

    @shared
    def is_worn(self, h: float) -> bool:
        return self.lost >= self.price or self.age > _OLDEST or h > _OUTGROWN * self.made_for

    @shared
    def reopen(self) -> None:
        """Start again, for a new Jacobian of the same price."""
        self.age = self.spent = 0
        self.fewest = np.inf
        self.lost = 0.0


@dataclass
class Forecast:
    """Each member's rate of convergence with one Jacobian, as far as it can be foretold."""

    rate: Array | None = None
    _measured: int = 0  # the Jacobian's age when that was last seen

    def measure(self, rates: Array, age: int) -> None:
        """Take in the rates of a solve, which can spare the next ones their second iteration."""
        self.rate = _CAUTION * rates
        self._measured = age

    def advance(self, age: int, continued: bool) -> None:
        """Go on to the next step, which is `continued` if it starts near the last."""
        life = min(self._measured + _RATE_LIFE, _RATE_REACH * self._measured)
        if self.rate is None or not continued or age > life:
            self.rate = None
        else:  # a Jacobian ages in proportion to time
            self.rate = self.rate * (age / (age - 1))
