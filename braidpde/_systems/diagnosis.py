"""Look at the equations near a state from which steps make no headway."""

import numpy as np

from .._base.types import Array
from .state import DiscreteProblem
from .system import System

_AHEAD = 0.0, 1.0, 8.0, 64.0  # steps: the last that was tried may be shorter than those that failed
_BISECTIONS = 60  # down to round-off, as the stiffest valve must still show that it is continuous
_JUMP = 0.3  # of the change of u' across a step, left after those bisections


def explain_failure(state: DiscreteProblem, t: float, u: Array, h: float) -> str | None:
    """Say why no step from a true state succeeds, if the equations show it. Collective.

    If an exception of the user's is to blame, it is raised.
    """
    state.raise_if_to_blame(t)
    where = _first_nan(state, t, u, h) if isinstance(state, System) else None
    state.raise_if_to_blame(t)
    return where and f"the equation gives NaN or infinity for {where}"


def _first_nan(system: System, t: float, u: Array, h: float) -> str | None:
    """Name the first unknown whose equation is not finite, at u or just ahead of it."""
    slope = np.zeros_like(u)
    for steps in _AHEAD:
        time = np.array([min(t + steps * h, system.span[1])])
        f = system.evaluate_here(time, (u + steps * h * slope)[:, None], None)[:, 0]
        if where := system.locate(~np.isfinite(f)):
            return where
        if not (steps or system.has_mass):
            slope = f.copy()
    return None


def is_sliding(system: DiscreteProblem, t: float, u: Array, h: float, tolerances: Array) -> bool:
    """Bisect for a jump of u' along the next steps, and see if the flow beyond it leads back."""
    if not isinstance(system, System) or system.algebraic:
        return False

    def slope(v: Array) -> Array:
        return system.slope(np.array([t]), v[:, None].copy())[:, 0].copy()

    near = u
    here = slope(u)
    far = u + _AHEAD[2] * h * here
    there = slope(far)
    # An unknown at rest has a slope of pure round-off, whose jumps mean nothing.
    harmless = tolerances / (system.span[1] - system.span[0]) + np.finfo(float).tiny
    scale = np.maximum(np.abs(here), np.abs(there)) + harmless

    def distance(a: Array, b: Array) -> float:
        mine = float(np.nan_to_num(np.abs(a - b) / scale).max(initial=0.0))
        return system.comm.allreduce(mine, max)

    for _ in range(_BISECTIONS):
        if distance(here, there) < _JUMP:
            return False
        between = slope(middle := (near + far) / 2)
        if distance(here, between) < distance(between, there):
            near, here = middle, between
        else:
            far, there = middle, between
    # A ray from a state on the jump itself tells nothing, so start from a little beyond it.
    beyond = far + 1e-3 * h * here
    there = slope(beyond)
    return distance(slope(beyond + h * there), there) > distance(here, there) / 2 > _JUMP / 2
