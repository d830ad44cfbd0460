"""The guess with which Newton's method starts a step."""

import numpy as np

from ..._base.types import Array, Batch
from ..._kernels import collocation
from ..._kernels.compiler import shared
from ..._space.norm import NO_WEIGHTS, Norm

_MOST_SHARE = 1.1  # of the last miss: more would amplify noise from step to step
_LEAST_SHARE = 0.3  # a miss that repeats less than this is noise


@shared
def share_of_miss(both: float, square: float) -> float:
    """Return how much of a miss to add, from its product with the one before and that's square."""
    share = both / square if square else 0.0
    return min(share, _MOST_SHARE) if share > _LEAST_SHARE else 0.0


class Predictor:
    """Continues the last polynomial, and adds the amount by which that missed in the last step.

    The controller keeps that miss nearly constant, at hundreds of tolerances. It is added only as
    far as doing so would have helped in the step before.
    """

    def __init__(self, c: Array, norm: Norm, shape: tuple[int, ...]) -> None:
        self._c = c
        self._norm = norm
        self._shape = shape
        self._miss = np.zeros(shape)
        self._shares = np.zeros(shape[1])
        self._ratios = np.ones(shape[1])  # of the last step to the one before

    def guess(self, hint: Array | None, h: Array, continued: bool) -> Array:
        """Return the increments. `continued` says that the last step was near this one."""
        if hint is None:
            return np.zeros(self._shape)
        if not continued:
            self.forget()
        guess = np.empty(self._shape)
        collocation.predict(hint, h, self._c, self._miss, self._shares, self._ratios, guess)
        self._ratios = h / hint[:, -1]
        return guess

    def learn(self, d: Array, hint: Array, h: Array, weights: Batch | None) -> None:
        """Take in the increments that a step with a hint has found."""
        weights = NO_WEIGHTS if weights is None else weights
        collocation.renew_miss(
            d, hint, h, self._c, self._miss, weights, sums := np.empty((2, len(h)))
        )
        self._norm.total(sums)
        self._shares[:] = [share_of_miss(*pair) for pair in sums.T.tolist()]

    def forget(self) -> None:
        self._shares[:] = self._miss[:] = 0.0
