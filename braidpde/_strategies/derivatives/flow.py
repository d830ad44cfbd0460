"""The linear equation along a path, evaluated for the stages of many steps at once."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ..._base.errors import Stopped
from ..._base.types import Array, Batch, Sizes, Times
from ..._kernels.stages import stage_times
from ..._methods.radau.tableau import radau_tableau
from ..._policy.derivatives import longest_for_a_mode, stages_for, working_size
from ..._solvers.choose import shape_of, solver_for
from ..._solvers.shifted import Context
from ..._systems.derivatives.variational import Along, Variational
from ..._systems.discretisation import Discretisation
from ..._systems.system import Linearisation, System
from ..tools import Tools
from .path import Path, Segment

_BATCH_VALUES = 2**20  # of the matrices and the sources of a batch of steps


class Stages(NamedTuple):
    """Those of some consecutive steps, one step after the other."""

    grid: Times
    along: Along
    found: Linearisation


class Flow:
    """`size` is that of the solution in tolerances, and `units` is a change of size 1."""

    def __init__(
        self, tools: Tools, context: Context, path: Path, names: Collection[str], is_full: bool
    ) -> None:
        self.tools = tools
        self.path = path
        self.is_full = is_full
        self.start = path.bounds[0]
        self.span = path.bounds[-1] - self.start
        self.norm = norm = tools.norm
        self._context = context
        peaks, ones = path.peaks[None], np.ones((1, len(path.peaks)))
        self.solution_size = float(norm(peaks, peaks)[0])
        self.size = working_size(self.solution_size, float(norm(ones, ones)[0]))
        # A tolerance that is only relative says nothing of an unknown that stays 0.
        typical = np.where(peaks, peaks, norm.largest_entries(peaks.T)[0] or 1.0).T
        self._weights = norm.weights(typical)
        tolerances = norm.tolerances(typical) * ones.T
        self.units = tolerances / self.sizes_of(tolerances)[0]
        # By how much a relative tolerance may be smaller at other times:
        spreads = tolerances / norm.tolerances(np.abs(np.clip(0.0, path.low, path.high))[:, None])
        self.spread = float(norm.largest_entries(spreads)[0])
        self.equation = Variational(context.system, names, self._typical, is_full)
        self.system = self.equation.system
        solver = solver_for(shape_of(self.context_for(self.system)), coupled=True)
        self.tableau = radau_tableau(stages_for(path.degree, solver.exact))

    def context_for(self, system: System) -> Context:
        return self._context._replace(discretisation=Discretisation(system, self.norm))

    def longest_for(self, rate: float) -> float:
        """Return the longest step that follows a mode which grows at this rate."""
        z = longest_for_a_mode(self.tableau.error_of_a_mode, self.tableau.stages, self.size)
        return z / rate if rate > 0 else np.inf

    def sizes_of(self, changes: Batch) -> Sizes:
        """Measure by the tolerances at the solution's peaks, which are the same at all times."""
        weights = None if self._weights is None else self._weights.repeat(changes.shape[1], axis=1)
        return self.norm.columns(changes, weights)

    def largest(self, values: Array) -> Sizes:
        """Measure an array of the shape (times, unknowns, columns) by each column's largest."""
        return np.max([np.zeros(values.shape[2]), *map(self.sizes_of, values)], axis=0)

    def along(self, segment: Segment, t: Times) -> Along:
        u = segment.states(t)
        if self.system.constrained:
            self.system.constrain(t, u)
        return Along(t, u, segment.rates(t) if self.system.has_mass else None)

    def batches(self, grid: Times, columns: int) -> Iterator[Times]:
        """Cut a grid into parts whose stages make one batch."""
        system, stages = self.system, self.tableau.stages
        entries = system.comm.allreduce(len(system.pattern)) + columns * system.size
        most = min(system.width, _BATCH_VALUES * system.comm.size // entries)
        steps = max(most // stages, 1)
        return (grid[i : i + steps + 1] for i in range(0, len(grid) - 1, steps))

    def stages(self, segment: Segment, grid: Times) -> Stages:
        along = self.along(segment, stage_times(grid[:-1], grid[1:], self.tableau.c).T.ravel())
        found = self.equation.linearised(along)
        if not self.equation.is_constant and self.system.anywhere(
            not np.isfinite(found.jacobian.sum())
        ):
            found = self.equation.linearised(along := along._replace(u=self._in_range(along.u)))
            self.require_finite(found.jacobian, along.t, "the state")
        return Stages(grid, along, found)

    def require_finite(self, values: Array, t: Times, by: str) -> None:
        """Refuse derivatives that are not, given with a last axis for these times."""
        if self.system.anywhere(not np.isfinite(values.sum())):
            is_bad = ~np.isfinite(values.reshape(-1, values.shape[-1]).sum(axis=0))
            first = min(self.system.comm.allgather(t[: len(is_bad)][is_bad].min(initial=t[-1])))
            raise Stopped(
                f"at t = {first:.6g} the equations have no finite derivative by {by}, as a root or "
                "a logarithm has none at 0: move away from there, or smooth the equations",
                "failed",
            )

    def _typical(self, u: Batch) -> Batch:
        """Return a change of some states that is as many tolerances as the solution."""
        units = np.minimum(self.units, self.norm.tolerances(u))
        return self.size * np.where(u == 0, self.units, units)

    def _in_range(self, u: Batch) -> Batch:
        """Take back what a polynomial overshoots, as it does below a concentration of 0."""
        low = self.path.low[:, None]
        return u.clip(
            np.where(low < -self.units, low, np.maximum(low, 0.0)),
            np.maximum(self.path.high[:, None], low),
        )

    def destroy(self) -> None:
        self.equation.destroy()
