"""Compare the output with sequential stepping on the final grid."""

import numpy as np

from .._base.types import Array, States, Times
from .._methods.known import Known
from .._methods.protocol import Interpolant, Stepper
from .._methods.walk import Walk
from .._run.record import Record
from .._run.resets import Reset, resets_in
from .tools import Tools


def verify(tools: Tools, record: Record) -> float:
    """Return the largest distance, in tolerances.

    The stepping moves from rank to rank, to whichever holds the next output: nothing is gathered.
    At a reset it is compared with the state that was reset, and goes on from the one after that.
    """
    layout, front = tools.layout, record.front
    pieces = [*record.output.pieces, *[Known(front.grid[-1:], front.u[None])] * (layout.rank == 0)]
    pieces.sort(key=lambda piece: piece.t[0])
    starts = layout.join(np.array([(piece.t[0], layout.rank) for piece in pieces]).reshape(-1, 2))
    owners = starts[np.argsort(starts[:, 0], kind="stable"), 1].astype(int)
    resets = resets_in(record.events.crossings if record.events else [])
    replay = _Replay(tools, front.grid, record.ledger.switches, resets)
    worst = 0.0
    mine = iter(pieces)
    for k, owner in enumerate(owners.tolist()):
        if owner == layout.rank:
            worst = max(worst, replay.distance(next(mine)))
        if k + 1 < len(owners) and owners[k + 1] != owner:
            replay.place = layout.broadcast(replay.place, owner)
            tools.say(f"verifying: t = {front.grid[replay.place[0]]:.6g}")
    return float(layout.largest([max(worst, replay.at_resets)])[0])


class _Replay:
    """Sequential stepping. Its `place` is a point's index, the state there, and a hint."""

    def __init__(
        self, tools: Tools, grid: Times, switches: list[tuple[float, str]], resets: list[Reset]
    ) -> None:
        self._tools = tools
        self._grid = grid
        self._switches = switches
        stops = [*tools.settings.breakpoints, *(t for t, _ in switches), *(x.t for x in resets)]
        self._stops = np.flatnonzero(np.isin(grid, stops))  # the points that no hint crosses
        self.place: tuple[int, States, Array | None] = 0, tools.state.initial[None], None
        self._before = {each.t: each.before for each in resets[::-1]}
        self._after = {each.t: each.after for each in resets}
        self.at_resets = 0.0  # the largest distance there
        self._reset()

    def distance(self, piece: Known) -> float:
        """Go on to the step of each of the piece's times, and compare there."""
        tools = self._tools
        grid = self._grid
        worst = 0.0
        points = grid.searchsorted(piece.t, side="right") - 1
        for point in np.unique(points):
            self._go_to(point)
            times, states = piece.where(points == point)
            by_side_steps = Known(grid[[point]], self.place[1]).at(times, self._stepper("side"))
            distances = tools.norm(states - by_side_steps, states)
            # Sequential stretches take their output from the steps' polynomials instead.
            if distances.max() > 0 and point + 1 < len(grid) and (dense := self._polynomial()):
                distances = np.fmin(distances, tools.norm(states - dense(0, times), states))
            worst = max(worst, distances.max())
        return worst

    def _stepper(self, role: str) -> Stepper:
        """Return one of the method that ran here, which `auto` may have changed since."""
        steppers = self._tools.steppers
        now = self._grid[self.place[0]]
        return steppers.get(role, next((m for t, m in self._switches if now < t), steppers.method))

    def _go_to(self, point: int) -> None:
        while (i := self.place[0]) < point:
            last = self._stops[self._stops > i].min(initial=point)
            for _ in (walk := self._walk(last)):
                pass
            self.place = (
                last,
                walk.ends,
                None if last in self._stops or not walk.hints else walk.hints[0][None],
            )
            self._reset()

    def _reset(self) -> None:
        """Go through the reset at this place, if there is one."""
        i, u, _ = self.place
        if (t := self._grid[i]) in self._after:
            before = self._before[t][None]
            self.at_resets = max(self.at_resets, self._tools.norm(u - before, before).item())
            self.place = i, self._after[t][None], None

    def _polynomial(self) -> Interpolant | None:
        """Return that of the next step."""
        return next((step.dense for step in self._walk(self.place[0] + 1)), None)

    def _walk(self, last: int) -> Walk:
        i, u, hint = self.place
        finite = self._tools.norm.finite(u)[0]
        return Walk(self._stepper("fine"), self._grid, i, last if finite else i, u, hint)
