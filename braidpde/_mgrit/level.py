"""One time grid, cut into intervals by its C-points, and the sweep across them."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._base.types import Array, Indices, Mask, Sizes, States, Times
from .._methods.known import Known
from .._methods.protocol import Step, Stepper
from .._methods.walk import Walk
from .._parallel.layout import Layout
from .._parallel.partition import balanced, batches


class Marker(Protocol):
    """Follows a batch of trajectories, and marks the steps whose first states will be needed."""

    def suspects(self, members: Indices, rows: Indices, t1: Times, step: Step, degree: int) -> Mask:
        """Move some members to the times t1 by these rows of a step, and tell which to mark."""
        ...

    def forget(self, members: Indices) -> None:
        """Take note that these members have reached a jump in the equation."""
        ...


Marks = Callable[[Times, States], Marker]  # for the trajectories that start at these states


class Sweep(NamedTuple):
    """What stepping across this rank's intervals gave. Failures leave NaN and infinity."""

    ends: States  # reached at the end of each interval
    errors: Sizes  # the estimate of each step
    kept: Known  # the states at the points asked for


class Leg(NamedTuple):
    """The steps of each interval that a part of a sweep takes."""

    steps: range
    hints: dict[int, Array]  # by interval, which one leg leaves for the next


class Level:
    """The points t, of which t[c] are C-points. Every rank knows both arrays.

    A rank owns a run of intervals, and an iterate is the states at their ends, as rows.
    """

    def __init__(
        self, t: Times, c: Indices, stepper: Stepper, layout: Layout, bounds: Indices | None = None
    ) -> None:
        self.t = t
        self.c = c
        self.stepper = stepper
        self.discretisation = stepper.discretisation
        self.norm = self.discretisation.norm
        self.layout = layout
        self.intervals = len(c) - 1
        self.bounds = balanced(self.intervals, layout.size) if bounds is None else bounds
        self.mine = slice(*self.bounds[layout.rank : layout.rank + 2])
        self.own_c = c[self.mine.start : self.mine.stop + 1]  # both ends of its intervals
        self.own_t = t[self.own_c[0] : self.own_c[-1] + 1]

    def starts(self, u: Array, initial: Array) -> Array:
        """Return the states at the starts of this rank's intervals."""
        starts = np.empty_like(u)
        if len(u):
            starts[1:] = u[:-1]
            self.pass_on(u[-1])
            starts[0] = self.take_over(initial)
        return starts

    def pass_on(self, state: Array) -> None:
        """Send a state to the owner of the next interval."""
        if self.mine.stop < self.intervals:
            self.layout.send(state, self.layout.rank + 1)

    def take_over(self, initial: Array) -> Array:
        """Receive what the owner of the previous interval passed on."""
        state = initial.copy()
        if self.layout.rank > 0:
            self.layout.receive(state, self.layout.rank - 1)
        return state

    def sweep(
        self,
        starts: States,
        g: States | None = None,
        keep: Indices | None = None,
        to_ends: bool = True,
        floor: float = 0.0,
        leg: Leg | None = None,
        marks: Marks | None = None,
    ) -> Sweep:
        """Step across all own intervals in lockstep: u[i + 1] = step(u[i]) + g[i].

        `g` has a row for each own step. `keep` lists own points, in order, by global index. The
        start of every step that `marks` picks out is kept too. Without `to_ends` the step
        onto each C-point is left out, and only `kept` has meaning. With a `leg`, `keep` must lie
        among its steps.
        """
        offset = self.own_c[0]
        steps = self.own_c[-1] - self.own_c[0]
        keep = np.zeros(0, int) if keep is None else keep
        kept = Known(self.t[keep], np.full((len(keep), starts.shape[1]), np.nan))
        sweep = Sweep(np.full_like(starts, np.nan), np.full(steps, np.inf), kept)
        slot = np.full(steps + 1, -1)
        slot[keep - offset] = np.arange(len(keep))
        first = self.own_c[:-1] - offset
        last = self.own_c[1:] - offset - (not to_ends)
        if leg is not None:
            first, last = np.minimum([first + leg.steps.start, first + leg.steps.stop], last)
            sweep.ends[first == last] = starts[first == last]
        wanted = slot[first] >= 0
        kept.u[slot[first[wanted]]] = starts[wanted]
        slot[first] = -1  # a C-point keeps the iterate, not what the sweep brings to it
        usable = np.flatnonzero(self.norm.finite(starts) & (first < last))
        task = _Task(g, slot, floor, leg and leg.hints, marks)
        marked = []
        for part in batches(len(usable), self.stepper.width):
            members = usable[part]
            marked += self._sweep_batch(members, first[members], last[members], starts, task, sweep)
        if marked:
            more = kept.where(slice(0)).merged(*marked)
            sweep = sweep._replace(kept=kept.merged(more.where(~np.isin(more.t, kept.t))))
        return sweep

    def _sweep_batch(
        self, members: Indices, first: Indices, last: Indices, starts: States, task: "_Task",
        sweep: Sweep,
    ) -> list[Known]:  # fmt: skip
        """Fill in the sweep, and return the states from which marked steps start."""
        g, slot, floor, hints, marks = task
        t = self.own_t
        left = [hints.pop(member, None) for member in members.tolist()] if hints else [None]
        hint = None if any(row is None for row in left) else np.array(left)
        marker = marks and marks(t[first], starts[members])
        marked = []
        for step in (walk := Walk(self.stepper, t, first, last, starts[members], hint, floor)):
            taken = walk.i - 1
            sweep.errors[taken] = step.error
            if g is not None:
                walk.move_to(walk.u + g[taken])
            if marker is not None and len(good := np.flatnonzero(walk.good)):
                reached = t[walk.i[good]]
                suspect = marker.suspects(walk.rows[good], good, reached, step, self.stepper.degree)
                if suspect.any():
                    marked.append(Known(t[taken], walk.before).where(good[suspect]))
            if len(sweep.kept.t) and (wanted := slot[walk.i] >= 0).any():
                sweep.kept.u[slot[walk.i[wanted]]] = walk.u[wanted]
        sweep.ends[members] = walk.ends
        if hints is not None:
            hints.update({int(members[row]): each for row, each in walk.hints.items()})
        return marked


class _Task(NamedTuple):
    """What all batches of a sweep share."""

    g: States | None
    slot: Indices  # for each own point, its row among the kept states, or -1
    floor: float
    hints: dict[int, Array] | None
    marks: Marks | None
