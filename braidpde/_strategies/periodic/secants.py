"""A model of the inverse of I - E, where E is the derivative of a period.

It is a preconditioner P, corrected so that it maps each known image y = (I - E) s to its s. On
pairs from the iterates that is Anderson's method, and on pairs from differences it is GMRES (Walker
and Ni 2011).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._base.types import Array
from ..._space.norm import Norm

_MOST_PAIRS = 120  # each keeps five states
_INDEPENDENT = 1e-7  # of an image: less than this is round-off, whatever its error is said to be
_MOST_ERROR = 0.3  # of an image: a pair with more teaches nothing


class Metric:
    """Lengths in which each unknown counts by its magnitude. Collective over the space ranks."""

    def __init__(self, magnitudes: Array, norm: Norm) -> None:
        self.magnitudes = magnitudes
        self._norm = norm

    def dots(self, rows: Array, v: Array) -> Array:
        """Return the product of each row with v."""
        return self._norm.total(rows @ (v / self.magnitudes / self.magnitudes))

    def length(self, v: Array) -> float:
        v = v / self.magnitudes
        return float(np.sqrt(self._norm.total(np.array([v @ v]))[0]))

    def split(self, v: Array, basis: Array) -> tuple[Array, Array]:
        """Return v's coordinates in some orthonormal rows, and what is left of it."""
        first = self.dots(basis, v)
        v = v - first @ basis
        second = self.dots(basis, v)  # as one pass loses the orthogonality of a small remainder
        return first + second, v - second @ basis


@dataclass
class Pair:
    s: Array
    y: Array
    at: Array  # the state at which it holds
    error: float  # of y, as a share of it
    image: Array | None = None  # P y


class Secants:
    def __init__(self, precondition: Callable[[Array], Array], metric: Metric) -> None:
        self.precondition = precondition
        self._metric = metric
        self.pairs: list[Pair] = []  # the latest first
        self._staleness: Callable[[Pair], float] = lambda pair: 0.0
        self._basis: tuple[Array, Array] | None = None

    def renew(self, precondition: Callable[[Array], Array], metric: Metric) -> None:
        self.precondition, self._metric, self._basis = precondition, metric, None
        for pair in self.pairs:
            pair.image = None

    def learn(self, pair: Pair) -> None:
        if pair.error < _MOST_ERROR:
            self.pairs = [pair, *self.pairs[: _MOST_PAIRS - 1]]
            self._basis = None

    def forget(self, error: float = 0.0) -> None:
        """Keep only the pairs with less than this error."""
        self.pairs, self._basis = [pair for pair in self.pairs if pair.error < error], None

    def age(self, staleness: Callable[[Pair], float]) -> None:
        """Add this to the error of each pair but the latest, as the derivative is not constant."""
        self._staleness, self._basis = staleness, None

    def solve(self, r: Array) -> tuple[Array, Array]:
        """Return the solution of (I - E) d = r, and its part that rests on P alone."""
        moves, images = self._orthonormal()
        shares, left = self._metric.split(self.precondition(r), images)
        return shares @ moves + left, left

    def shortfall(self) -> float:
        """Return the most by which P has been seen to fall short of the inverse."""
        moves = self._orthonormal()[0]
        return max([1.0, *map(self._metric.length, moves)])

    def _orthonormal(self) -> tuple[Array, Array]:
        """Return combinations of the s whose P y are orthonormal, and those.

        A pair is dropped if what it adds to later ones is within its error.
        """
        if self._basis is not None:
            return self._basis
        metric, kept = self._metric, list[Pair]()
        moves, images = np.empty((2, len(self.pairs), len(metric.magnitudes)))
        for pair in self.pairs:
            if pair.image is None:
                pair.image = self.precondition(pair.y)
            k = len(kept)
            shares, left = metric.split(pair.image, images[:k])
            error = pair.error + (self._staleness(pair) if kept else 0.0)
            length = metric.length(left)
            if length > max(error, _INDEPENDENT) * metric.length(pair.image):
                moves[k], images[k] = (pair.s - shares @ moves[:k]) / length, left / length
                kept.append(pair)
        self.pairs = kept
        self._basis = moves[: len(kept)], images[: len(kept)]
        return self._basis
