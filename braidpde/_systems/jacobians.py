"""Where a system's Jacobians come from: a constant, a trace, the user's function or differences."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._base.types import Array, Batch, Entries, Times
from .resolution import resolved_differences
from .system import Linearisation, System

# At a loose tolerance Newton's corrections are large, and with them what the rounding in J does to
# a conserved sum. Longer differences have less of it.
_SHARE_OF_TOLERANCE = 0.1
_SHARE_OF_VALUE = 1e-5
# Of the tolerance: the least move for a border. An unknown at 0 has no scale of its own, and a
# constraint that did not feel its move would look singular.
_LEAST_IN_BORDER = 1e-3


class Jacobians:
    """Starts with the cheapest source that a system offers, and moves on when that proves wrong."""

    def __init__(self, system: System, has_kinks: Callable[[], bool] = lambda: False) -> None:
        self._system = system
        self._has_kinks = has_kinks
        self._constant = system.constant
        self.linear = system.linear
        self.from_trace = system.has_exact_jacobian
        self.from_user = system.has_users_jacobian and not self.from_trace
        # Whether they are whole, and no mere preconditioner:
        self.complete = system.complete or (system.has_border and not system.is_level_felt)
        self._found_outside = False  # whether a term has been found outside the pattern

    @property
    def by_differences(self) -> bool:
        return not (self.from_trace or self.from_user or self.linear)

    @property
    def may_be_wrong(self) -> bool:
        """Whether `distrust` has a measure left to take."""
        return self.complete and (self.from_user or self._system.may_exceed_pattern)

    def at(
        self, t: Times, u: Batch, rate: Batch | None, tolerances: Array, inconsistent: bool = False
    ) -> Linearisation:
        """Differentiate the equations. `rate` is u', and is None unless there is a mass.

        A state that may be `inconsistent`, or far from its constraints, takes more care.
        """
        system = self._system
        if (found := self._constant) is None:
            jacobian = system.exact_jacobian(t, u) if self.from_trace else None
            if self.from_user:
                jacobian = system.users_jacobian(t, u, rate)
            # At the foot of a square root, a difference is steep where the derivative is infinite.
            elif jacobian is None or system.anywhere(not np.isfinite(jacobian.sum())):
                jacobian = self._differences(t, u, rate, tolerances, inconsistent)
            mass = system.mass(t, u, rate, self.from_user) if system.has_mass else None
            found = Linearisation(jacobian, mass)
            if system.has_border:
                moves = np.maximum(system.increments(u, tolerances), _LEAST_IN_BORDER * tolerances)
                found = found._replace(border=system.border(t, u, rate, moves))
        if system.floating is None:
            return found
        return found._replace(jacobian=system.floating.pinned(found.jacobian))

    def drop_linearity(self) -> None:
        self._constant = None
        self.linear = False

    def distrust(self) -> str:
        """Take the next measure against a Jacobian that is far off. Return a note for the user."""
        self.drop_linearity()
        if self.from_user:
            self.from_user = False
            return (
                "The Jacobian that was given is far from the derivative of the right-hand side, so "
                "differences took its place."
            )
        self.complete = False
        self._found_outside = True
        return "A stiff term lies outside the pattern of the Jacobian, which slows Newton's method."

    def _differences(
        self, t: Times, u: Batch, rate: Batch | None, tolerances: Array, inconsistent: bool
    ) -> Entries:
        system = self._system
        delta = system.increments(u, tolerances)
        if not self._has_kinks():  # which longer differences would straddle
            least = np.minimum(_SHARE_OF_TOLERANCE * tolerances, _SHARE_OF_VALUE * np.abs(u))
            delta = np.maximum(delta, least)
        if self._found_outside or system.exceeds_pattern:
            delta = delta * system.colouring.alternation
        differences = partial(system.jacobian_by, t, u, rate)
        if system.algebraic_part is None:
            return differences(delta)
        values = system.evaluate(t, u) if inconsistent else None
        return resolved_differences(system, system.algebraic_part, differences, u, delta, values)
