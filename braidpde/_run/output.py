"""The states that a run keeps for its user."""

from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.polynomials import lagrange
from .._base.types import Array, Mask, States, Times
from .._methods.known import Known, between
from .._model.equations import Span
from .._policy.grids import subdivide
from .._space.norm import Norm
from .._systems.reduced import instant

_MOST_HALVINGS = 14  # of a step: what no polynomial then follows is a jump
_FOLLOWED = 0.5  # tolerances, between a polynomial and the side steps at its check points
_JUST_AFTER = 32  # ulps: a side step of half this length would not be taken


class Jumps(NamedTuple):
    """Of a solution with algebraic unknowns, which may jump at any time, and do so at these."""

    breakpoints: Times
    span: Span


class Output:
    """States at the `given` times, and at `parts` equal parts of every step.

    The second kind, with more than one part, make a polynomial for each step. Where that would not
    follow the solution, the step is halved at `knots`. A state stays on the rank that made it, and
    `pieces` holds this rank's runs of consecutive output times.

    For pictures, `sketch` holds the states at the grid points before the times `sketched`. They
    cost no step. Nor do the `waypoints`, which are one such state for each of the times `visited`
    in a run that `has_waypoints`. There a checkpoint samples the equations, however few output
    times there are. The steps with an `observed` time are kept until they are settled.
    """

    def __init__(
        self,
        given: Times,
        parts: int = 0,
        monitor: Callable[[float, Array], None] | None = None,
        sketched: Times | None = None,
        visited: Times | None = None,
        has_waypoints: bool = False,
        jumps: Jumps | None = None,
        observed: Times | None = None,
        is_dense: bool = False,
    ) -> None:
        self._is_dense = is_dense
        self.reached = given if observed is None else np.union1d(given, observed)
        self._jumps = jumps
        self.given = given
        self.parts = parts
        self._monitor = monitor
        self.kind = f"{parts} in each step" if parts else "given times"
        self.pieces: list[Known] = []
        self.knots: list[float] = []
        self.sketch: list[Known] = []
        self.sketches = sketched is not None
        self.waypoints: list[Known] = []
        self._visited = np.zeros(0) if visited is None else visited
        self._has_waypoints = has_waypoints
        self._shown = self.reached if sketched is None else np.union1d(self.reached, sketched)
        self._kept = np.union1d(self._shown, self._visited) if has_waypoints else self._shown
        self._without_waypoints = self._shown.tolist()
        self._listed = self._kept.tolist() if has_waypoints else self._without_waypoints

    def needs(self, t0: Times, t1: Times) -> Mask:
        """Tell which of these steps have an output time, or an observed one, in [t0, t1)."""
        return (self.reached.searchsorted(t0) < self.reached.searchsorted(t1)) | bool(self.parts)

    def keeps(self, t0: Times, t1: Times) -> Mask:
        """Tell which of these steps start from a state that the output or the sketch needs."""
        return (self._kept.searchsorted(t0) < self._kept.searchsorted(t1)) | bool(self.parts)

    def only_visits(self, t0: Times, t1: Times) -> Mask:
        """Tell which of these steps only a waypoint would keep, whether or not the run has any."""
        visits = self._visited.searchsorted(t0) < self._visited.searchsorted(t1)
        return (
            visits
            & (self._shown.searchsorted(t0) == self._shown.searchsorted(t1))
            & (not self.parts)
        )

    def wanted(self) -> tuple[Times | None, bool]:
        """Return the times whose steps must be kept, or None for all; and if any is inside one."""
        return None if self.parts else self._kept, self.parts > 1 or len(self.reached) > 0

    def next_after(self, t: float, waypoints: bool = True) -> float:
        """Return the first time from the grid point t on for which a state is kept."""
        if self.parts:
            return t
        listed = self._listed if waypoints else self._without_waypoints
        i = bisect_left(listed, t)
        return listed[i] if i < len(listed) else np.inf

    def piece_for(
        self, grid: Times, states_at: Callable[[Times], States], doubtful: Mask, norm: Norm,
        jumps: bool = False,
    ) -> Known:  # fmt: skip
        """Return the output on some steps, without their end, at which the solution may jump.

        Polynomials of the `doubtful` steps are checked.
        """
        times = between(self.given, grid[0], grid[-1])
        if self.parts:
            if self.parts > 1:
                grid = self._with_knots(grid, states_at, doubtful, norm)
            if jumps and self._is_dense and grid[-2] < (last := np.nextafter(grid[-1], -np.inf)):
                # The last polynomial must end on a state from before the jump.
                self.knots.append(float(last))
                grid = np.insert(grid, -1, last)
            nodes = subdivide(grid, self.parts)[:-1] if self.parts > 1 else grid[:-1]
            times = (
                np.union1d(times, nodes[nodes < grid[-1]])
                if self.parts > 1 or len(times)
                else nodes
            )
        return Known(times, states_at(times))

    def keep_waypoints(self, grid: Times, known: Known) -> None:
        """Keep those among the known states of some settled steps."""
        if self._has_waypoints and len(times := between(self._visited, grid[0], grid[-1])):
            before = np.unique(known.t.searchsorted(times, side="right") - 1)
            self.waypoints.append(known.where(before[before >= 0]))

    def add(self, piece: Known, final: bool = True) -> None:
        if len(piece.t):
            self.pieces.append(piece)
        if final and self._monitor is not None:
            for t, u in zip(*piece, strict=True):
                self._monitor(float(t), u.copy())

    def _with_knots(
        self, grid: Times, states_at: Callable[[Times], States], doubtful: Mask, norm: Norm
    ) -> Times:
        """A step of a stiff problem can be far longer than any polynomial of its order follows."""
        nodes = np.linspace(0, 1, self.parts + 1)
        checks = np.array([0.4, self.parts - 0.7]) / self.parts  # where such a polynomial is worst
        weights = lagrange(nodes, checks)
        knots = []
        a = grid[:-1][doubtful]
        b = grid[1:][doubtful]
        if self._jumps is not None:  # the state at a breakpoint is that from before the jump
            after = a + _JUST_AFTER * np.spacing(np.maximum(abs(a), b - a))
            jumping = np.isin(a, self._jumps.breakpoints) & (after < b)
            knots += after[jumping].tolist()
            a = np.where(jumping, after, a)
        halvings = 0
        while len(a):
            times = a[:, None] + np.append(nodes, checks) * (b - a)[:, None]
            order = np.argsort(times := np.minimum(times, np.nextafter(b, a)[:, None]).ravel())
            states = states_at(times[order])[np.argsort(order)].reshape(len(a), len(nodes) + 2, -1)
            truth = states[:, -2:].reshape(2 * len(a), -1)
            misses = norm((weights @ states[:, :-2]).reshape(truth.shape) - truth, truth)
            middle = (a + b) / 2
            bad = misses.reshape(-1, 2).max(axis=1) > _FOLLOWED
            bad &= (a < middle) & (middle < b)
            if self._jumps is not None:
                bad &= b - a > instant(a, self._jumps.span)
            knots += middle[bad].tolist()
            halvings += 1
            # Around a jump only one half is bad, so closing in on it takes no more each time.
            closing_in = self._jumps is not None and 2 * bad.sum() <= len(a)
            if halvings >= _MOST_HALVINGS and not closing_in:
                break
            a, b = np.append(a[bad], middle[bad]), np.append(middle[bad], b[bad])
        self.knots += knots
        return np.union1d(grid, knots) if knots else grid
