"""The one way in which the solution becomes final: a stretch is settled."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import Stopped
from .._base.text import TERMINAL
from .._base.types import Array, States, Times
from .._methods.known import Known
from .._methods.protocol import Stepper
from .._parallel.layout import Layout
from .._space.norm import Norm
from .._systems.state import DiscreteProblem
from .auditor import Auditor
from .events import Cut, Events
from .front import Front, Stretch
from .gauge import Hold
from .ledger import Ledger
from .observations import Observations
from .output import Output
from .resets import resets_in
from .scan import Crossing
from .screen import Screen

Gather = Callable[[Any], list[Any]]


class Guided(NamedTuple):
    """A window that a method of high order has crossed too."""

    method: str
    steps: int  # of the fine method
    guide_steps: int
    calls: float  # that the guide would need at the run's own tolerance


@dataclass
class Record:
    """Moves the front, and feeds the ledger, the output, the events and the audits as it does."""

    front: Front
    ledger: Ledger
    output: Output
    events: Events | None
    state: DiscreteProblem
    layout: Layout
    norm: Norm
    auditor: Auditor
    side: Callable[[], Stepper]  # for side steps
    observations: Observations | None = None
    provisional: bool = False  # whether the last stretch is only an iterate
    guided: list[Guided] = field(default_factory=list)  # since the run began or was resumed
    _told: int = 0  # the crossings that all time ranks know

    @property
    def marks(self) -> Callable[[Times, States], Screen] | None:
        """Makes the screens that tell a sweep which states the events need."""
        return None if self.events is None else self.events.screen

    def settle(self, stretch: Stretch, sequential: str | None = None) -> None:
        """Settle a stretch that the time ranks share. `sequential` says why it is so, if it is."""
        self._settle(stretch, sequential, self.layout.gather, on_all=True)
        self.state.recheck(self.front.t, self.front.u)

    def settle_alone(self, stretch: Stretch, why: str) -> None:
        """Settle a stretch on the first time rank. The others learn of it from `share`."""
        self._settle(stretch, why, lambda value: [value], on_all=False)

    def share(self, steps_shared: int, *more: Any) -> tuple[Any, ...]:
        """Tell all ranks what the first has settled alone, since the ledger had so many steps."""
        front = self.front
        news = None
        if self.layout.size == 1:
            return more
        if self.layout.rank == 0:
            crossings = self.events and (self.events.crossings[self._told :], self.events.holds)
            news = (
                front.grid[steps_shared + 1 :],
                front.u,
                front.ending,
                self.ledger,
                crossings,
                more,
            )
        points, u, front.ending, self.ledger, crossings, more = self.layout.broadcast(news)
        if self.layout.rank > 0:
            front.advance(points, u)
            if self.events is not None:
                self.add_crossings(*crossings)
            self.state.recheck(front.t, front.u)
        self._told = len(self.events.crossings) if self.events else 0
        return more

    def add_crossings(
        self, crossings: list[Crossing], holds: dict[int, Hold], on_all: bool = True
    ) -> None:
        """Take in further crossings, and the holds after them: `on_all` time ranks, or on one."""
        assert self.events is not None
        self.events.add(crossings, holds)
        self.front.resets += [each.t for each in resets_in(crossings)]
        if on_all:
            self._told = len(self.events.crossings)

    def close(self, always: bool) -> None:
        """Add the state at the front to the output: `always`, or if its time is an output time."""
        t = self.front.t
        if self.layout.rank == 0 and (always or self.output.parts or t in self.output.given):
            self.output.add(Known(np.array([t]), self.front.u[None]), not self.provisional)
        if self.layout.rank == 0 and self.observations is not None:
            self.observations.pieces += self.observations.between(
                t, np.nextafter(t, np.inf), lambda _: self.front.u[None]
            )

    def _settle(
        self, stretch: Stretch, sequential: str | None, gather: Gather, on_all: bool
    ) -> None:
        crossings, cut = self._find_events(stretch, gather) if self.events else ([], None)
        if cut is not None:
            stretch = stretch.until(cut.t, cut.u)
        resets = cut is not None and not (cut.ends or self.provisional)  # never of an iterate
        piece, lost = self._output_of(stretch, resets and stretch.own_t[-1] == stretch.t[-1])
        observed = self._observed_in(stretch)
        mine = stretch.end, stretch.errors.max(initial=0.0), stretch.stiff_steps, lost
        ends, errors, stiff, losses = zip(*gather(mine), strict=True)
        if min(losses) < np.inf:
            raise Stopped(
                f"no step reaches the output time t = {min(losses):.10g}: the equation gives "
                "NaN or infinity just before it, or Newton's method cannot solve it there",
                "failed",
            )
        end = next(u for u in ends if u is not None).copy()
        self.auditor.see(stretch.known.u[stretch.known.t <= stretch.t[-1]])
        self.auditor.see(end[None])
        self.auditor.follow(stretch.own_t, end)
        holds = self.events.holds if self.events else {}
        if cut is not None and resets:
            end, crossings, holds = self._reset(cut, crossings, gather)
        self.front.advance(stretch.t[1:], end)
        self.front.ending = TERMINAL if cut and cut.ends else None
        self.ledger.enter(len(stretch.t) - 1, max(errors), sum(stiff), sequential)
        if self.events is not None:
            self.add_crossings(crossings, holds, on_all)
        self.output.keep_waypoints(stretch.own_t, stretch.known)
        if self.output.sketches:
            self.output.sketch.append(stretch.known.where(stretch.known.t < stretch.t[-1]))
            if cut is not None and resets and self.layout.rank == 0:  # so that the jump is upright
                self.output.sketch.append(Known(np.nextafter([cut.t], -np.inf), cut.u[None]))
        if piece is not None:
            self.output.add(piece, not self.provisional)
        if self.observations is not None:
            self.observations.pieces += observed

    def _reset(
        self, cut: Cut, crossings: list[Crossing], gather: Gather
    ) -> tuple[Array, list[Crossing], dict[int, Hold]]:
        """Return the state after a reset, the crossings that now tell of it, and the new holds."""
        assert self.events is not None
        # One rank decides, since Newton's method need not give the same bits on all.
        mine = self.events.reset_at(cut, crossings) if self.layout.rank == 0 else None
        reset, holds = gather(mine)[0]
        self.auditor.see(reset.after[None])
        last = [
            each._replace(after=reset.after, turn=reset.events.index(each.event))
            if each.event in reset.events
            else each
            for each in crossings[-cut.crossed :]
        ]
        return reset.after.copy(), crossings[: -cut.crossed] + last, holds

    def _observed_in(self, stretch: Stretch) -> list[Known]:
        if self.observations is None:
            return []
        start, stop = stretch.own_t[[0, -1]]
        return self.observations.between(
            start, stop, lambda times: stretch.states_at(times, self.side, self.norm)
        )

    def _output_of(self, stretch: Stretch, jumps: bool) -> tuple[Known | None, float]:
        """Return this rank's output, and the first time at which that is not finite.

        With `jumps`, a reset ends its last step.
        """
        grid = stretch.own_t
        if not self.output.next_after(grid[0]) < grid[-1]:
            return None, np.inf

        def states_at(times: Array) -> Array:
            return stretch.states_at(times, self.side, self.norm)

        doubtful = np.zeros(len(grid) - 1, bool)
        if self.output.parts > 1:
            doubtful = ~np.isin(grid[:-1], list(stretch.dense))
        piece = self.output.piece_for(grid, states_at, doubtful, self.norm, jumps)
        finite = self.norm.finite(piece.u) | self.provisional
        return piece, np.inf if finite.all() else piece.t[finite.argmin()]

    def _find_events(self, stretch: Stretch, gather: Gather) -> tuple[list[Crossing], Cut | None]:
        events, known = self.events, stretch.known
        assert events is not None
        last = None if stretch.end is None else Known(stretch.t[-1:], stretch.end[None])
        first = known.where(slice(1)) if len(stretch.own_t) > 1 else None
        found = []
        edges = [edge for pair in gather((first, last)) for edge in pair if edge is not None]
        if first is not None:
            following = next(edge for edge in edges if edge.t[0] == stretch.own_t[-1])
            found = events.search(stretch, following, not (self.ledger.steps or self.front.resets))
        found = [crossing for part in gather(found) for crossing in part]
        return events.up_to_the_cut(found, stretch.t, self.output.reached)
