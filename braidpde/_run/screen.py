"""Tell, as steps are taken, in which of them an event may cross zero.

Only those steps keep their first state, and are searched when they are settled.
"""

from collections.abc import Callable

import numpy as np

from .._base.types import Array, Indices, Mask, States, Times
from .._methods.batch import step_all
from .._methods.protocol import Step, Stepper
from .._policy import tuning
from .._policy.crossings import FEW, MANY, differ, is_clear
from .._space.norm import Norm
from .gauge import Gauge


class Screen:
    """Follows a batch of trajectories from the states u at the times t.

    It samples the events within each step: on the step's polynomial, or else on the cubic through
    the last four states, which costs no call of the right-hand side. Where there are no such
    states, it takes side steps. By the start of each step, `cleared` gets its end, or NaN if the
    step is suspect.
    """

    def __init__(
        self, gauge: Gauge, side: Callable[[], Stepper], norm: Norm, cleared: dict[float, float],
        t: Times, u: States,
    ) -> None:  # fmt: skip
        self._values = gauge.values
        self._side = side
        self._norm = norm
        self._cleared = cleared
        self._last = gauge.values(t, u)
        self._t = np.full((len(t), 3), np.nan)  # of each member's last states; NaN if it has none
        self._t[:, -1] = t
        self._u = np.repeat(u[:, None], 3, axis=1)

    def forget(self, members: Indices) -> None:
        """Take note of a jump in the equation, across which no polynomial holds."""
        self._t[members, :-1] = np.nan

    def suspects(self, members: Indices, rows: Indices, t1: Times, step: Step, degree: int) -> Mask:
        """Move some members to the times t1 by these rows of a step, and tell which may cross."""
        if len(step.u) == 1 and step.dense:
            verdict = self._suspects_alone(int(members[0]), t1.item(), step, degree)
            if verdict is not None:
                return np.array((verdict,))
        t = np.concatenate([self._t[members], t1[:, None]], axis=1)
        u = np.concatenate([self._u[members], step.u[rows, None]], axis=1)
        before = self._last[members]
        after = self._last[members] = self._values(t1, u[:, -1])
        suspect = differ(before, after).any(axis=1)
        if len(quiet := np.flatnonzero(~suspect)):
            times, states = self._inside(t, u, quiet, rows, step, degree)
            inner = self._values(times.ravel(), states.reshape(times.size, u.shape[2]))
            inner = inner.reshape(*times.shape, -1).swapaxes(0, 1)
            samples = np.concatenate([before[None, quiet], inner, after[None, quiet]])
            clear = is_clear(samples.reshape(len(samples), -1))
            suspect[quiet] = ~clear.reshape(len(quiet), -1).all(axis=1)
        self._t[members] = t[:, 1:]
        self._u[members] = u[:, 1:]
        self._cleared.update(zip(t[:, 2].tolist(), np.where(suspect, np.nan, t1), strict=True))
        return suspect

    def _suspects_alone(self, member: int, t1: float, step: Step, degree: int) -> bool | None:
        """As `suspects`, without the indexing, which would cost more than a small system's step.

        Returns None, and moves nothing, if the step's polynomial is not to be trusted.
        """
        assert step.dense is not None
        t, u = self._t[member], self._u[member]
        t0 = t.item(2)
        before = self._last[member]
        after = self._values(np.array((t1,)), step.u)[0]
        if not (suspect := bool(differ(before, after).any())):
            times = t0 + (t1 - t0) * (MANY if degree > tuning.EVENT_LOW_DEGREE else FEW)[1:-1]
            states = step.dense(0, times)
            if not self._norm.finite(states[:1])[0]:
                return None
            samples = np.concatenate([before[None], self._values(times, states), after[None]])
            suspect = not is_clear(samples).all()
        self._last[member] = after
        t[:] = t[1], t0, t1
        u[:2] = u[1:]
        u[2] = step.u[0]
        self._cleared[t0] = np.nan if suspect else t1
        return suspect

    def _inside(
        self, t: Array, u: Array, quiet: Indices, rows: Indices, step: Step, degree: int
    ) -> tuple[Array, Array]:
        """Return times within the `quiet` steps, and states there. Side steps enter t and u."""
        long = degree > tuning.EVENT_LOW_DEGREE
        nodes = (MANY if long and step.dense else FEW)[1:-1]
        t0 = t[quiet, 2]
        h = t[quiet, 3] - t0
        times = t0[:, None] + h[:, None] * nodes
        # Polynomials come one member at a time, which would undo the gain of a batch.
        if step.dense and long:
            states = np.array([step.dense(*each) for each in zip(rows[quiet], times, strict=True)])
            left = np.flatnonzero(~self._norm.finite(states[:, 0]))  # which are not to be trusted
            if not len(left):
                return times, states
        else:
            states = np.empty((*times.shape, u.shape[2]))
            left = np.arange(len(quiet))
        follows = h[left] <= tuning.EVENT_GROWTH * (t0[left] - t[quiet[left]].min(axis=1))
        follows &= not long or step.dense is not None
        if len(old := left[follows]):
            states[old] = _weights(t[quiet[old]], times[old]) @ u[quiet[old]]
        if len(new := left[~follows]):
            origins = quiet[new].repeat(len(nodes))
            ends = times[new].ravel()
            reached = step_all(self._side(), t[origins, 2], ends, u[origins, 2])
            states[new] = reached.reshape(len(new), len(nodes), u.shape[2])
            middle = len(nodes) // 2
            t[quiet[new], 1] = times[new, middle]
            u[quiet[new], 1] = states[new, middle]
        return times, states


def _weights(t: Array, times: Array) -> Array:
    """Return Lagrange's weights at each row of `times`, for the nodes in the same row of t."""
    own = np.eye(t.shape[1], dtype=bool)
    gaps = t[:, :, None] - t[:, None, :] + own
    factors = (times[:, :, None, None] - t[:, None, None, :]) / gaps[:, None]
    return np.where(own, 1.0, factors).prod(axis=3)
