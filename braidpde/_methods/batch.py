"""Steps that must be taken whatever their error, for any number of members."""

import numpy as np

from .._base.types import Array, States, Times
from .._parallel.partition import batches
from .protocol import Step, Stepper

_HALVINGS = 12  # a step that fails at 1/4096 of its length is not merely too long
# An accepted step has got past every time within it, so a side step that fails has only met a hard
# spot. Halving closes in on that, at two steps a time.
_SIDE_HALVINGS = 36
_MOST_RAISED = 500.0  # tolerances: many halvings must not make a solved step look like a blow-up
_SAME_TIME = 16  # ulps: an output time this near a grid point is that point


def forced_step(
    stepper: Stepper, t0: Times, t1: Times, u: States, hint: Array | None = None,
    floor: float = 0.0, halvings: int = _HALVINGS,
) -> Step:  # fmt: skip
    """Step, in halves where the stepper fails. A member that still fails becomes NaN.

    A halved step reports an error above the tolerance, so that adaptive grids refine it.
    """
    step = stepper.step(t0, t1, u, hint, floor)
    if step.error.max() < np.inf:
        return step
    members = np.flatnonzero(step.failed)
    v = u[members]
    error = np.ones(len(members))
    step.u[members] = np.nan
    if halvings:
        times = np.array([t0, (t0 + t1) / 2, t1])
        left = halvings - 1
        for half in (0, 1):
            if len(members):
                start, end = times[half : half + 2, members]
                part = forced_step(stepper, start, end, v, None, floor, left)
                if not part.error.max() <= 1:  # then hard spots may be everywhere
                    left = min(left, _HALVINGS)
                good = ~part.failed
                members = members[good]
                v = part.u[good]
                error = np.maximum(error, part.error)[good]
        raised = np.minimum(2**stepper.estimate_order * error, _MOST_RAISED)
        step.u[members] = v
        step.error[members] = np.maximum(error, raised)
    return Step(step.u, step.error, None)


def one_by_one(stepper: Stepper, t0: Times, t1: Times, u: States, floor: float) -> Step:
    """Find out who is to blame when PETSc reports a failure for a whole batch."""
    steps = [stepper.step(t0[[b]], t1[[b]], u[[b]], None, floor)[:3] for b in range(len(t0))]
    ends, errors, hints = map(np.concatenate, zip(*steps, strict=True))
    return Step(ends, errors, hints)


def step_all(
    stepper: Stepper, t0: Times, t1: Times, u: States, floor: float = 0.0, side: bool = False
) -> States:
    """Force one step for every finite row of u that has time to cover."""
    new = np.array(u)
    halvings = _SIDE_HALVINGS if side else _HALVINGS
    members = np.flatnonzero(
        stepper.norm.finite(u) & (t1 - t0 > _SAME_TIME * np.spacing(np.abs(t0)))
    )
    for part in batches(len(members), stepper.width):
        batch = members[part]
        new[batch] = forced_step(stepper, t0[batch], t1[batch], u[batch], None, floor, halvings).u
    return new


def stiffness_of(stepper: Stepper, t: Array, u: Array) -> Array:
    """Estimate the largest |lambda| at every row of u; infinite where u is not finite."""
    stiffness = np.full(len(t), np.inf)
    members = np.flatnonzero(stepper.norm.finite(u))
    for part in batches(len(members), stepper.width):
        stiffness[members[part]] = stepper.stiffness(t[members[part]], u[members[part]]).radius
    return stiffness
