"""Measure the derivative E of a period, by periods from nearby states.

The iterates alone may miss a slow mode that they have hardly moved, and cannot tell whether a root
is the only one nearby, or stable.
"""

from collections.abc import Callable

import numpy as np

from ..._base.types import Array
from .period import Orbit, PeriodMap, Unfinished
from .secants import Metric, Pair, Secants

_MOST_PROBES = 100  # for one linear system
_MOST_IMAGES = 6  # of a mode that may grow: a note is not worth more periods
_NEW = 1e-6  # of a direction: less is already spanned
_SEEN = 3.0  # times its error, by which a multiplier must exceed 1


class Probes:
    """Orthonormal directions S at the start of an orbit, and their images Y = (I - E) S."""

    def __init__(
        self, periods: PeriodMap, orbit: Orbit, metric: Metric, free: Callable[[Array], Array],
        move: float,
    ) -> None:  # fmt: skip
        """A probe moves the state by this share of its magnitudes."""
        self._periods = periods
        self._orbit = orbit
        self._metric = metric
        self._free = free
        self._share = move
        self._move = move * metric.length(metric.magnitudes)
        self._directions = self._images = np.zeros((0, len(orbit.start)))

    def add(self, direction: Array) -> Pair | None:
        """Probe what is new in a direction, if anything is. It may raise `Unfinished`."""
        metric, orbit = self._metric, self._orbit
        s = metric.split(self._free(direction), self._directions)[1]
        if not (length := metric.length(s)) > _NEW * metric.length(direction):
            return None
        s, move = s / length, self._move
        try:
            end = self._periods(orbit.start + move * s, orbit.scale, is_sampled=False).end
        except Unfinished:  # the state may lie at the edge of where the equations hold
            move = -move
            end = self._periods(orbit.start + move * s, orbit.scale, is_sampled=False).end
        y = self._free(s - (end - orbit.end) / move)
        self._directions = np.vstack([self._directions, s])
        self._images = np.vstack([self._images, y])
        return Pair(s, y, orbit.start, 0.0)

    def solve(self, b: Array, secants: Secants, share: float) -> tuple[Array, bool]:
        """Solve (I - E) d = b, by probing until no more than a share of d is in doubt.

        Returns d, and whether that was reached.
        """
        length = self._metric.length
        first = length(secants.precondition(b))
        for _ in range(_MOST_PROBES):
            d, left = secants.solve(b)
            if length(left) <= share * min(first, length(d) / secants.shortfall()):
                return d, True
            if (pair := self.add(left)) is None:  # the directions span the solution
                return self._on_the_span(b), True
            secants.learn(pair)
        return d, False

    def pursue(self, directions: list[Array], error: float) -> None:
        """Probe a mode that is predicted to grow, and its images until it is seen to."""
        pairs = [pair for direction in directions if (pair := self.add(direction))]
        for _ in range(_MOST_IMAGES):
            if pairs and self.growth(error) is None:
                pairs = [*pairs[1:], *filter(None, [self.add(pairs[0].y)])]

    def mirrored(self) -> "Probes":
        """Return probes to the other side, which differ where the period has a kink."""
        other = Probes(self._periods, self._orbit, self._metric, self._free, -self._share)
        for direction in self._directions:
            other.add(direction)
        return other

    def inverse(self) -> Callable[[Array], Array]:
        """Return the product with (I - E)^-1, if the directions span all that is free."""
        return self._on_the_span

    def gap(self) -> float:
        """Return the least distance of a multiplier from 1, likewise."""
        return float(abs(np.linalg.eigvals(self._projected())).min(initial=1.0))

    def growth(self, error: float) -> float | None:
        """Return the size of the largest multiplier, if it is seen to be above 1."""
        if not len(self._directions):
            return None
        values, vectors = np.linalg.eig(self._projected())
        seen = []
        for value, c in zip(values, vectors.T, strict=True):
            misfit = c @ self._images - value * (c @ self._directions)
            doubt = np.hypot(self._metric.length(misfit.real), self._metric.length(misfit.imag))
            if abs(1 - value) - 1 > error + _SEEN * doubt:
                seen.append(float(abs(1 - value)))
        return max(seen, default=None)

    def _projected(self) -> Array:
        columns = [self._metric.dots(self._directions, y) for y in self._images]
        return np.reshape(columns, (len(columns), len(columns))).T

    def _on_the_span(self, b: Array) -> Array:
        coordinates = self._metric.dots(self._directions, b)
        matrix = self._projected() + np.finfo(float).eps * np.eye(len(coordinates))
        return np.linalg.lstsq(matrix, coordinates, rcond=0.0)[0] @ self._directions
