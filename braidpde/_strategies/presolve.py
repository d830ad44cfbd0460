"""A loose sequential solve, which shows what lies ahead of the front."""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._policy.grids import steps_wanted
from .._stepping.batch import forced_step, stiffness_of
from .._stepping.protocol import Stepper
from .march import March, first_step
from .run import Run

# Its accuracy, relative to the solution, is enough for cycles to converge from. Explicit steps are
# cheap, and their problems damp no errors, so they get more.
_LOOSE_IMPLICIT, _LOOSE_EXPLICIT = 1e-3, 1e-4
_LEAST_RATIO = 4  # of its steps to the fine ones
_FIRST_LEG = 32
_MOST_FINE_STEPS = 2_000_000  # in a window, as every rank holds the window's grid


class Preview(NamedTuple):
    """The presolve's grid, and what it says of the fine one."""

    t: Array
    wanted: Array  # fine steps in each of its steps
    slack: Array  # its tolerance in each, over the true one
    stiff: bool  # whether an explicit method had to give way to its implicit twin
    memory: float  # the time in which a perturbation falls tenfold; infinite if unknown
    failed: bool


def presolve(run: Run, end: float, reach: int, probe: bool) -> tuple[Preview, Array]:
    """Take up to `reach` loose steps. The states after them stay on the first time rank.

    With `probe`, stop early on finding that the run is long and forgets its past.
    """
    preview, states = None, run.u[None][:0]
    if run.layout.rank == 0:
        preview, states = _presolve(run, end, reach, probe)
    return run.layout.gather(preview)[0], states


def _slack(run: Run, u: Array) -> Array:
    stepper = run.steppers.fine
    loose = _LOOSE_IMPLICIT if stepper.stability == np.inf else _LOOSE_EXPLICIT
    return np.maximum(loose * run.norm(u, u), _LEAST_RATIO**stepper.estimate_order)


def _presolve(run: Run, end: float, reach: int, probe: bool) -> tuple[Preview, Array]:
    steppers, q = run.steppers, run.steppers.fine.estimate_order
    march = March(
        run, np.array([run.t]), run.u[None], np.array([end]), first_step(run, end),
        stepper=steppers.coarse, slack=lambda t, u, end: _slack(run, u), keep=np.less,
        longest=np.inf,
    )  # fmt: skip
    t, u, errors, memory = march.t.copy(), march.u.copy(), np.zeros(0), np.inf
    while True:
        track = march.advance(min(max(len(errors), _FIRST_LEG), reach - len(errors)))[0]
        t, errors = np.append(t, track.t[1:]), np.append(errors, track.errors)
        u = np.vstack([u[:-1], track.known.u, track.end])
        wanted = steps_wanted(t, errors, q, run.options.max_step)
        if not len(march.going) or len(errors) >= reach or wanted.sum() > _MOST_FINE_STEPS:
            break
        if march.stepper.stability < np.inf and steppers.twin:
            stiffness = march.stepper.stiffness(march.t, march.u)[0]
            if np.diff(t[-8:]).max(initial=0) * stiffness > 0.9 * march.stepper.stability:
                march.stepper = steppers.stable
        if probe and _is_long(t, end) and (memory := _memory(run, march.stepper, t, u)) < np.inf:
            if end - run.t > 24 * memory:
                break
            memory, probe = np.inf, False
    stiff = march.stepper is not steppers.coarse
    if stiff:
        stiffness = np.nan_to_num(stiffness_of(steppers.fine, run.norm, t[1:], u[1:]), posinf=0.0)
        wanted = np.maximum(wanted, np.diff(t) * stiffness / steppers.fine.stability)
    return Preview(t, wanted, _slack(run, u[1:]), stiff, memory, bool(track.failure)), u[1:]


def _is_long(t: Array, end: float) -> bool:
    """Tell whether the steps have stopped growing, with most of the run still to come."""
    quarter = len(t) // 4
    earlier, later = np.diff(t[[-1 - 2 * quarter, -1 - quarter, -1]]) if quarter > 8 else (0, 1)
    return bool(later < 1.5 * earlier and end - t[-1] > 4 * (earlier + later))


def _memory(run: Run, stepper: Stepper, t: Array, u: Array) -> float:
    """Restart from the front's state halfway along, and time how fast that error dies."""
    first, v = len(t) // 2, u[:1]
    gaps: list[float] = []
    for i in range(first, len(t) - 1):
        with run.guessing(1e-3 * min(gaps, default=0.0)):
            v = forced_step(stepper, t[i : i + 1], t[i + 1 : i + 2], v).u
        gaps.append(run.norm(v - u[i + 1], u[i + 1 : i + 2])[0])
        if not gaps[-1] < np.inf:
            break
        if gaps[-1] < 1e-4 * gaps[0]:
            # The first decade may be quick modes only, so it is left out.
            slow = int(np.argmax(np.array(gaps) < 0.1 * gaps[0])) - 1
            return float(
                (t[i + 1] - t[first + 1 + slow]) / np.log10(gaps[slow] / (gaps[-1] + 1e-3))
            )
    return np.inf
