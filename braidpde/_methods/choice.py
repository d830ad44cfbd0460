"""The names of the methods, and the pure rules by which `auto` and `radau` choose."""

from typing import NamedTuple

AUTO = "auto"
RADAU = "radau"
IMEX = "ark4"
RADAU_STAGES = {"radau5": 3, "radau7": 4, "radau9": 5}
EXPLICIT = "bs3", "dopri5", "dop853"
STARTS_EXPLICITLY = "esdirk3", "esdirk4", "esdirk5", IMEX
METHODS = (
    AUTO,
    RADAU,
    *RADAU_STAGES,
    "beuler",
    "sdirk2",
    "esdirk3",
    "esdirk4",
    "esdirk5",
    IMEX,
    *EXPLICIT,
)

# Of a flow, over the rate at which it crosses cells: 2 upwind, and more in a cut cell.
_FLOW_STIFFNESS = 5.0
# An explicit method takes |lambda| T / 3 steps for stability alone. Below some hundred steps
# that is no more expensive than an implicit method's Jacobians and iterations.
_STIFF_SPAN = 300.0
# If the solution moves nearly as fast as its fastest mode, accuracy bounds the step anyway.
_STIFF_RATIO = 100.0
_DIFFUSIVE_RATIO = 10.0  # diffusion slows down as it smooths, while its fastest mode stays
FAST_WAVE = 5.0  # times the pace of the solution: a slower one is resolved by accurate steps
# Digits from which order 8 beats order 5, as in Hairer, Norsett and Wanner, section II.10.
_HIGH_ORDER_DIGITS = 5.0
# Radau's stages, by the digits from which they pay. Even numbers make whole conjugate pairs, and
# four and eight also share out evenly among stage ranks, which is all that a small system has.
_STAGES_FROM_DIGITS = {4: 0.0, 6: 5.7, 8: 8.7}
# A tape takes eight in nearly the time of six. With fewer digits, their prediction is mostly noise.
_STAGES_OF_TRACED = {4: 0.0, 6: 5.7, 8: 6.9}
_STAGES_OF_SMALL, _SMALL = {4: 0.0, 8: 7.7}, 400  # unknowns


class Traits(NamedTuple):
    """What is known of a problem at its start."""

    digits: float  # log10 of the solution's size over the tolerance
    needs_implicit: bool  # it has a mass, or PETSc options address a solver
    has_jacobian: bool  # an implicit method can be afforded
    needs_snes: bool  # PETSc options address the nonlinear solver, which Radau has not


class Rates(NamedTuple):
    """How fast things happen at the start, in units of the whole span."""

    stiffness: float  # the largest |lambda| of the Jacobian
    pace: float  # |u'| / |u|
    oscillates: bool = False  # whether that lambda is near the imaginary axis
    diffusive: bool = False  # whether it is that of a grid on which nothing is advected


def is_radau(method: str) -> bool:
    return method == RADAU or method in RADAU_STAGES


def radau_stages(
    method: str, digits: float, unknowns: int, factored: bool, traced: bool = False
) -> int:
    """Return the stages of a Radau method. Real shifts are known to converge well only for four."""
    if method in RADAU_STAGES:
        return RADAU_STAGES[method]
    table = _STAGES_OF_TRACED if traced else _STAGES_FROM_DIGITS
    table = _STAGES_OF_SMALL if unknowns < _SMALL else table
    return max(stages for stages, least in table.items() if least <= digits * factored)


def implicit_method(traits: Traits) -> str:
    """Return the method for a stiff problem."""
    return "esdirk4" if traits.needs_snes else RADAU


def explicit_method(traits: Traits, fast_waves: bool = False) -> str:
    """Return the method for a problem that is not stiff.

    On waves, dop853 is stable for steps six times as long as dopri5's, at twice the calls.
    """
    return "dop853" if traits.digits >= _HIGH_ORDER_DIGITS or fast_waves else "dopri5"


def is_of_the_flow(rate: float, flow_rate: float) -> bool:
    """Tell whether a flow with a limiter explains the fastest rate, which is then no stiffness."""
    return rate < _FLOW_STIFFNESS * flow_rate


def has_fast_waves(rates: Rates) -> bool:
    """Tell whether undamped modes are much faster than the solution, and so bound the steps."""
    return rates.oscillates and rates.stiffness > FAST_WAVE * max(rates.pace, 1.0)


def forced_method(traits: Traits) -> str | None:
    """Return the method if stiffness has no say in the choice."""
    if traits.needs_implicit or traits.needs_snes:
        return implicit_method(traits)
    return None if traits.has_jacobian else explicit_method(traits)


def is_stiff(rates: Rates) -> bool:
    """Tell whether stability, and not accuracy, would bound an explicit method's steps."""
    ratio = _DIFFUSIVE_RATIO if rates.diffusive and not rates.oscillates else _STIFF_RATIO
    return not rates.stiffness <= max(_STIFF_SPAN, ratio * min(rates.pace, _STIFF_SPAN))
