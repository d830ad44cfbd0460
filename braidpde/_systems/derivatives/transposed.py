"""The transposed equations, in a form that the solvers of the plain ones take as well.

With V the volumes of the cells, the adjoint unknown is V^-1 times the cotangent, and its matrix is
V^-1 J^T V. For diffusion that is J itself, and a drift is only reversed, so multigrid serves it.

Transposed, an unknown that stands still would gather what its neighbours hand on, and hand nothing
back. That is found apart, by `at_walls`. In the matrix it stands still as before, at 0.
"""

import numpy as np
from scipy import sparse

from ..._base.types import Array, Batch, Entries, Indices
from ..._space.ghosts import Ghosts
from ..._space.pattern import Pattern
from ..border import Border, summed
from ..system import Linearisation, System


class Transposed:
    """Has a `system` whose pattern holds both. All methods are collective."""

    def __init__(self, system: System) -> None:
        own, comm = system.pattern, system.comm
        n = len(system.initial)
        numbers = (comm.exscan(len(own)) or 0) + np.arange(len(own))  # of the entries of all ranks
        turned = _turned(system, numbers + 1)
        is_same = np.array_equal(turned.indptr, own.starts)
        is_same = is_same and np.array_equal(turned.indices, own.columns)
        self._is_own = not system.anywhere(not is_same)
        self.system = system
        mirrored, straight = turned.data - 1, numbers
        if not self._is_own:
            both = Pattern.of(turned, matrix := own.matrix(numbers + 1), first_row=own.first_row)
            self.system = system.on_pattern(both)
            mirrored, straight = both.entries_of(turned) - 1, both.entries_of(matrix) - 1
        pattern, ghosts = self.system.pattern, self.system.ghosts

        self.volumes = (system.volumes if system.has_grid else np.ones(n))[:, None]
        self.held = getattr(system, "held", np.zeros(0, int))
        self._moving = np.ones((n, 1))
        self._moving[self.held] = 0.0
        ratios = ghosts.gather(self.volumes) / self.volumes[pattern.rows]
        in_moving_row, of_moving = self._moving[pattern.rows], ghosts.gather(self._moving)
        # The entries towards a wall multiply zeros. Multigrid reads the coefficients from them.
        sources = np.where(of_moving[:, 0] > 0, mirrored, straight)
        factors = in_moving_row * np.where(of_moving > 0, ratios, 1.0)
        self._jacobian = _Picker(system, numbers, sources, factors)
        self._mass = _Picker(system, numbers, mirrored, ratios) if system.has_mass else None
        self._on_walls = np.flatnonzero(in_moving_row == 0)
        self._walls = _Picker(system, numbers, mirrored[self._on_walls], ratios[self._on_walls])
        self._last: tuple[Linearisation, Linearisation] | None = None

    def of(self, found: Linearisation) -> Linearisation:
        if self._last is None or self._last[0] is not found:
            mass = None if found.mass is None or self._mass is None else self._mass(found.mass)
            border = found.border and Border(
                found.border.rows * (self._moving / self.volumes).T,
                found.border.columns * self.volumes.T,
                found.border.comm,
            )
            self._last = found, Linearisation(self._jacobian(found.jacobian), mass, border)
        return self._last[1]

    def at_walls(self, found: Linearisation, v: Batch) -> Batch:
        """Return J^T V v in the rows that stand still, and 0 in the others."""
        pattern, ghosts = self.system.pattern, self.system.ghosts
        terms = self._walls(found.jacobian) * ghosts.extend(v)[ghosts.local[self._on_walls]]
        result = np.zeros_like(v)
        if len(self.held):
            firsts = pattern.rows[self._on_walls].searchsorted(self.held)
            result[self.held] = self.volumes[self.held] * np.add.reduceat(terms, firsts)
        if (border := found.border) is not None:
            read = summed(border.columns @ (self.volumes * v).T[..., None], border.comm)
            result[self.held] += (border.rows[..., self.held] * read).sum(axis=1).T
        return result

    def destroy(self) -> None:
        for picker in filter(None, (self._jacobian, self._mass, self._walls)):
            picker.destroy()
        if not self._is_own:
            self.system.destroy_pattern()


class _Picker:
    """Fetches entries of any rank by their numbers, times some factors. The number -1 gives 0."""

    def __init__(self, system: System, own: Indices, wanted: Indices, factors: Array) -> None:
        self._ghosts = Ghosts(system.comm, len(own), np.where(wanted < 0, own[0], wanted))
        self._factors = factors * (wanted >= 0)[:, None]

    def __call__(self, entries: Entries) -> Entries:
        picked = self._ghosts.gather(np.ascontiguousarray(entries))
        picked *= self._factors
        return picked

    def destroy(self) -> None:
        self._ghosts.destroy()


def _turned(system: System, values: Indices) -> sparse.csr_matrix:
    """Return this rank's rows of the transpose of a matrix on the pattern."""
    pattern, comm = system.pattern, system.comm
    if comm.size == 1:
        return pattern.matrix(values).T.tocsr()
    triples = np.array([values, pattern.columns, pattern.first_row + pattern.rows])
    owners = np.searchsorted(comm.allgather(pattern.first_row), pattern.columns, side="right") - 1
    values, rows, columns = np.hstack(
        comm.alltoall([triples[:, owners == r] for r in range(comm.size)])
    )
    shape = len(system.initial), pattern.size
    matrix = sparse.csr_matrix((values, (rows - pattern.first_row, columns)), shape)
    matrix.sort_indices()
    return matrix
