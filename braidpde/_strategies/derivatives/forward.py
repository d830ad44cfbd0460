"""Carry changes of the solution forwards. All of them share the steps, and each step's factors."""

import math
from collections.abc import Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np

from ..._base.errors import Stopped
from ..._base.types import Array, Batch, Sizes, Times
from ..._methods.radau.linear_stages import Target
from ..._methods.radau.tangent import Tangent, TangentStep
from ..._policy import derivatives as policy
from ..._policy.grids import limit_steps, subdivide
from ..._systems.derivatives.by_parameters import Direction
from ..._systems.system import Linearisation
from .flow import Flow, Stages
from .grids import first_grid, for_decay, is_instant
from .path import Segment, within

_ROUGH_SHARE = 1e-3  # of its size: the error that iterations may leave in a column that only grows
_FADED = 1e-6  # of its first size, below which a column may no longer be resolved


class Column(NamedTuple):
    """A change of a parameter, or of the initial value.

    Its errors count `strictness` times. With 0 they do not, and it only shows how changes grow.
    """

    cause: Direction | Array
    strictness: float
    is_compared: bool = True  # whether the solution can bear a small multiple of it

    @property
    def name(self) -> str:
        """That of its cause, for a message."""
        return self.cause.name if isinstance(self.cause, Direction) else "the initial value"

    @property
    def direction(self) -> Direction | None:
        return self.cause if isinstance(self.cause, Direction) else None


class Grid(NamedTuple):
    """The steps in one segment of the path."""

    t: Times
    fresh: Times  # the starts of those that follow no other

    def joined(self, *others: "Grid") -> "Grid":
        return Grid(*(np.unique(np.concatenate(each)) for each in zip(self, *others, strict=True)))


class Changes(NamedTuple):
    values: Array  # with the shape (times, unknowns, columns)
    peaks: Sizes  # of each column, over all steps
    errors: Sizes  # the largest estimate of each, over what it was allowed
    growth: float  # the most by which a change of the initial value has grown up to an output time
    grids: list[Grid]

    @property
    def steps(self) -> int:
        return sum(len(grid.t) - 1 for grid in self.grids)


def forward(flow: Flow, columns: Sequence[Column], times: Times, for_any: bool = False) -> Changes:
    """Return the columns at sorted times, prescribed values included. Collective.

    If the flow `only_decays`, the steps can be made to suit `for_any` change of the initial value.
    """
    if not columns:
        grids = [_untried(flow, segment, times) for segment in flow.path.segments(flow.tools)]
        return Changes(
            np.zeros((len(times), len(flow.units), 0)), np.zeros(0), np.zeros(0), 1.0, grids
        )
    tangent = Tangent(
        flow.tableau, flow.context_for(flow.system), len(columns), flow.equation.is_smooth
    )
    with closing(
        _Sweep(flow, tangent, columns, times, for_any and flow.equation.only_decays)
    ) as sweep:
        grids = [sweep.through(segment) for segment in flow.path.segments(flow.tools)]
        return Changes(sweep.values, sweep.peaks, sweep.errors, sweep.growth, grids)


def _untried(flow: Flow, segment: Segment, times: Times) -> Grid:
    """Return steps that suit any change, for a flow that only decays and has a constant J."""
    grid = for_decay(flow, first_grid(flow, segment.knots), times)
    rate = flow.equation.fastest_growth(flow.stages(segment, grid[:2]).found)
    return Grid(limit_steps(grid, flow.longest_for(rate)), np.zeros(0))


class _Sweep:
    """Tries the steps of the path, and splits those that are too long, again and again."""

    def __init__(
        self, flow: Flow, tangent: Tangent, columns: Sequence[Column], times: Times, for_any: bool
    ) -> None:
        self._flow = flow
        self._tangent = tangent
        self._columns = columns
        self._times = times
        self._for_any = for_any
        self._fastest: tuple[Linearisation, float] | None = None
        self._most_steps = min(policy.most_steps(flow.path.steps), flow.tools.settings.step_limit)
        causes = (column.cause for column in columns)
        starts = [flow.equation.start(x) if isinstance(x, Direction) else x for x in causes]
        self._s: Batch = np.column_stack(starts)
        flow.require_finite(self._s[..., None], np.array([flow.start]), "a parameter")
        self._hint: Array | None = None
        self._strictness = np.array([each.strictness for each in columns])
        self._finest = policy.finest_share(flow.size)
        self._of_initial = [k for k, each in enumerate(columns) if each.direction is None]
        self._parts = 1  # into which the next step of the path is split without a try
        self._steps = 0
        self.values = np.zeros((len(times), *self._s.shape))
        self.peaks = self._sizes()
        self.errors = np.zeros(len(columns))
        self.growth = 1.0
        self._least = self.peaks[self._of_initial]
        self._floor = _FADED * self._least

    def through(self, segment: Segment) -> Grid:
        self._segment = segment
        self._points, self._fresh = [float(segment.knots[0])], list[float]()
        grid = first_grid(self._flow, segment.knots)
        self._cross(for_decay(self._flow, grid, self._times) if self._for_any else grid, True)
        self._add_prescribed(segment.holds(self._times, self._flow.start))
        return Grid(np.array(self._points), np.array(self._fresh))

    def close(self) -> None:
        self._tangent.destroy()

    def _cross(self, grid: Times, is_of_path: bool = False) -> None:
        flow = self._flow
        for part in flow.batches(grid, len(self._columns)):
            batch = None
            for i, (a, b) in enumerate(zip(part.tolist(), part[1:].tolist(), strict=False)):
                parts = self._parts if is_of_path and not is_instant(flow, a, b) else 1
                if parts == 1:
                    batch = batch or self._evaluated(part)
                    parts = self._attempt(*batch, i)
                if parts > 1:
                    batch = batch if b < part[-1] else None  # which frees its memory
                    self._cross(subdivide(np.array([a, b]), parts))
                if is_of_path:
                    ratio = (b - a) / (b - self._points[-2])
                    order = flow.tableau.stages + 1
                    self._parts = (
                        policy.parts_for(self._error * ratio**order, order) if parts > 1 else 1
                    )

    def _evaluated(self, grid: Times) -> tuple[Stages, Array]:
        """Return the stages of some steps, and their sources with the steps as the first axis."""
        flow = self._flow
        stages = flow.stages(self._segment, grid)
        n, steps = len(self._s), len(grid) - 1
        sources = np.zeros((steps, n, len(self._columns), flow.tableau.stages))
        for k, column in enumerate(self._columns):
            if (direction := column.direction) is not None:
                source = flow.equation.source(direction, stages.along, stages.found)
                flow.require_finite(source, stages.along.t, f"the parameter {direction.name}")
                sources[:, :, k] = source.reshape(n, steps, -1).swapaxes(0, 1)
        return stages, sources

    def _attempt(self, stages: Stages, sources: Array, i: int) -> int:
        """Take a step and return 1, or else return into how many parts it must be split."""
        flow, count = self._flow, self._flow.tableau.stages
        a, b = stages.grid[i : i + 2].tolist()
        if self._for_any and (parts := self._parts_for_growth(stages.found, b - a)) > 1:
            return parts
        if a in flow.tools.settings.breakpoints:
            self._hint = None
        u = stages.along.u[:, i * count : i * count + 1]
        weights = None if flow.norm.uniform else flow.norm.weights(u + 0 * self._s, self._s)
        is_judged = self._strictness > 0
        allowed = np.maximum(policy.ALLOWED / self._strictness, self._finest * self.peaks)
        target = Target(
            weights,
            np.where(is_judged, policy.SHARE_OF_ITERATIONS * allowed, np.finfo(float).tiny),
            np.where(is_judged, policy.SHARE_OF_ITERATIONS * self._finest, _ROUGH_SHARE),
        )

        def tried() -> tuple[TangentStep | None, Sizes]:
            first = i * count
            step = self._tangent.step(
                stages.found, first, b - a, self._s, sources[i], self._hint, target
            )
            if step is None:
                return None, np.full(len(allowed), np.inf)
            return step, step.error / np.maximum(allowed, self._finest * self._sizes(step.end))

        step, errors = tried()
        is_fresh = self._hint is None
        if not errors.max() <= 1:
            if not is_instant(flow, a, b):
                return max(policy.parts_for(errors.max(), count + 1), 2)
            self._hint, is_fresh = None, True  # the step crosses a jump, which it cannot resolve
            step, errors = tried()[0], np.zeros_like(errors)
        if step is None:
            raise Stopped(
                f"at t = {a:.10g} the equations of the derivatives cannot be solved, however short "
                "the step: they are singular there, or the derivatives overflow",
                "failed",
            )
        self._accept(step, errors, a, b, is_fresh)
        if is_fresh and is_instant(flow, a, b):
            self._hint = None
        return 1

    def _parts_for_growth(self, found: Linearisation, h: float) -> int:
        """Resolve any mode that grows, though no column may have a part of it."""
        if self._fastest is None or self._fastest[0] is not found:
            self._fastest = found, self._flow.equation.fastest_growth(found)
        return min(math.ceil(h / self._flow.longest_for(self._fastest[1])), policy.MOST_PARTS)

    def _accept(self, step: TangentStep, errors: Sizes, a: float, b: float, is_fresh: bool) -> None:
        flow = self._flow
        self._s, self._hint = step.end, step.hint
        self._error = float(errors.max())
        self.errors = np.maximum(self.errors, errors)
        self.peaks = np.maximum(self.peaks, sizes := self._sizes())
        self._least = np.maximum(np.minimum(self._least, sizes[self._of_initial]), self._floor)
        inside = within(self._times, a, b, flow.start)
        if inside.start < inside.stop:
            values = self._tangent.at(step, (self._times[inside] - a) / (b - a))
            self.values[inside] = values.transpose(2, 0, 1)
            self.growth = np.fmax.reduce(sizes[self._of_initial] / self._least, initial=self.growth)
        self._points.append(b)
        self._fresh += [a] * is_fresh
        self._steps += 1
        flow.tools.say(f"t = {b:.6g} after {self._steps} steps")
        if self._steps > self._most_steps:
            raise Stopped(
                f"from t = {b:.6g} on, the derivatives would take over {self._most_steps} steps, "
                f"where the solution takes {flow.path.steps}: raise --tol, or give --max-step"
            )

    def _add_prescribed(self, inside: slice) -> None:
        flow = self._flow
        if flow.equation.reads_states and inside.start < inside.stop:
            along = flow.along(self._segment, self._times[inside])
            for k, column in enumerate(self._columns):
                s = self.values[inside, :, k].T
                self.values[inside, :, k] = flow.equation.whole(column.direction, along, s).T

    def _sizes(self, s: Batch | None = None) -> Sizes:
        return self._flow.sizes_of(self._s if s is None else s)
