"""The operators whose plain form is a compiled loop, restated for a trace.

Each is a few sparse matrices along one axis, with elementwise arithmetic between them.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from .._base.types import Array
from .._kernels.operators import Runs
from .._trace.array import Traced
from .._trace.graph import SUM_OVER_RANKS, Collective, Operator
from .differences import Ends, Formula, second_difference
from .fluxes import limited
from .ghosts import Ghosts
from .line import REACH
from .matrix import Matrix, with_halo
from .operators import Operators
from .readings import Weights


class TracingOperators(Operators):
    """Stands in for the plain ones during a trace, and leaves its matrices with them.

    It sends no message, as the trace may fail on one rank alone.
    """

    def __init__(self, plain: Operators) -> None:
        vars(self).update(vars(plain))

    def diffusion(self, t: Any, u: Any, boundary: Any, k: Any, mean: str) -> Any:
        """A traced number, such as a parameter, needs no faces.

        Its shape must tell, not its values: those may be all alike on some of the ranks alone.
        """
        if isinstance(k, Traced) and not k.extent:
            return k * self.laplacian(t, u, boundary)
        return super().diffusion(t, u, boundary, k, mean)

    def _sum(self, u: Any, weights: Weights) -> Any:
        mesh, tracer = self._mesh, u.tracer
        points = np.arange(mesh.count)[weights.points]
        row = Runs.of(np.array([0, len(points)]), points, weights.values)
        shared = mesh.comm.size > 1
        add_up = Collective((lambda v: mesh.comm.Allreduce(MPI.IN_PLACE, v)) if shared else None)
        own = u.times(Operator(row)).value()
        return Traced(
            tracer, (), own.mapped(lambda x: tracer.collective(SUM_OVER_RANKS, x, add_up))
        )

    def _diffuse(self, axis: int, closed: Ends, harmonic: bool) -> Callable[[Any, Any], Any]:
        points, weights, _ = second_difference(self._mesh.axes[axis], closed)

        def through_faces(u: Traced, k: Traced) -> Traced:
            u, k = with_halo(u, self._halo), with_halo(k, self._halo)
            fluxes = []
            for side in (0, 2):
                pair, reach = points[:, [side, 1]], (side - 1,)
                rise = Formula(pair, weights[:, [side]] * [1, -1], reach)
                shares = [(1, 0), (0, 1)] if harmonic else [(0.5, 0.5)]
                mean, *other = (
                    self._times(
                        k, axis, (closed, side, each), Formula(pair, 0.0 * pair + each, reach)
                    )
                    for each in shares
                )
                if harmonic:
                    middle = 0.5 * (mean + other[0])
                    mean = np.where(middle != 0, mean * (other[0] / middle), middle)
                fluxes.append(mean * self._times(u, axis, (closed, side), rise, differences=True))
            return fluxes[0] + fluxes[1]

        return through_faces

    def _advect(self, axis: int, closed: Ends, scheme: str) -> Callable[[Any, Any], Any]:
        """As `operators.advect`. Each point stands for the face above it."""
        along = self._mesh.axes[axis]
        n, gaps, areas = len(along), along.gaps, along.areas.copy()
        here = np.arange(n)
        if not along.periodic:
            areas[[0, -1]] = 0.0

        def times(v: Traced, name: str, weights: dict[int, Any], differences: bool = False) -> Any:
            points = here[:, None] + list(weights)
            points = points % n if along.periodic else points.clip(0, n - 1)
            factors = np.column_stack([np.full(n, 1.0) * each for each in weights.values()])
            formula = Formula(points, factors, tuple(weights))
            return self._times(v, axis, (closed, name), formula, differences)

        def slope_behind(u: Traced, forward: Traced) -> Any:
            """At an end, a value is extended so that the limiter gives the slope that it should."""
            ends = [(here == end) & (not along.periodic) for end in (0, n - 2)]
            first, last = (end * (not shut) for end, shut in zip(ends, closed, strict=True))
            beside = gaps[:-1], np.roll(gaps[1:], -1)
            left, right = (
                np.divide(gaps[1:], other, out=np.zeros(n), where=(other > 0) & ~end)
                for other, end in zip(beside, ends, strict=True)
            )
            from_left = times(u, "left", {-1: -left, 0: left - first, 1: first}, True)
            from_right = times(u, "right", {0: last, 1: right - last, 2: -right}, True)
            return np.where(forward, from_left, from_right)

        def through_faces(u: Traced, velocity: Traced) -> Traced:
            u = with_halo(u, self._halo)
            mean = {0: 0.5, 1: 0.5}
            speed = times(with_halo(velocity, self._halo), "mean", mean)
            if scheme == "central":
                value = times(u, "mean", mean)
            else:
                value = np.where(forward := speed >= 0, u, times(u, "next", {1: 1.0}))
            if scheme == "limited":
                rise = times(u, "rise", {0: -1.0, 1: 1.0}, True)
                value += 0.5 * limited(slope_behind(u, forward), np.where(forward, rise, -rise))
            balance = {-1: areas[:-1] / along.volumes, 0: -areas[1:] / along.volumes}
            return times(with_halo(speed * value, self._halo), "balance", balance)

        return through_faces

    def _times(
        self, v: Traced, axis: int, name: tuple, formula: Formula, differences: bool = False
    ) -> Any:
        """Apply a formula to a field that has its halo."""
        if (key := ("traced", axis, *name)) not in self._matrices:
            self._matrices[key] = Matrix(self._mesh, {axis: formula}, differences, self._halo)
        return v.times(self._matrices[key].operator)

    @cached_property
    def _halo(self) -> Ghosts:
        """The points within `REACH` along any axis."""
        mesh = self._mesh
        near: list[Array] = [np.zeros(0, int)]
        for i, axis in enumerate(mesh.axes if mesh.comm.size > 1 else ()):
            points = np.arange(len(axis))[:, None] + np.arange(-REACH, REACH + 1)
            points = points % len(axis) if axis.periodic else points.clip(0, len(axis) - 1)
            near.append(mesh.moved(i, points).ravel())
        return mesh.ghosts_for(np.concatenate(near))
