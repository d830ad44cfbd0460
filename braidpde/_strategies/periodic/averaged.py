"""What the Jacobians along an orbit predict of a period, with no step taken.

A period multiplies a small change by a matrix E, and Newton's method needs (I - E)^-1. Here that is
(I / K + I - E)^-1, a backward Euler step of K periods along the transient, and E comes from the
mean Jacobian J. For a small system E = exp(T J) is formed. Otherwise the inverse is taken as
I + K (M - K T J)^-1 M, which is right for slow modes and for stiff ones, and within 30% between.
"""

from collections.abc import Callable

import numpy as np

from ..._base.types import Array, Entries, Times
from ..._parallel.partition import batches
from ..._policy.periodic import HORIZON
from ..._solvers.matrix import NewtonMatrix
from ..._solvers.shifted import ONE_STAGE, Context
from ..._systems.border import Border, inverses
from ..._systems.system import Linearisation
from .invariants import Invariants
from .period import FEW, Orbit
from .samples import scattered
from .secants import Metric

# Unknowns up to which E is formed: always, as that takes no time; and if a mode may oscillate. The
# shifted system knows nothing of one that fits the period.
_ALWAYS_DENSE, _MOST_DENSE = 64, 600
_TURNING = 2.0  # radians in a period, from which a mode may come near to fitting it
_MOST_FOR_EIGENVECTORS = 150  # unknowns: beyond, they would take longer than the search
# Leaps, of which each brings out the modes that grow in about so many periods, to within tenfold:
_HORIZONS = 3.0, 200.0, 2e4
_KRYLOV = 10  # vectors for each: a mode that grows lies outside the cluster of those that decay
_SETTLED = 0.1  # of its distance from that cluster: the misfit of a mode that has been found
_SPANNED = 1e-10  # of an image: what is left of one that holds nothing new
_MOST_PIECES = 200  # of a period, each with a Jacobian of its own
_NEGLIGIBLE = 1e-100  # of an entry: products that underflow are very slow
_SQUARINGS = 14  # then a mode that turns by 100 radians is right to 3e-7
# Of the approximation (1 + z / 3) / (1 - 2 z / 3 + z^2 / 6) to exp(z), which vanishes at infinity:
_POLE = 2 + 2**0.5 * 1j
_RESIDUE = (6 + 2 * _POLE) / (2j * _POLE.imag)


class Averaged:
    """A preconditioner for the search. All methods are collective over the space ranks."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._system = system = context.system
        self._may_be_dense = system.comm.size == 1 and not system.has_null_space
        self._may_be_dense &= system.size <= _MOST_DENSE
        self._is_dense = False
        self._matrix: NewtonMatrix | None = None
        self._period = system.span[1] - system.span[0]
        self._monodromy = np.zeros((0, 0))
        self._mean: Linearisation | None = None
        self._is_built = False

    def linearise(self, orbit: Orbit) -> None:
        system, known = self._system, orbit.known
        if self._is_built and system.linear:
            return
        self._is_built = True
        known = known.where(slice(None, None, len(known.t) // _MOST_PIECES + 1))
        known = known.where(slice(1)) if system.linear else known
        found = []
        for part in batches(len(known.t), system.width):
            u = known.u[part].T.copy()
            t = np.maximum(known.t[part], np.nextafter(system.span[0], np.inf))
            rate = np.zeros_like(u) if system.has_mass else None
            tolerances = self._context.discretisation.norm.tolerances(u)
            batch = self._context.jacobians.at(t, u, rate, tolerances)
            # Any finite matrix will do, as true periods judge what comes of it.
            batch = batch._replace(jacobian=np.nan_to_num(batch.jacobian, posinf=0.0, neginf=0.0))
            found += [batch.of(b) for b in range(len(t))]
        spans = np.diff(np.r_[system.span[0], (known.t[1:] + known.t[:-1]) / 2, system.span[1]])
        if not (self._may_be_dense and system.size <= FEW):
            found, spans = [_mean_of(found, spans / self._period)], np.array([self._period])
        self._mean = found[0]
        self._is_dense = self._may_be_dense and (
            system.size <= _ALWAYS_DENSE or self._may_oscillate(self._mean)
        )
        if self._is_dense:
            self._monodromy = self._product(found, spans)

    def inverse(self, invariants: Invariants, periods: float = HORIZON) -> Callable[[Array], Array]:
        """Return the product with (I / K + I - E)^-1, for K periods. It serves until the next."""
        fading = self._fading(periods)

        def apply(r: Array) -> Array:
            r = invariants.free(r)
            kept = fading(r)
            if invariants.count:  # along the modes that belong to them, which K has amplified
                kept = kept - fading(invariants.conserved_part(kept))
            d = invariants.free(periods * kept + r * (not self._is_dense))
            return r if self._system.anywhere(not np.isfinite(d).all()) else d

        return apply

    def growing(self) -> list[Array]:
        """Return the real and imaginary parts of the mode that grows most, if one is seen to."""
        if not self._knows_all_modes:
            return []
        values, vectors = np.linalg.eig(self._monodromy)
        k = abs(values).argmax()
        return [vectors[:, k].real, vectors[:, k].imag] if abs(values[k]) > 1 + 10 / HORIZON else []

    def fastest(self, invariants: Invariants, metric: Metric) -> tuple[float, list[Array]]:
        """Return the largest real part of E - I that is seen, or 0, and the parts of its mode.

        No earlier `inverse` serves after this.
        """
        if self._knows_all_modes:
            values, vectors = np.linalg.eig(self._monodromy)
            k = values.real.argmax()
            found = [(values[k].real - 1, vectors[:, k])]
        else:
            found = []
            for periods in _HORIZONS:
                found = found or self._outliers(invariants, metric, periods)
        rate, mode = max(found, key=lambda each: each[0], default=(0.0, np.zeros(0)))
        return (float(rate), [mode.real, mode.imag]) if rate > 10 / HORIZON else (0.0, [])

    def destroy(self) -> None:
        if self._matrix is not None:
            self._matrix.solver.destroy()

    @property
    def _knows_all_modes(self) -> bool:
        is_known = self._is_dense and bool(np.isfinite(self._monodromy).all())
        return is_known and len(self._monodromy) <= _MOST_FOR_EIGENVECTORS

    def _outliers(
        self, invariants: Invariants, metric: Metric, periods: float
    ) -> list[tuple[float, Array]]:
        """Return modes that grow, with their rates, by Arnoldi's method on a leap.

        That maps a rate z to 1 / (1 - K z), and so all that decay into the disc over (0, 1).
        """
        fading = self._fading(periods)
        v = invariants.free(
            fading(invariants.free(scattered(self._system, 1)[:, 0] * metric.magnitudes))
        )
        basis, matrix = np.zeros((0, len(v))), np.zeros((_KRYLOV + 1, _KRYLOV))
        length = metric.length(v)
        for k in range(_KRYLOV):
            if not _SPANNED * abs(matrix).max() < length < np.inf:
                break
            basis = np.vstack([basis, v / length])
            matrix[: k + 1, k], v = metric.split(invariants.free(fading(basis[k])), basis)
            matrix[k + 1, k] = length = metric.length(v)
        if not (len(basis) and np.isfinite(matrix).all()):
            return []
        values, vectors = np.linalg.eig(matrix[: len(basis), : len(basis)])
        outside = abs(values - 0.5) - 0.5
        found = (length * abs(vectors[-1]) < _SETTLED * outside) & (outside > _SPANNED**0.5)
        rates = (1 - 1 / values[found]).real / periods
        return list(zip(rates, vectors.T[found] @ basis, strict=True))

    def _may_oscillate(self, found: Linearisation) -> bool:
        """Look for a flow, or for two unknowns that drive each other in opposite senses."""
        system = self._system
        if system.has_grid and not system.diffuses:
            return True
        pattern, entries = system.pattern, found.jacobian[:, 0]
        if found.mass is not None:
            masses = found.mass[pattern.diagonal, 0]
            entries = entries / np.where(masses == 0, np.inf, masses)[pattern.rows]
        rates = pattern.matrix(entries)
        return bool(rates.multiply(rates.T).min() < -((_TURNING / self._period) ** 2))

    def _fading(self, periods: float) -> Callable[[Array], Array]:
        """Return the map to what so many periods leave of a change."""
        system, mean = self._system, self._mean
        assert mean is not None
        if self._is_dense:
            identity = np.eye(system.size)
            return inverses(identity + periods * (identity - self._monodromy)).dot
        matrix = self._matrix = self._matrix or NewtonMatrix(self._context, ONE_STAGE, 1)
        matrix.setup(mean, np.array([periods * self._period]))

        def fading(v: Array) -> Array:
            b = v[:, None] if mean.mass is None else system.times(mean.mass, v[:, None])[0]
            return matrix.solve(np.array(b[..., None], order="C"))[:, 0, 0]

        return fading

    def _product(self, found: list[Linearisation], spans: Times) -> Array:
        """Return the product of exp(h M^-1 J) over the pieces, where M may be singular."""
        pattern, size = self._system.pattern, self._system.size

        def dense(entries: list[Entries]) -> Array:
            matrices = np.zeros((len(entries), size, size))
            matrices[:, pattern.rows, pattern.columns] = np.hstack(entries).T
            return matrices

        jacobians = dense([each.jacobian for each in found])
        for matrix, each in zip(jacobians, found, strict=True):
            if each.border is not None:
                matrix += each.border.columns[0].T @ each.border.rows[0]
        masses = [each.mass for each in found if each.mass is not None]
        mass = dense(masses) if masses else np.eye(size)
        shifted = spans[:, None, None] / 2**_SQUARINGS * jacobians - _POLE * mass
        pieces: Array = 2 * (_RESIDUE * inverses(shifted)).real @ mass
        for _ in range(_SQUARINGS):
            pieces[abs(pieces) < _NEGLIGIBLE] = 0.0
            pieces = pieces @ pieces
        product = pieces[0]
        for piece in pieces[1:]:
            product = piece @ product
        return product


def _mean_of(found: list[Linearisation], shares: Array) -> Linearisation:
    def mean(parts: list[Array]) -> Array:
        return np.tensordot(shares, parts, 1)

    masses = [each.mass for each in found if each.mass is not None]
    borders = [each.border for each in found if each.border is not None]
    border = None
    if borders and len({each.rows.shape for each in borders}) == 1 and len(borders) == len(found):
        columns, rows = mean([b.columns for b in borders]), mean([b.rows for b in borders])
        border = Border(columns, rows, borders[0].comm)
    jacobian = mean([each.jacobian for each in found])
    return Linearisation(jacobian, mean(masses) if masses else None, border)
