"""Find where event functions cross zero.

The sign of an event at a grid point is that for the state from which the next step starts. So no
crossing is lost or doubled where two ranks, or two windows, meet.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._base.types import Array, States, Times
from .._methods.known import Known
from .._methods.protocol import Stepper
from .._policy.crossings import at_once, differ, snapped
from .._systems.discretisation import Discretisation
from .._systems.findings import Findings
from .front import Stretch
from .gauge import Gauge, Hold
from .resets import Reset, Resetter
from .scan import Crossing, Path, Scan
from .screen import Screen

_ERRATIC = (
    "The event with index {} changes too fast to be followed within steps, so pairs of its "
    "crossings may be missing: give --max-step, or smooth the function if it is noisy."
)


class Cut(NamedTuple):
    """Where a stretch stops being the solution, as events end the run or reset its state."""

    t: float
    u: Array
    ends: bool
    h: float  # the length of the step in which it lies
    crossed: int = 1  # how many of the stretch's last crossings are at it


class Events:
    """The events of a problem, and their `crossings` so far, in order and alike on all ranks."""

    def __init__(
        self, discretisation: Discretisation, side: Callable[[], Stepper], findings: Findings,
        may_end: bool = True,
    ) -> None:  # fmt: skip
        """Unless the run `may_end` early, no event is terminal."""
        state, norm = discretisation.state, discretisation.norm
        assert state.events is not None
        self._state = state
        self.each = [event if may_end else event._replace(terminal=0) for event in state.events]
        self._norm = norm
        self._side = side
        self._findings = findings
        self._gauge = Gauge(state, norm)
        # What screens have found of this rank's steps. It only saves work, so no checkpoint has it.
        self._cleared: dict[float, float] = {}
        self.crossings: list[Crossing] = []
        self.times: list[list[float]] = [[] for _ in self.each]  # of each event's crossings
        self.resetter = Resetter(discretisation, self._gauge, side)
        self._erratic: set[int] = set()  # the events that are too wild to follow within steps
        self.any_terminal = any(event.terminal for event in self.each)
        self.resetting = [i for i, event in enumerate(self.each) if event.reset]
        self.may_cut = self.any_terminal or bool(self.resetting)

    @property
    def holds(self) -> dict[int, Hold]:
        """Those that the last reset has left. They too are alike on all ranks."""
        return self._gauge.holds

    def add(self, crossings: list[Crossing], holds: dict[int, Hold]) -> None:
        """Take in the crossings that follow those so far, and the holds after them."""
        self.crossings += crossings
        self._gauge.holds = holds
        for each in crossings:
            self.times[each.event].append(each.t)

    def signs(self, t: Times, u: States) -> Array:
        """Return a row of signs for each state. Where a function raises they are NaN."""
        return np.sign(self._gauge.values(t, u))

    def screen(self, t: Times, u: States) -> Screen:
        """Return a screen for the steps from these states."""
        return Screen(self._gauge, self._side, self._norm, self._cleared, t, u)

    def points_until_the_end(self, t: Times, u: States) -> int:
        """Count a trial solution's points up to the first beyond a terminal event or a reset."""
        return self.points_by_signs(self.signs(t, u)) if self.may_cut else len(t)

    def points_by_signs(self, signs: Array) -> int:
        """As `points_until_the_end`, given the signs at the points."""
        rises = np.diff(signs, axis=0)
        ends = [len(signs)]
        for i, (event, count) in enumerate(zip(self.each, self._counts(), strict=True)):
            left = 1 if event.reset else event.terminal - count
            steps = np.flatnonzero((rises[:, i] != 0) & (event.direction * rises[:, i] >= 0))
            if event.reset and not event.direction:  # leaving zero is no crossing of such a one
                steps = steps[signs[steps, i] != 0]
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

    def up_to_the_cut(
        self, found: list[Crossing], grid: Times, outputs: Times
    ) -> tuple[list[Crossing], Cut | None]:
        """Return the new crossings on a grid in order, up to the first that cuts it; and that cut.

        A reset that is at a point of the grid or at an output time, but for round-off, moves there.
        """
        counts = self._counts()
        found = sorted(filter(self._is_meant, found), key=lambda each: each[:2])
        kept = []
        for k, crossing in enumerate(found):
            t, index, u = crossing[:3]
            if index < 0:
                # The state is a true one, so a function that raises on it ends the run.
                self._state.event_values(np.array([t]), u[:, None].copy())
                continue
            kept.append(crossing)
            counts[index] += 1
            step = max(int(grid.searchsorted(t)), 1)
            h = float(grid[step] - grid[step - 1])
            if counts[index] == self.each[index].terminal:
                return kept, Cut(t, u, True, h)
            if self.each[index].reset:
                together = self._together(crossing, h, kept, found[k + 1 :])
                kept = [each for each in kept if each is not together.get(each.event)]
                t = min(max(snapped(snapped(t, h, outputs), h, grid), grid.item(0)), grid.item(-1))
                kept += [together[i]._replace(t=t, u=u) for i in sorted(together)]
                counts = self._counts() + np.bincount([x.event for x in kept], None, len(counts))
                ends = any(counts[i] == self.each[i].terminal for i in together)
                return kept, Cut(t, u, ends, h, len(together))
        return kept, None

    def count_resets(self) -> list[int] | None:
        """Return how often each event has reset the state, or None if none can."""
        if not self.resetting:
            return None
        events = [each.event for each in self.crossings if each.after is not None]
        return np.bincount(np.array(events, int), minlength=len(self.each)).tolist()

    def reset_at(self, cut: Cut, crossings: list[Crossing]) -> tuple[Reset, dict[int, Hold]]:
        """Apply the resets of a stretch's last crossings, and return the holds that they leave."""
        crossed = [
            each._replace(side=each.side or -self.each[each.event].direction)
            for each in crossings[-cut.crossed :]
        ]
        events = [each.event for each in crossed if self.each[each.event].reset]
        reset = Reset(cut.t, events, cut.u, self.resetter.state_after(events, cut.t, cut.u))
        return reset, self.resetter.holds_after(reset, crossed, cut.h)

    def next_reset(self, grid: Times, u: Array) -> float:
        """Return when an event would reset a state that stays at u along a grid, if any would."""
        erratic: set[int] = set()
        scan = Scan(self._gauge, lambda times: np.tile(u, (len(times), 1)), erratic)
        for a, b in pairwise(grid.tolist()):
            found = scan.crossings(
                a, b, self._gauge.values(np.array([a, b]), np.array([u, u])), False
            )
            if times := [each.t for each in found if each.event in self.resetting]:
                return min(times)
            if erratic.intersection(self.resetting):
                return b
        return math.inf

    def _is_meant(self, crossing: Crossing) -> bool:
        """A ball that is thrown up from the floor must not bounce at the start."""
        event = self.each[crossing.event]
        return bool(crossing.event < 0 or crossing.side or event.direction or not event.reset)

    def _together(
        self, first: Crossing, h: float, earlier: list[Crossing], later: list[Crossing]
    ) -> dict[int, Crossing]:
        """Return, by event, the crossings that cannot be told from the first one that resets.

        Their times are the same but for round-off. Or else the state there, by its noise, puts one
        on the wrong side of its zero, so that the run from that state would lose it or double it.
        """
        t, _, u = first[:3]
        together = {}
        last = {each.event: each for each in earlier}
        following = {each.event: each for each in later[::-1] if each.event >= 0}
        for is_past, nearest in (False, following), (True, last):
            for i, each in nearest.items():
                if abs(each.t - t) <= at_once(t, h):
                    together[i] = each
                elif abs(each.t - t) <= h and each.side:
                    value = self._gauge.value(i, t, u)
                    is_wrong = (value * each.side <= 0) != is_past
                    if is_wrong and abs(value) <= self._gauge.noise(t, u, np.array([i]))[0]:
                        together[i] = each
        return together

    def by_event(self) -> list[Known]:
        t = np.array([each.t for each in self.crossings])
        u = np.reshape([each.u for each in self.crossings], (len(t), len(self._state.initial)))
        order = np.argsort([each.event for each in self.crossings], kind="stable")
        return [Known(t[rows], u[rows]) for rows in np.split(order, self._counts().cumsum()[:-1])]

    def _counts(self) -> Array:
        """Return how often each event has crossed so far."""
        return np.array([len(times) for times in self.times], int)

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
