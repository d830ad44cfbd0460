"""Carry a cotangent backwards, through the transposes of the forward steps on a given grid.

The equation is linear, so the time ranks can each take a slice of the grid. In the first round each
sweeps its slice from 0, with its own outputs as sources, and hands what reaches its start to the
rank before. In further rounds each sweeps only what it has been handed, until that has died away.
Where changes die within a slice, two rounds do. Where they never do, the ranks take turns.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from ..._base.errors import Stopped
from ..._base.types import Array, Batch, Entries, States, Times
from ..._kernels.matrices import row_sizes
from ..._methods.radau.linear_stages import Target
from ..._methods.radau.tangent import Adjoint
from ..._parallel.partition import balanced
from ..._policy import derivatives as policy
from ..._policy.grids import subdivide
from ..._systems.derivatives.by_state import ExceedsPattern
from ..._systems.derivatives.transposed import Transposed
from ..._systems.derivatives.variational import Along
from .flow import Flow, Stages
from .forward import Grid
from .path import within

_MOST_SPLITS = 12  # of a step whose iteration fails, though that of the forward step has not

# Gives the values of all time ranks to each of them.
Gather = Callable[[Any], list[Any]]


def backward(
    flow: Flow, grids: Sequence[Grid], times: Times, weights: States, growth: float,
    place: tuple[int, int], gather: Gather,
) -> tuple[dict[str, Array], Array]:  # fmt: skip
    """Return the gradient of the weights' product with the states at these times.

    That by the parameters is this rank's share, and that by the initial value its space part.
    `place` is its number among the time ranks, and their count. A change may grow to
    `growth` times the solution's size.
    """
    rank, ranks = place
    # The steps after the last weight have nothing to do.
    last = max(flow.system.comm.allgather(times[weights.any(axis=1)].max(initial=flow.start)))
    points = np.unique(np.concatenate([grid.t for grid in grids]))
    points = points[: max(points.searchsorted(last), 1) + 1]
    first, final = points[balanced(len(points) - 1, ranks)[rank : rank + 2]].tolist()
    with closing(_Sweep(flow, grids, times, first, final)) as sweep:
        initial = np.zeros(weights.shape[1])
        task: tuple[Array, States | None, float] = initial.copy(), weights, 0.0
        while True:
            handed, peaks, stops = zip(*gather(sweep.reported(*task)), strict=True)
            if stop := next(filter(None, stops), None):
                raise Stopped(stop, "failed")
            initial += handed[0]
            if not flow.system.anywhere(any(each.any() for each in handed[1:])):
                break
            sweep.peak = max(peaks)
            faded = (
                policy.SHARE_OF_ITERATIONS * sweep.peak / (flow.size * flow.spread * growth * ranks)
            )
            task = (*handed, 0 * initial)[rank + 1], None, faded
        initial += sum(gather(sweep.on_walls))
        initial *= (flow.equation.is_free * sweep.volumes)[:, 0]
        if rank == 0:
            flow.equation.pull_start(initial, sweep.totals)
        return sweep.totals, initial


class _Sweep:
    """Over the steps between two times. Its cotangents are those of `Transposed`, over volumes."""

    def __init__(
        self, flow: Flow, grids: Sequence[Grid], times: Times, first: float, last: float
    ) -> None:
        self._flow = flow
        self._times = times
        self._slice = first, last
        self._grids = grids
        self._transposed = Transposed(flow.system)
        self.volumes = self._transposed.volumes
        self._adjoint = Adjoint(flow.tableau, flow.context_for(self._transposed.system))
        held = self._transposed.held
        is_kept = flow.equation.is_free[held].any()  # as the initial value is on some walls
        self._needs_walls = flow.system.anywhere(is_kept) or flow.equation.has_moving_walls
        values = flow.system.parameters.values
        self.totals = {name: np.zeros(np.shape(values[name])) for name in flow.equation.names}
        self.on_walls = np.zeros(len(self.volumes))  # the cotangent of what stands still
        self.peak = 0.0

    def reported(self, *task: Any) -> tuple[Array | None, float, str | None]:
        """Run, and return what the other time ranks must know, even of a failure."""
        try:
            return self._run(*task), self.peak, None
        except Stopped as stop:
            return None, self.peak, f"{stop}"
        except ExceedsPattern:
            return None, self.peak, "an equation reads beyond the pattern of its Jacobian"

    def _run(self, cotangent: Array, weights: States | None, faded: float) -> Array:
        """Return the cotangent at the start of the slice: 0 if it falls to the size `faded`."""
        flow = self._flow
        self._cotangent = cotangent
        self._weights = weights
        self._faded = faded
        self._adjoint.forget()
        for i, grid in reversed([*enumerate(self._grids)]):
            own = grid.t[(self._slice[0] <= grid.t) & (grid.t <= self._slice[1])]
            if len(own) > 1 and not self._is_over():
                self._segment = flow.path.segment(flow.tools, i)
                self._fresh = grid.fresh
                self._cross(own, 0)
        return self._cotangent

    def close(self) -> None:
        self._adjoint.destroy()
        self._transposed.destroy()

    def _is_over(self) -> bool:
        if (
            self._weights is None
            and self._size(self._cotangent[:, None], self._flow.units) <= self._faded
        ):
            self._cotangent = np.zeros_like(self._cotangent)
            return True
        return False

    def _cross(self, grid: Times, splits: int) -> None:
        flow, count = self._flow, self._flow.tableau.stages
        for part in reversed([*flow.batches(grid, 1)]):
            if self._is_over():
                return
            stages = flow.stages(self._segment, part)
            found = self._transposed.of(stages.found)
            of_sources = np.zeros(stages.along.u.shape)
            for i in reversed(range(len(part) - 1)):
                a, b = part[i : i + 2].tolist()
                if (v := self._step(found, i * count, a, b)) is not None:
                    np.multiply(v, b - a, out=of_sources[:, i * count : (i + 1) * count])
                elif splits < _MOST_SPLITS:
                    self._cross(subdivide(part[i : i + 2], 2), splits + 1)
                else:
                    raise Stopped(
                        f"at t = {a:.10g} the adjoint equations cannot be solved", "failed"
                    )
                if self._is_over():
                    break
            self._integrate(stages, of_sources)
            flow.tools.say(f"back at t = {part[0]:.6g}")

    def _step(self, found: Any, first: int, a: float, b: float) -> Batch | None:
        flow, adjoint = self._flow, self._adjoint
        of_d = self._cotangent[:, None] * flow.tableau.a[-1]
        inside = within(self._times, a, b, flow.start)
        given = outputs = along = None
        if self._weights is not None and flow.system.anywhere(self._weights[inside].any()):
            t, given = self._times[inside], self._weights[inside].T
            along = (
                flow.along(self._segment, t)
                if flow.equation.reads_states
                else Along(t, given, None)
            )
            outputs = flow.equation.pull_whole(given, along) / self.volumes
            on_walls = outputs[self._transposed.held].sum(axis=1)
            outputs[self._transposed.held] = 0.0
            of_d += adjoint.of_outputs((t - a) / (b - a), outputs, a in self._fresh)
        weights = self._weights_for(found.mass if found.mass is None else found.of(first).mass)
        share = np.array([policy.share_of_adjoint(flow.size, flow.system.algebraic)])
        target = Target(
            weights,
            share * self.peak / flow.spread + np.finfo(float).tiny,
            share / flow.tableau.a[-1, -1],
        )
        if (result := adjoint.step(found, first, b - a, of_d, target)) is None:
            return None
        v, change = result
        self._cotangent = self._cotangent + change
        if outputs is not None and given is not None and along is not None:
            self._cotangent += outputs.sum(axis=1)
            self.on_walls[self._transposed.held] += on_walls
            flow.equation.pull_walls(given, along, self.totals)
        self.peak = max(self.peak, self._size(v[:, :1] / flow.tableau.a[-1, 0], weights))
        return v

    def _integrate(self, stages: Stages, of_sources: Batch) -> None:
        """Add the quadrature over some steps to the gradients."""
        equation = self._flow.equation
        equation.pull_source(self.volumes * of_sources, stages.along, self.totals)
        if self._needs_walls:
            on_walls = self._transposed.at_walls(stages.found, of_sources)
            self.on_walls += on_walls.sum(axis=1) / self.volumes[:, 0]
            equation.pull_walls(on_walls, stages.along, self.totals)

    def _weights_for(self, mass: Entries | None) -> Batch:
        """A stage of the adjoint is a cotangent over the mass, whose rows may be in any units."""
        flow = self._flow
        if mass is None:
            return flow.units
        masses = row_sizes(self._transposed.system.pattern.starts, mass)
        moving = np.delete(masses, self._transposed.held)
        least = flow.system.comm.allreduce(moving[moving > 0].min(initial=np.inf), min)
        return flow.units * np.where(masses > 0, masses, least if least < np.inf else 1.0)

    def _size(self, v: Batch, weights: Batch) -> float:
        return float(self._flow.norm.columns(np.ascontiguousarray(v), weights)[0])
