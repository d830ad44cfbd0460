"""Butcher tableaux, as data that checks itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.linalg import matrix_power
from numpy.polynomial import Polynomial

from .._base.types import Array

_PROBED = 0.5  # of a step: far from the stages at which the slope of its polynomial is set


def padded(rows: Sequence[Any], length: int) -> Array:
    """Return a matrix whose rows are filled up with zeros."""
    return np.array([[*row, *[0.0] * (length - len(row))] for row in rows])


_NO_GROWTH = 1e-12  # in a step: round-off in a factor that is 1


@dataclass(frozen=True)
class Tableau:
    """A Runge-Kutta method whose first stage is explicit and whose last stage is its result.

    `rows` are the later rows of A, each ending in the common diagonal `gamma`, which is zero
    for an explicit method. A method with no explicit stage gives the first one no weight.
    """

    rows: Sequence[Sequence[float]]
    embedded: Sequence[float]
    order: int
    estimate_order: int
    caution: float = 1  # a factor on the estimate
    lower_difference: Sequence[float] = ()  # the weights of a second estimate, of lower order
    # Dense output is Hermite's cubic, plus terms with these weights, which may need more stages.
    dense_weights: Sequence[Sequence[float]] = ()
    dense_rows: Sequence[Sequence[float]] = ()
    # A factor on the jump of h^2 p'' between the dense polynomials p of two steps, if that is to
    # count as a second estimate.
    error_per_bend: float = 0.0
    partner_rows: Sequence[Sequence[float]] = ()  # of the explicit method of an IMEX pair

    def __post_init__(self) -> None:
        assert all(len(row) == i + 2 and row[-1] == self.gamma for i, row in enumerate(self.rows))
        assert abs(self.c[-1] - 1) < 1e-14 and abs(self.error_weights.sum()) < 1e-14
        # A stage outside its step would look past a breakpoint or the end of the problem.
        assert self.c.min() >= 0 and self.c.max() < 1 + 1e-14

    @cached_property
    def gamma(self) -> float:
        return self.rows[0][-1]

    @cached_property
    def stages(self) -> int:
        return len(self.rows) + 1

    @cached_property
    def a(self) -> Array:
        return padded([[], *self.rows], self.stages)

    @cached_property
    def partner(self) -> Array:
        return padded([[], *self.partner_rows], self.stages)

    @cached_property
    def a_with_dense(self) -> Array:
        """With the stages for dense output, if it needs any, and last one on its polynomial."""
        probe = [self._polynomial_weights(0, _PROBED)] if self.dense_rows else []
        return padded([[], *self.rows, *self.dense_rows, *probe], self.dense_polynomials.shape[1])

    @cached_property
    def dense_polynomials(self) -> Array:
        """The weights on the slopes that `stages.dense_values` nests."""
        count = self.stages + len(self.dense_rows) + bool(self.dense_rows)
        b = padded(self.rows[-1:], count)[0]
        (first, last) = np.eye(count)[[0, self.stages - 1]]
        return padded([b, first - b, 2 * b - first - last, *self.dense_weights], count)

    @cached_property
    def defect_weights(self) -> Array:
        """Weights on the slopes that give p' - f(p) at the last stage of `a_with_dense`."""
        weights = self._polynomial_weights(1, _PROBED)
        weights[-1] -= 1
        return weights

    @cached_property
    def curvatures(self) -> Array:
        """Weights on the slopes that give h p'' at the start and at the end, in two rows."""
        return np.array([self._polynomial_weights(2, share) for share in (0.0, 1.0)])

    def _polynomial_weights(self, derivative: int, share: float) -> Array:
        x = Polynomial([0, 1])
        factor = Polynomial([1])
        weights = np.zeros(self.dense_polynomials.shape[1])
        for power, row in enumerate(self.dense_polynomials):
            factor = factor * (1 - x if power % 2 else x)
            weights += factor.deriv(derivative)(share) * row
        return weights

    @cached_property
    def c(self) -> Array:
        return self.a.sum(axis=1)

    @cached_property
    def error_weights(self) -> Array:
        return self.caution * (self.a[-1] - self.embedded)

    @cached_property
    def lower_weights(self) -> Array | None:
        return padded([self.lower_difference], self.stages)[0] if self.lower_difference else None

    @cached_property
    def uses_first_stage(self) -> bool:
        return bool(self.a[:, 0].any() or self.embedded[0])

    @cached_property
    def stability(self) -> float:
        """The length of the stable part of the negative real axis."""
        return self._stable_along(-1.0)

    @cached_property
    def stability_of_waves(self) -> float:
        """The length of the stable part of the imaginary axis."""
        return self._stable_along(1j)

    def _stable_along(self, direction: complex) -> float:
        if self.gamma and not self.partner_rows:
            return np.inf
        lengths = np.linspace(0.01, 10, 1000)
        z = direction * lengths
        a = self.partner if self.partner_rows else self.a
        growth = np.polyval(
            [self.a[-1] @ matrix_power(a, k).sum(axis=1) for k in range(len(a))[::-1]], z
        )
        return float(lengths[np.argmax(np.abs(1 + z * growth) > 1 + _NO_GROWTH) - 1])

    @cached_property
    def _trees(self) -> Array:
        """The terms in the series of each stage's slope, by order, as far as they are of use."""
        c = self.c
        if not np.allclose(self.a @ c, c**2 / 2):  # with stage order 1, terms of order 2 differ
            return np.array([c**0, c])
        return np.array([c**0, c, c**2, c**3, self.a @ c**2])

    @cached_property
    def second_derivative(self) -> Array:
        """Weights on the slopes that give h u'' at the end of the step."""
        first = int(not self.uses_first_stage and self.stages > 2)
        trees = self._trees[: self.stages - first, first:]
        derivatives = np.array([0, 1, 2, 3, 1])[: len(trees)]
        return np.append(np.zeros(first), np.linalg.lstsq(trees, derivatives, rcond=1e-10)[0])

    @cached_property
    def smooth_predictor(self) -> Array:
        """Weights that predict each stage's slope from earlier ones, to the highest order.

        An extra, last column weighs h u'' at the start of the step.
        """
        weights = np.zeros((self.stages, self.stages + 1))
        trees = np.column_stack([self._trees, np.arange(len(self._trees)) == 1])
        for i in range(1, self.stages):
            known = [*range(i), -1] if i < len(trees) else list(range(i))
            terms = trees[: i + 1]
            weights[i, known] = np.linalg.lstsq(terms[:, known], terms[:, i], rcond=1e-10)[0]
        return weights

    @cached_property
    def safe_predictor(self) -> Array:
        """Weights that put each stage on the line through u and the nearest earlier stage.

        Stage values stay bounded after a stiff perturbation, where slopes do not.
        """
        target = np.zeros_like(self.a)
        for i in range(2, self.stages):
            j = 1 + np.argmin(np.abs(np.log(self.c[1:i] / self.c[i])))
            target[i] = self.a[j] * self.c[i] / self.c[j]
        return self.on_increments(target - self.a)

    @cached_property
    def last_slope(self) -> Array:
        """Weights that guess each stage's increment to be that of the stage before."""
        return np.eye(self.stages, self.stages + 1, -1)

    def on_increments(self, weights: Array) -> Array:
        """Turn weights on earlier slopes into those on increments, shaped as the predictors are."""
        return np.pad(np.tril(weights, -1), ((0, 0), (0, 1))) / self.gamma
