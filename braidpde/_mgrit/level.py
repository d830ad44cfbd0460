"""One time grid, cut into intervals by its C-points, and the sweep across them."""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._parallel.layout import Layout
from .._parallel.partition import balanced, batches
from .._space.norm import Norm
from .._stepping.batch import forced_step
from .._stepping.protocol import Stepper


class Sweep(NamedTuple):
    """What stepping across this rank's intervals gave. Failures leave NaN and infinity."""

    ends: Array  # the state reached at the end of each interval
    errors: Array  # the estimate of each step
    kept: Array  # the states at the points asked for


class Level:
    """The points t, of which t[c] are C-points. Every rank knows both arrays.

    A rank owns a run of intervals, and an iterate is the states at their ends, as rows.
    """

    def __init__(
        self,
        t: Array,
        c: Array,
        stepper: Stepper,
        layout: Layout,
        norm: Norm,
        bounds: Array | None = None,
    ) -> None:
        self.t, self.c, self.stepper, self.layout, self.norm = t, c, stepper, layout, norm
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
        starts: Array,
        g: Array | None = None,
        keep: Array | None = None,
        to_ends: bool = True,
        leg: range | None = None,
    ) -> Sweep:
        """Step across all own intervals in lockstep: u[i + 1] = step(u[i]) + g[i].

        `g` has a row for each own step. `keep` lists own points, in order, by global index.
        Without `to_ends` the step onto each C-point is left out, and only `kept` has meaning.
        With `leg`, only those steps of each interval are taken, and `keep` must lie among them.
        """
        offset, steps = self.own_c[0], self.own_c[-1] - self.own_c[0]
        keep = np.zeros(0, int) if keep is None else keep
        n = starts.shape[1]
        sweep = Sweep(
            np.full_like(starts, np.nan), np.full(steps, np.inf), np.full((len(keep), n), np.nan)
        )
        slot = np.full(steps + 1, -1)
        slot[keep - offset] = np.arange(len(keep))
        first, last = self.own_c[:-1] - offset, self.own_c[1:] - offset - (not to_ends)
        if leg is not None:
            first, last = np.minimum([first + leg.start, first + leg.stop], last)
            sweep.ends[first == last] = starts[first == last]
        wanted = slot[first] >= 0
        sweep.kept[slot[first[wanted]]] = starts[wanted]
        slot[first] = -1  # a C-point keeps the iterate, not what the sweep brings to it
        usable = np.flatnonzero(self.norm.finite(starts) & (first < last))
        for part in batches(len(usable), self.stepper.width):
            members = usable[part]
            self._sweep_batch(members, first, last, starts, g, slot, sweep)
        return sweep

    def _sweep_batch(
        self, members: Array, first: Array, last: Array, starts: Array, g: Array | None,
        slot: Array, sweep: Sweep,
    ) -> None:  # fmt: skip
        t, i, last, u, hint = self.own_t, first[members], last[members], starts[members], None
        while len(members):
            u, error, hint, _ = forced_step(self.stepper, t[i], t[i + 1], u, hint)
            sweep.errors[i] = error
            if g is not None:
                u, hint = u + g[i], None
                error = np.where(self.norm.finite(u), error, np.inf)
            i += 1
            if len(sweep.kept) and (wanted := slot[i] >= 0).any():
                sweep.kept[slot[i[wanted]]] = u[wanted]
            if not (going := (i < last) & (error < np.inf)).all():
                sweep.ends[members[~going]] = u[~going]
                members, i, last, u = members[going], i[going], last[going], u[going]
                hint = None if hint is None else hint[going]
