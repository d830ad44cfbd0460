"""When the assumptions about a user's functions are audited, and at which times."""

import numpy as np

from .._base.types import Indices, Times
from . import tuning


def audits_due(calls_since: int, calls: int, cost: int) -> int:
    """Return how many audits of this cost the calls since the last one have paid for."""
    interval = max(cost / tuning.AUDIT_SHARE, tuning.AUDIT_SPACING * calls)
    return min(int(calls_since / interval), tuning.MOST_AUDITS)


def turns(t: Times, breakpoints: Times) -> Times:
    """Return a few points of a grid that follow a sign that the equations have changed.

    The signs are a breakpoint, and steps that shrink sharply and then recover. Without any, the
    result is the grid's end.
    """
    inside = breakpoints[(breakpoints >= t[0]) & (breakpoints < t[-1])][: tuning.MOST_TURNS]
    found = [(point + t[t.searchsorted(point, side="right")]) / 2 for point in inside]
    h = np.diff(t)
    i = 0
    while len(found) < tuning.MOST_TURNS:
        shrunk = h[i:] < tuning.DIP * np.maximum.accumulate(h[i:])
        if not shrunk.any():
            break
        i += int(shrunk.argmax())
        recovered = h[i:] > np.minimum.accumulate(h[i:]) / tuning.DIP
        if not recovered.any():
            break
        i += int(recovered.argmax())
        found.append(t[i + 1])
    return np.array(found or t[-1:])


def steps_to_compare(t: Times, breakpoints: Times, ranks: int) -> Indices:
    """Return the steps of a grid in which ranks compare their equations, a call for each.

    Two are on both sides of a turn, as a scan may vary the time of a switch.
    """
    count = max(int(tuning.COMPARED_SHARE * len(t) / ranks), 1)
    times = np.linspace(t[-1], t[0], min(count, tuning.MOST_COMPARED) + 1, endpoint=False)
    turn = turns(t, breakpoints)[0]
    if turn < t[-1]:
        times = np.append(times, [turn, t[0] + tuning.BEFORE_TURN * (turn - t[0])])
    return np.unique(np.minimum(t.searchsorted(times, side="right") - 1, len(t) - 2))
