"""Compare the output with sequential stepping on the final grid."""

import numpy as np

from .._base.types import Array, States, Times
from .._methods.batch import forced_step
from .._methods.known import Known
from .._methods.protocol import Stepper
from .._run.record import Record
from .tools import Tools


def verify(tools: Tools, record: Record) -> float:
    """Return the largest distance, in tolerances.

    The stepping moves from rank to rank, to whichever holds the next output: nothing is gathered.
    """
    layout, front = tools.layout, record.front
    pieces = [*record.output.pieces, *[Known(front.grid[-1:], front.u[None])] * (layout.rank == 0)]
    pieces.sort(key=lambda piece: piece.t[0])
    starts = layout.join(np.array([(piece.t[0], layout.rank) for piece in pieces]).reshape(-1, 2))
    owners = starts[np.argsort(starts[:, 0], kind="stable"), 1].astype(int)
    walk, worst, mine = _Walk(tools, front.grid, record.ledger.switches), 0.0, iter(pieces)
    for k, owner in enumerate(owners.tolist()):
        if owner == layout.rank:
            worst = max(worst, walk.distance(next(mine)))
        if k + 1 < len(owners) and owners[k + 1] != owner:
            walk.place = layout.broadcast(walk.place, owner)
            tools.say(f"verifying: t = {front.grid[walk.place[0]]:.6g}")
    return float(layout.largest([worst])[0])


class _Walk:
    """Sequential stepping. Its `place` is a point's index, the state there, and a hint."""

    def __init__(self, tools: Tools, grid: Times, switches: list[tuple[float, str]]) -> None:
        self._tools, self._grid, self._switches = tools, grid, switches
        self._stops = {*tools.settings.breakpoints.tolist(), *(t for t, _ in switches)}
        self.place: tuple[int, States, Array | None] = 0, tools.state.initial[None], None

    def distance(self, piece: Known) -> float:
        """Go on to the step of each of the piece's times, and compare there."""
        tools, grid, worst = self._tools, self._grid, 0.0
        points = grid.searchsorted(piece.t, side="right") - 1
        for point in np.unique(points):
            while self.place[0] < point:
                i, (u, _, hint, _) = self.place[0] + 1, self._step()
                self.place = i, u, None if grid[i] in self._stops else hint
            times, states = piece.where(points == point)
            by_side_steps = Known(grid[[point]], self.place[1]).at(
                times, self._stepper("side"), tools.norm
            )
            distances = tools.norm(states - by_side_steps, states)
            # Sequential stretches take their output from the steps' polynomials instead.
            if distances.max() > 0 and point + 1 < len(grid) and (dense := self._step()[3]):
                distances = np.fmin(distances, tools.norm(states - dense(0, times), states))
            worst = max(worst, distances.max())
        return worst

    def _stepper(self, role: str) -> Stepper:
        """Return one of the method that ran here, which `auto` may have changed since."""
        steppers, now = self._tools.steppers, self._grid[self.place[0]]
        return steppers.get(role, next((m for t, m in self._switches if now < t), steppers.method))

    def _step(self) -> tuple:
        (i, u, hint), tools = self.place, self._tools
        if not tools.norm.finite(u)[0]:
            return u, None, None, None
        return forced_step(self._stepper("fine"), self._grid[[i]], self._grid[[i + 1]], u, hint)
