"""Find where event functions cross zero.

The sign of an event at a grid point is that for the state from which the next step starts. So no
crossing is lost or doubled where two ranks, or two windows, meet.
"""

from collections.abc import Callable

import numpy as np

from .._base.types import Array, States, Times
from .._methods.known import Known
from .._methods.protocol import Stepper
from .._policy.crossings import differ
from .._space.norm import Norm
from .._systems.findings import Findings
from .._systems.state import DiscreteProblem
from .front import Stretch
from .gauge import Gauge
from .scan import Crossing, Path, Scan
from .screen import Screen

_ERRATIC = (
    "The event with index {} changes too fast to be followed within steps, so pairs of its "
    "crossings may be missing: give --max-step, or smooth the function if it is noisy."
)


class Events:
    """The events of a problem, and their `crossings` so far, in order and alike on all ranks."""

    def __init__(
        self, state: DiscreteProblem, norm: Norm, side: Callable[[], Stepper], findings: Findings
    ) -> None:
        assert state.events is not None
        self._state = state
        self._events = state.events
        self._norm = norm
        self._side = side
        self._findings = findings
        self._gauge = Gauge(state, norm)
        # What screens have found of this rank's steps. It only saves work, so no checkpoint has it.
        self._cleared: dict[float, float] = {}
        self.crossings: list[Crossing] = []
        self._erratic: set[int] = set()  # the events that are too wild to follow within steps
        self.any_terminal = any(event.terminal for event in self._events)

    def signs(self, t: Times, u: States) -> Array:
        """Return a row of signs for each state. Where a function raises they are NaN."""
        return np.sign(self._gauge.values(t, u))

    def screen(self, t: Times, u: States) -> Screen:
        """Return a screen for the steps from these states."""
        return Screen(self._gauge, self._side, self._norm, self._cleared, t, u)

    def points_until_the_end(self, t: Times, u: States) -> int:
        """Count the points of a trial solution up to the first beyond a terminal event."""
        return self.points_by_signs(self.signs(t, u)) if self.any_terminal else len(t)

    def points_by_signs(self, signs: Array) -> int:
        """As `points_until_the_end`, given the signs at the points."""
        rises = np.diff(signs, axis=0)
        ends = [len(signs)]
        for i, (event, count) in enumerate(zip(self._events, self._counts(), strict=True)):
            left = event.terminal - count
            steps = np.flatnonzero((rises[:, i] != 0) & (event.direction * rises[:, i] >= 0))
            ends += [int(steps[left - 1]) + 2] if 0 < left <= len(steps) else []
        return min(ends)

    def search(self, stretch: Stretch, following: Known, at_start: bool) -> list[Crossing]:
        """Return the crossings in this rank's steps.

        `following` has the time at which its steps end, and the state from which the next starts.
        """
        known = stretch.known.merged(following)
        known = known.where(np.diff(known.t, append=np.inf) > 0)  # the latest, at each time
        values = self._gauge.values(*known)
        undefined = np.diff(np.isnan(values).astype(int), axis=0, prepend=0).max(axis=1) > 0
        found = [Crossing(t, -1, u) for t, u in zip(*known.where(undefined), strict=True)]
        ends = stretch.t[stretch.t.searchsorted(known.t[:-1], side="right")]
        suspect = ends != [self._cleared.get(t, np.nan) for t in known.t[:-1].tolist()]
        self._cleared.clear()
        for k in np.flatnonzero(suspect | differ(values[:-1], values[1:]).any(axis=1)):
            pair = slice(k, k + 2)
            found += self._between(stretch, known.where(pair), values[pair], at_start and k == 0)
        for event in sorted(self._erratic):
            if (note := _ERRATIC.format(event)) not in self._state.notes:
                self._state.notes.append(note)
        return found

    def up_to_the_end(self, found: list[Crossing]) -> tuple[list[Crossing], Crossing | None]:
        """Return new crossings in order, up to the first that ends the run; and that one."""
        counts = self._counts()
        kept = []
        for crossing in sorted(found, key=lambda each: each[:2]):
            if crossing.event < 0:
                # The state is a true one, so a function that raises on it ends the run.
                self._state.event_values(np.array([crossing.t]), crossing.u[:, None].copy())
                continue
            kept.append(crossing)
            counts[crossing.event] += 1
            if counts[crossing.event] == self._events[crossing.event].terminal:
                return kept, crossing
        return kept, None

    def by_event(self) -> list[Known]:
        t = np.array([each.t for each in self.crossings])
        u = np.reshape([each.u for each in self.crossings], (len(t), len(self._state.initial)))
        order = np.argsort([each.event for each in self.crossings], kind="stable")
        return [Known(t[rows], u[rows]) for rows in np.split(order, self._counts().cumsum()[:-1])]

    def _counts(self) -> Array:
        """Return how often each event has crossed so far."""
        return np.bincount([each.event for each in self.crossings], minlength=len(self._events))

    def _between(
        self, stretch: Stretch, pair: Known, values: Array, at_start: bool
    ) -> list[Crossing]:
        """Search the step from the first of two known states, and go on while signs differ.

        They do if the states have been corrected since their steps were screened.
        """
        found: list[Crossing] = []
        here = pair.where(slice(1))
        before = values[0]
        first, last = stretch.t.searchsorted(pair.t)
        for k in range(first, last):
            a, b = stretch.t[k : k + 2].tolist()
            start = here
            paths = self._paths(start, stretch.dense.get(a))
            after = values[1]
            if k + 1 < last:
                here = Known(np.array([b]), paths[0](np.array([b])))
                after = self._gauge.values(*here)[0]
                if (np.isnan(after) & ~np.isnan(before)).any():
                    found.append(Crossing(b, -1, here.u[0]))
            for path in paths:
                scan = Scan(self._gauge, path, self._erratic)
                crossings = scan.crossings(a, b, np.array([before, after]), at_start and k == first)
                if path is paths[-1] or not scan.was_shallow(a, start.u[0]):
                    break
            found += crossings
            if not differ(after, values[1]).any():
                break
            before = after
        return found

    def _paths(self, start: Known, polynomial: Path | None) -> list[Path]:
        """Return a step's polynomial, if it has one that is to be trusted, and then side steps.

        These cost more, but their error shrinks with their length. So they do not dip below a
        floor from which the solution slowly lifts off, as a polynomial may.
        """
        known = start
        failures = self._findings.failures

        def by_side_steps(times: Times) -> States:
            nonlocal known
            states = known.at(times, self._side())
            # Once side steps fail, as at a jump, they start from the last samples, so that not each
            # has to work its way through it. Until then they share one start, which is smoother.
            if len(times) > 1 and self._findings.failures > failures:
                latest = known.where(known.t <= times[0]).where(slice(-1, None))
                known = start.merged(latest, Known(times, states).where(self._norm.finite(states)))
            return states

        if polynomial is not None and self._norm.finite(polynomial(start.t))[0]:
            return [polynomial, by_side_steps]
        return [by_side_steps]
