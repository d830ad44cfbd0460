"""Find the border of a Jacobian on a grid, from differences.

A reading is a weighted sum of a *density* over the points. Its column of the border is the change
of f when it alone is moved, and later readings follow. Its row comes from the changes of its
density while all readings are held. A density depends on nearby points alone, so many points can
move in one call, and most often all can.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import sparse

from .._base.types import Array, Batch, Indices, Times
from .._parallel.partition import batches
from .._space.calculus import Calculus
from .._space.colouring import tiled
from .._space.ghosts import Ghosts
from .._space.norm import EPS
from .._space.reach import Reach
from .._space.readings import Weights
from .._space.stencil import stencil_of
from .border import Border, summed
from .reach import watching_sums
from .system import System

# Points that a density may reach: two nested one-sided formulas. Whatever reads further is
# left to the Krylov method, as any term outside the pattern is.
_FARTHEST = 4
_PROBE = 0.9  # the factor on the points whose reach is looked for


class _Reading(NamedTuple):
    density: Array
    weights: Weights
    value: Array


class _Neighbours(NamedTuple):
    """The points whose densities each point can change, and colours that keep those apart."""

    colours: Indices
    palette: int
    near: sparse.csr_matrix | None  # None if that is the point itself
    ghosts: Ghosts | None


class Couplings:
    """Makes the borders of a system and of its implicit part. All methods are collective."""

    def __init__(self, calculus: Calculus) -> None:
        self._calculus = calculus
        self._mesh = calculus.mesh
        self._neighbours: dict[bool, _Neighbours] = {}  # by whether there is an explicit term

    def border(
        self, system: System, t: Times, u: Batch, rate: Batch | None, moves: Batch
    ) -> Border | None:
        """Return None if nothing is read, or if the user's function raises on this trial state."""
        plain = system.with_facts(trace=None)
        if system.has_explicit not in self._neighbours:
            self._neighbours[system.has_explicit] = self._find_neighbours(plain)
        try:
            return self._differences(plain, t, u, rate, (u + moves) - u)
        except Exception as error:  # the residual decides the fate of the step
            if not system._may_forgive(error):
                raise
            return None

    def destroy(self) -> None:
        for each in self._neighbours.values():
            if each.ghosts is not None:
                each.ghosts.destroy()

    def _differences(
        self, system: System, t: Times, u: Batch, rate: Batch | None, moves: Batch
    ) -> Border | None:
        comm, members = system.comm, len(t)
        f, base = self._run(system, t, u, rate, lambda k, value, part: value)
        # The real and the imaginary part of a reading each count as one.
        slots = [
            (k, unit)
            for k, each in enumerate(base)
            for unit in (1, 1j)[: 1 + np.iscomplexobj(each.value)]
        ]
        if not slots:
            return None
        rows = self._rows(system, t, u, rate, moves, base, slots)
        rows[~np.isfinite(rows)] = 0.0  # any finite matrix will do
        # Each moves as far as the unknowns' own moves would take it. One that these do not move
        # has no use for a column.
        values = np.array([(base[k].value / unit).real for k, unit in slots])
        steps: Array = (values + summed(np.einsum("bki,ib->kb", abs(rows), moves), comm)) - values
        steps[~np.isfinite(steps)] = 0.0
        offsets = np.zeros((len(base), len(slots), members), complex)
        for slot, (k, unit) in enumerate(slots):
            offsets[k, slot] = unit * steps[slot]

        def moved(k: int, value: Array, part: slice) -> Array:
            offset = offsets[k].ravel()[part] if k < len(base) else np.zeros(1)
            return value + (offset if np.iscomplexobj(value) else offset.real)

        after = self._run(system, *_copies(len(slots), t, u, rate), moved)[0]
        changes = after.reshape(len(u), len(slots), members) - f[:, None]
        columns = np.ascontiguousarray((changes / steps).T)
        columns[~np.isfinite(columns)] = 0.0
        return Border(columns, rows, comm)

    def _rows(
        self, system: System, t: Times, u: Batch, rate: Batch | None, moves: Batch,
        base: list[_Reading], slots: list[tuple[int, complex]],
    ) -> Array:  # fmt: skip
        colours, palette, near, ghosts = self._neighbours[system.has_explicit]
        points, members = self._mesh.count, len(t)
        components = len(u) // points
        own = (colours[:, None] * components + np.arange(components)).reshape(-1, 1, 1)
        rows = np.zeros((members, len(slots), points, components))
        group = max(system.width // members, 1)  # colours at once, which bounds the memory
        for part in batches(palette * components, group):
            moving = np.arange(palette * components)[part]
            states = u[:, None] + moves[:, None] * (own == moving[:, None])
            times, _, rates = _copies(len(moving), t, u[:0], rate)
            after = self._held(system, times, states.reshape(len(u), -1), rates, base)
            for slot, (k, unit) in enumerate(slots):
                if k >= len(after):  # the function has taken another branch
                    continue
                (where, weights), before = base[k].weights, base[k].density
                rise = after[k].density[where].reshape(len(weights), len(moving), members)
                change = np.zeros((points, len(moving), members))
                change[where] = weights[:, None, None] * ((rise - before[where, None]) / unit).real
                if near is not None and ghosts is not None:
                    change = (near @ ghosts.extend(change.reshape(points, -1))).reshape(
                        change.shape
                    )
                for i, (colour, c) in enumerate(zip(*np.divmod(moving, components), strict=True)):
                    np.copyto(rows[:, slot, :, c], change[:, i].T, where=colours == colour)
        return rows.reshape(members, len(slots), -1) / moves.T[:, None]

    def _find_neighbours(self, system: System) -> _Neighbours:
        mesh = self._mesh
        try:
            reach = [self._reach_along(system, axis) for axis in range(len(mesh.axes))]
        except Exception as error:  # the states are made up
            if not system._may_forgive(error):
                raise
            reach = [2] * len(mesh.axes)  # as far as any one operator reads
        if not any(reach):
            return _Neighbours(np.zeros(mesh.count, int), 1, None, None)
        box = np.indices(2 * np.array(reach) + 1).reshape(len(reach), -1).T - reach
        pattern, colours, palette, _ = stencil_of(mesh, 1, box, Reach(), set())
        ghosts = Ghosts(mesh.comm, mesh.count, pattern.columns)
        shape = mesh.count, len(ghosts.extend(np.zeros((mesh.count, 1))))
        near = sparse.csr_matrix((np.ones(len(pattern)), ghosts.local, pattern.starts), shape)
        return _Neighbours(colours, palette, near, ghosts)

    def _reach_along(self, system: System, axis: int) -> int:
        """Move layers of points near both ends and in the middle, and see what that changes."""
        mesh = self._mesh
        n, index = len(mesh.axes[axis]), mesh.index[axis]
        inward = np.arange(1, _FARTHEST + 1)
        layers = np.unique(np.r_[inward, n // 2, n - 1 - inward].clip(0, n - 1))
        t, u = system._times([0.382]), system.generic_states(1)
        rate = u if system.has_mass else None
        base = self._run(system, t, u, rate, lambda k, value, part: value)[1]
        distances = abs(index[:, None] - layers)
        if mesh.axes[axis].periodic:
            distances = np.minimum(distances, n - distances)
        factors = np.where(distances == 0, _PROBE, 1.0).repeat(len(u) // mesh.count, axis=0)
        times, _, rates = _copies(len(layers), t, u[:0], rate)
        after = self._held(system, times, u * factors, rates, base)
        reach = 0
        for old, new in zip(base, after, strict=False):
            # Vector and scalar loops need not round alike.
            changed = abs(new.density - old.density) > 1e3 * EPS * abs(old.density)
            reach = max(reach, distances[changed].max(initial=0))
        return min(mesh.comm.allreduce(int(reach), MPI.MAX), _FARTHEST)

    def _held(
        self, system: System, t: Times, u: Batch, rate: Batch | None, base: list[_Reading]
    ) -> list[_Reading]:
        """Return the densities for some copies of a batch, with its readings as they were."""

        def held(k: int, value: Array, part: slice) -> Array:
            return np.resize(base[k].value, len(t))[part] if k < len(base) else value

        return self._run(system, t, u, rate, held)[1]

    def _run(
        self, system: System, t: Times, u: Batch, rate: Batch | None,
        answer: Callable[[int, Array, slice], Array],
    ) -> tuple[Batch, list[_Reading]]:  # fmt: skip
        """Evaluate, with answer(its number, its value, the members) in place of each reading."""

        def call(part: slice) -> tuple[Batch, list[_Reading]]:
            seen: list[_Reading] = []

            def watch(v: Array, weights: Weights, value: Array) -> Array:
                seen.append(_Reading(v.copy(), weights, value.copy()))
                return answer(len(seen) - 1, value, part)

            batch = (x if x is None else np.ascontiguousarray(x[..., part]) for x in (t, u, rate))
            system.work.requests += len(t[part])
            system.work.evaluations += 1
            with watching_sums(self._calculus, watch):
                return system._evaluate(*batch).copy(), seen  # type: ignore[arg-type]

        runs = [call(part) for part in batches(len(t), 1 if system._one_by_one else system.width)]
        if len(runs) == 1:
            return runs[0]
        readings = [
            _Reading(
                np.hstack([each.density for each in same]),
                same[0].weights,
                np.hstack([each.value for each in same]),
            )
            for same in zip(*(seen for _, seen in runs), strict=False)
        ]
        return np.hstack([f for f, _ in runs]), readings


def _copies(count: int, t: Times, u: Batch, rate: Batch | None) -> tuple[Times, Batch, Any]:
    return tiled(t, count), tiled(u, count), None if rate is None else tiled(rate, count)
