"""The solution at any time, in bounded memory: a state now and then, and the steps between anew."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._base.polynomials import lagrange
from ..._base.types import Array, Batch, States, Times
from ..._kernels.collocation import interpolate_steps
from ..._methods.known import Known
from ..._methods.steppers import radau_behind
from ..._policy.derivatives import FRESH_STEP, has_a_dip
from ..._policy.grids import subdivide
from ..._run.auditor import Auditor
from ..._run.front import Front
from ..._run.ledger import Ledger
from ..._run.output import Jumps, Output
from ..._run.record import Record
from ..driver import CHOSEN
from ..sequential import Sequential
from ..sequential.first_step import first_step
from ..tools import Tools

# Values on each rank. They take about as much memory as its libraries do.
SEGMENT_VALUES = 2**22
KEPT_VALUES = 2**25


class Segment(NamedTuple):
    """Between each two knots, the polynomial through equally spaced states."""

    knots: Times
    starts: States
    rises: Array  # of the other states over the start, with the shape (pieces, unknowns, degree)

    def states(self, t: Times) -> Batch:
        """At a knot, the state is that from before any jump."""
        pieces, _, weights = self._weights(t)
        return interpolate_steps(self.starts, self.rises, pieces, weights[:, 1:].copy()).T.copy()

    def rates(self, t: Times) -> Batch:
        pieces, lengths, weights = self._weights(t)
        slopes = weights @ _differentiation(self.rises.shape[2])[:, 1:] / lengths[:, None]
        return interpolate_steps(np.zeros_like(self.starts), self.rises, pieces, slopes).T.copy()

    def holds(self, times: Times, start: float) -> slice:
        """Pick its share of the sorted times of a run from this start."""
        return within(times, self.knots[0], self.knots[-1], start)

    def _weights(self, t: Times) -> tuple[Array, Array, Array]:
        pieces = np.maximum(self.knots.searchsorted(t) - 1, 0)
        lengths = self.knots[pieces + 1] - self.knots[pieces]
        nodes = np.linspace(0, 1, self.rises.shape[2] + 1)
        return pieces, lengths, lagrange(nodes, (t - self.knots[pieces]) / lengths)


class Path:
    """Takes the steps once, and keeps the latest segments. It holds numbers alone, and no tools.

    Later segments are longer, so that the states at their starts, too, take memory only in
    proportion to the square root of the number of steps.
    """

    def __init__(self, tools: Tools, u: Array, end: float) -> None:
        """Collective over a space group, which must be all the ranks of the tools."""
        self.bounds = [tools.state.span[0]]  # of the segments
        self.degree = tools.steppers.fine.degree
        self.low = self.high = u  # of each unknown, at the starts of the steps
        self.steps = 0
        self.has_dips = False  # in the lengths of the steps between two breakpoints
        start = self.bounds[0]
        h = first_step(tools, Front(np.array([start]), u), end, tools.steppers.fine)
        # A march takes its first step from the one before.
        self._fronts = [Front(np.array([start - min(h, FRESH_STEP * (end - start)), start]), u)]
        self._kept: dict[int, Segment] = {}
        per_rank = tools.state.size / tools.state.comm.size
        while self.bounds[-1] < end:
            count = len(self.bounds)
            segment, front = _stepped(
                tools, self._fronts[-1], end, max(SEGMENT_VALUES / per_rank, count)
            )
            self._kept[count - 1] = segment
            while len(self._kept) > 1 and self._states_kept() * per_rank > KEPT_VALUES:
                del self._kept[min(self._kept)]
            self.low = np.min([self.low, segment.starts.min(axis=0), front.u], axis=0)
            self.high = np.max([self.high, segment.starts.max(axis=0), front.u], axis=0)
            cuts = segment.knots.searchsorted(tools.settings.breakpoints)
            self.has_dips |= any(map(has_a_dip, np.split(np.diff(segment.knots), cuts)))
            self.steps += len(segment.starts)
            self.bounds.append(front.t)
            self._fronts.append(front)

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @property
    def peaks(self) -> Array:
        return np.maximum(-self.low, self.high)

    def segment(self, tools: Tools, i: int) -> Segment:
        if i in self._kept:
            return self._kept[i]
        return _stepped(tools, self._fronts[i], self.bounds[i + 1], np.inf)[0]

    def segments(self, tools: Tools) -> Iterator[Segment]:
        return (self.segment(tools, i) for i in range(len(self)))

    def _states_kept(self) -> int:
        return sum(len(each.starts) for each in self._kept.values()) * (self.degree + 1)


def within(times: Times, a: float, b: float, start: float) -> slice:
    """Pick the sorted times in (a, b], and the `start` of the run if that is a."""
    first = 0 if a == start else times.searchsorted(a, side="right")
    return slice(int(first), int(times.searchsorted(b, side="right")))


def _stepped(tools: Tools, begin: Front, end: float, most_states: float) -> tuple[Segment, Front]:
    """Step on from a front until the end, or until there are about so many states."""
    state, steppers, breakpoints = tools.state, tools.steppers, tools.settings.breakpoints
    degree = steppers.fine.degree
    # So short a first step follows even a stiff unknown, and side steps would double the work.
    if (radau := radau_behind(steppers.fine)) is not None:
        radau.dense_below = 2 * FRESH_STEP * (state.span[1] - state.span[0])
    front = Front(begin.grid, begin.u)
    jumps = Jumps(breakpoints, state.span) if tools.discretisation.system.algebraic else None
    output = Output(np.zeros(0), degree, jumps=jumps, is_dense=True)
    auditor = Auditor(state, tools.layout, breakpoints)
    record = Record(
        front, Ledger(), output, None, state, tools.layout, tools.norm, auditor,
        lambda: steppers.side,
    )  # fmt: skip

    def reason() -> str | None:
        return CHOSEN if sum(len(piece.t) for piece in output.pieces) < most_states else None

    Sequential(tools, record).step_to(end, reason)
    knots = np.union1d(front.grid[front.grid >= begin.t], output.knots)
    t, u = Known(front.grid[-1:], front.u[None]).merged(*output.pieces)
    nodes = np.minimum(t.searchsorted(subdivide(knots, degree)), len(t) - 1)
    starts = u[nodes[:-1:degree]]
    rises = u[nodes[1:]].reshape(len(starts), degree, -1) - starts[:, None]
    # The last step is kept, as the next one is chosen by it.
    return Segment(knots, starts, rises.swapaxes(1, 2).copy()), Front(front.grid[-2:], front.u)


def _differentiation(degree: int) -> Array:
    """Return the matrix that turns values at equally spaced points of [0, 1] into slopes there."""
    x = np.linspace(0, 1, degree + 1)
    gaps = x[:, None] - x + np.eye(len(x))
    products = gaps.prod(axis=1)
    matrix = products[:, None] / products / gaps
    return matrix - np.diag(matrix.sum(axis=1))
