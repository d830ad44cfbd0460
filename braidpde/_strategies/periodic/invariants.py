"""What the equations conserve, and so what a search must leave as the guess has it.

If w f(t, u) does not depend on u, then w M u changes by the same amount in every period. Such w are
sought among some candidates, as combinations that cancel to round-off on scattered states: every w
of a small system, and on a grid the integrals of the fields and their values at each point. If
those are not all, `weights` guesses more.
"""

from typing import NamedTuple

import numpy as np

from ..._base.errors import Stopped
from ..._base.types import Array, Mask, States, Times
from ..._parallel.partition import batches
from ..._systems.border import summed
from ..._systems.state import DiscreteProblem
from ..._systems.system import System
from . import verdicts
from .period import Orbit
from .samples import ROUND_OFF, Samples, largest, scattered

MOST_FOR_ANY = 400  # unknowns, up to which every w can be tried, at two calls for each
_SPARE_SAMPLES = 8  # beyond one for each candidate, so that every part of the period has some
_DEPENDENT = 1e-8  # of a unit vector: what is left of one that others span
_FAR = 1e2, 1e4, 1e6  # periods ahead, by which a sink that waits for a threshold should have opened


class _Sums(NamedTuple):
    """Weighted sums of differences of f, with a column for each sample."""

    changes: Array
    squares: Array  # of their terms, whose round-off adds up at random

    def cancelling(self) -> Array:
        """Return, in rows, the combinations of the sums that are round-off in every sample."""
        count, samples = self.changes.shape
        if not count or samples < count + _SPARE_SAMPLES // 2:  # too few to prove anything
            return np.zeros((0, count))
        sizes = np.sqrt(self.squares.sum(axis=1))
        sizes[sizes == 0] = 1.0
        vectors, values, _ = np.linalg.svd(self.changes / sizes[:, None], full_matrices=False)
        vectors = vectors.T[values <= ROUND_OFF]
        return np.where(abs(vectors) > ROUND_OFF, vectors, 0.0) / sizes

    def rows(self, chosen: slice) -> "_Sums":
        return _Sums(self.changes[chosen], self.squares[chosen])


class Invariants:
    """The directions in which a search may not move. All methods are collective.

    Besides the conserved quantities these are the unknowns that stand `still`, as on a Dirichlet
    side, and the differences between the copies of a scalar.
    """

    def __init__(
        self, state: DiscreteProblem, orbit: Orbit, magnitudes: Array, tries_any: bool,
        drift: Array | None = None, meters: Mask | None = None, guesses: Array | None = None,
    ) -> None:  # fmt: skip
        """With a `drift` for each period, they must also hold where that leads.

        Any `meters` are left as they are. The `guesses` are further candidates, in rows.
        """
        self._state = state
        self._system = system = state if isinstance(state, System) else None
        self._on_grid = system is not None and system.has_grid
        self._groups = state.groups or (system.block_size if system else 1)
        self._hidden = len(state.scalars) * state.block.parts
        self._magnitudes = magnitudes
        self.still = self._prescribed() | (False if meters is None else meters)
        totals = np.eye(state.size) if tries_any else self._totals()
        totals = totals if guesses is None else np.vstack([totals, guesses])
        candidates = np.vstack([totals, *self._at_random_points()[: 1 - tries_any]]) * ~self.still
        parts = slice(len(totals)), slice(len(totals), None)
        samples = Samples(state, orbit, magnitudes)
        t = samples.times(len(totals) + _SPARE_SAMPLES)
        sums, is_moved = self._sums(candidates, samples, t, drift)
        if any(len(sums.rows(part).cancelling()) for part in parts):  # a sink may open but briefly
            t = np.append(t, samples.in_every_step())
            sums, is_moved = self._sums(candidates, samples, t, drift)
        weights, at_points = (sums.rows(part).cancelling() for part in parts)
        if not tries_any:
            self.still |= ~is_moved & self._stand_still(orbit)
        self._at_points = self._pointwise(at_points, orbit)
        self._rows = np.zeros((0, len(magnitudes)))
        rows = self._conserved(weights @ totals * ~self.still, samples)
        self._rows = self._orthonormal(rows, orbit.jumps)

    @property
    def count(self) -> int:
        """Of the conserved quantities. One that holds at every point counts once."""
        return len(self._rows) + len(self._at_points)

    def free(self, v: Array) -> Array:
        """Return the part of a change that a search may make."""
        v = self._tidy(v)
        return v - self.conserved_part(v) if self.count else v

    def conserved_part(self, v: Array) -> Array:
        """Return the least change that alters the conserved quantities as v does."""
        v = self._tidy(v) / self._magnitudes
        part = summed(self._rows @ v, self._state.comm) @ self._rows
        return (part + self._at_each_point(v)) * self._magnitudes

    def _tidy(self, v: Array) -> Array:
        v = np.where(self.still, 0.0, v)
        if self._hidden:
            copies = v.reshape(-1, self._groups)[:, -self._hidden :]
            total = summed(copies.sum(axis=0), self._state.comm)
            copies[...] = total * self._groups / self._state.size
        return v

    def _at_each_point(self, v: Array) -> Array:
        if not len(self._at_points):
            return np.zeros_like(v)
        by_point = v.reshape(-1, self._groups) @ self._at_points.T @ self._at_points
        return np.where(self.still, 0.0, by_point.ravel())

    def _totals(self) -> Array:
        """Return the weights of each field's integral, or of each component's sum."""
        n = len(self._magnitudes)
        volumes = np.ones(n)
        if self._system is not None and self._on_grid:
            volumes = self._system.mesh.volumes.repeat(self._groups)
        return (np.arange(n) % self._groups == np.arange(self._groups)[:, None]) * volumes

    def _at_random_points(self) -> list[Array]:
        """Return random weights for each field of a grid, which only pointwise sums survive."""
        if not self._on_grid:
            return []
        factors = scattered(self._state, 1)[:: self._groups, 0].repeat(self._groups)
        fields = np.arange(self._groups - self._hidden)[:, None]
        return [(np.arange(len(factors)) % self._groups == fields) * factors]

    def _sums(
        self, candidates: Array, samples: Samples, times: Times, drift: Array | None
    ) -> tuple[_Sums, Mask]:
        """Compare f for pairs of states at these times. Also mark where it is ever other than 0."""
        sums = [np.zeros((2, len(candidates), 0))]
        is_moved = np.zeros(len(self.still), bool)
        shifts = [0.0] if drift is None else [k * drift[:, None] for k in (0.0, *_FAR)]
        for seed, part in enumerate(batches(len(times), samples.width)):
            t = times[part]
            base, base_terms = samples.at(t, samples.near(t, 2 * seed))
            for shift in shifts:
                f, terms = samples.at(t, samples.near(t, 2 * seed + 1) + shift)
                terms = np.nan_to_num(terms + base_terms, nan=np.inf, posinf=np.inf)
                is_moved |= terms.any(axis=1)
                sizes = largest(self._state, terms.max(axis=0))
                good = np.isfinite(sizes)
                sizes = np.where(sizes > 0, sizes, 1.0)[good]
                changes, terms = (f - base)[:, good] / sizes, terms[:, good] / sizes
                sums.append(np.array([candidates @ changes, candidates**2 @ terms**2]))
        return _Sums(*summed(np.concatenate(sums, axis=2), self._state.comm)), is_moved

    def _prescribed(self) -> Mask:
        marked = np.zeros(len(self._magnitudes), bool)
        if (system := self._system) is not None and self._on_grid:
            marked[system.held] = True
            system.constrain(
                np.array(system.span[:1] * 2), u := np.tile([0.0, 1.0], (len(marked), 1))
            )
            marked |= u[:, 0] == u[:, 1]
        return marked

    def _stand_still(self, orbit: Orbit) -> Mask:
        """Mark the unknowns that stay as they are if their f is 0, as outside a shape."""
        idle = (orbit.known.u == orbit.end).all(axis=0) & (orbit.start == orbit.end)
        if (system := self._system) is not None and system.has_mass and not self._on_grid:
            u = orbit.end[:, None]
            mass = system.mass(orbit.grid[:1], u, np.zeros_like(u))
            idle &= system.times(mass, np.ones_like(u))[1][:, 0] == mass[system.pattern.diagonal, 0]
        return idle

    def _pointwise(self, found: Array, orbit: Orbit) -> Array:
        """Return an orthonormal basis of what these combinations of fields conserve at a point."""
        system, groups = self._system, self._groups
        if system is None or not len(found):
            return np.zeros((0, groups))
        fields = groups - self._hidden
        weights = self._magnitudes[:, None]
        if system.has_mass:
            u = orbit.end[:, None]
            weights = weights * system.mass(orbit.grid[:1], u)[system.pattern.diagonal]
        weights = np.where(self.still[:, None], np.nan, weights).reshape(-1, groups)[:, :fields]
        most = largest(system, np.fmax.reduce(weights, axis=0, initial=-np.inf))
        least = -largest(system, np.fmax.reduce(-weights, axis=0, initial=-np.inf))
        # A mass that varies, or a reset, would need other combinations at each point.
        usable = (most == least) & (most != 0) & (not len(orbit.jumps))
        found = found[~(abs(found[:, ~usable]) > _DEPENDENT * abs(found).max()).any(axis=1)]
        basis = np.linalg.qr((found * np.where(usable, most, 0.0)).T)[0].T
        return np.hstack([basis, np.zeros((len(basis), self._hidden))])

    def _conserved(self, weights: Array, samples: Samples) -> Array:
        """Return the rows w M."""
        system = self._system
        if system is None or not system.has_mass or not len(weights):
            return weights
        t = samples.times(2)
        u = samples.near(t, 0)
        mass = system.mass(t, u, np.zeros_like(u))
        rows = []
        for entries in (mass[:, 0], mass[:, -1]):
            matrix = system.pattern.matrix(entries).T
            own = slice(system.pattern.first_row, system.pattern.first_row + len(u))
            both = np.array([matrix @ weights.T, abs(matrix) @ np.ones_like(weights.T)])
            product, terms = summed(both, system.comm)
            terms = terms * largest(system, abs(weights).max(axis=1))
            # The equations of a floating field cancel too, but have no mass.
            rows.append(np.where(abs(product) > _DEPENDENT**1.5 * terms, product, 0.0)[own].T)
        if system.anywhere(not np.allclose(rows[0], rows[1], rtol=_DEPENDENT, atol=0.0)):
            raise Stopped(verdicts.VARYING_MASS, "failed")
        return rows[0]

    def _orthonormal(self, rows: Array, jumps: States) -> Array:
        """Return a basis of those that no reset changes, in units of the magnitudes."""
        comm = self._state.comm
        basis = self._rows
        for row in rows:
            row = self._tidy(row) * self._magnitudes
            length = np.sqrt(summed(np.array([row @ row]), comm))[0]
            for _ in range(2):
                row = row - self._at_each_point(row) - summed(basis @ row, comm) @ basis
            left = np.sqrt(summed(np.array([row @ row]), comm))[0]
            if left > _DEPENDENT * length:
                basis = np.vstack([basis, row / left])
        if len(jumps) and len(basis):
            vectors, values, _ = np.linalg.svd(summed(basis @ (jumps / self._magnitudes).T, comm))
            basis = vectors.T[(values > _DEPENDENT).sum() :] @ basis
        return basis
