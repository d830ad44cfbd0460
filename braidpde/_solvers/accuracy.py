"""How much of the tolerance iterations may use up."""

from typing import NamedTuple

ALGEBRAIC = 0.03  # tolerances: small enough to leave the error proportional to the tolerance


class Allowance(NamedTuple):
    """The error that cycles and Newton's method may leave, in units of the tolerance."""

    algebraic: float = ALGEBRAIC  # in a whole run
    growth: float = 1.0  # errors that no estimate follows to the end are smaller by this factor
