"""The names of the methods, and the pure rules by which `auto` and `radau` choose."""

from typing import NamedTuple

AUTO, RADAU = "auto", "radau"
RADAU_STAGES = {"radau5": 3, "radau7": 4, "radau9": 5}
_ORDERS = {
    **{"beuler": 1, "sdirk2": 2, "esdirk3": 3, "esdirk4": 4, "esdirk5": 5},
    **{"bs3": 3, "dopri5": 5, "dop853": 8, "ark4": 4},
    **{name: 2 * stages - 1 for name, stages in RADAU_STAGES.items()},
    RADAU: 7,
}
METHODS = (AUTO, *_ORDERS)

# An explicit method takes |lambda| T / 3 steps for stability alone. Below some hundred steps
# that is no dearer than an implicit method's Jacobians and iterations.
_STIFF_SPAN = 300.0
# If the solution moves nearly as fast as its fastest mode, accuracy bounds the step anyway.
_STIFF_RATIO = 100.0
# Digits from which order 8 beats order 5, as in Hairer, Norsett and Wanner, section II.10.
_HIGH_ORDER_DIGITS = 5.0


class Traits(NamedTuple):
    """What is known of a problem at its start."""

    digits: float  # log10 of the solution's size over the tolerance
    algebraic: bool  # its mass matrix is singular
    has_jacobian: bool  # an implicit method can be afforded
    needs_snes: bool  # its Jacobian is incomplete, or PETSc options ask for a nonlinear solver
    tuned: bool  # PETSc options address a solver, which only implicit methods have


class Rates(NamedTuple):
    """How fast things happen at the start, in units of the whole span."""

    stiffness: float  # the largest |lambda| of the Jacobian
    pace: float  # |u'| / |u|


def order_of(method: str) -> int:
    """Return the order of a method. That of `radau` is its usual one."""
    return _ORDERS[method]


def is_radau(method: str) -> bool:
    return method == RADAU or method in RADAU_STAGES


def implicit_method(traits: Traits) -> str:
    """Return the method for a stiff problem."""
    if not traits.needs_snes:
        return RADAU
    return "esdirk5" if traits.digits >= _HIGH_ORDER_DIGITS and not traits.algebraic else "esdirk4"


def explicit_method(traits: Traits) -> str:
    """Return the method for a problem that is not stiff."""
    return "dop853" if traits.digits >= _HIGH_ORDER_DIGITS else "dopri5"


def forced_method(traits: Traits) -> str | None:
    """Return the method if stiffness has no say in the choice."""
    if traits.algebraic or traits.tuned:
        return implicit_method(traits)
    return None if traits.has_jacobian else explicit_method(traits)


def is_stiff(rates: Rates) -> bool:
    """Tell whether stability, and not accuracy, would bound an explicit method's steps."""
    return not rates.stiffness <= max(_STIFF_SPAN, _STIFF_RATIO * rates.pace)
