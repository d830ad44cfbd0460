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
        self._miss = np.zeros(shape)
        self._shares = np.zeros(shape[1])
        self._ratios = np.ones(shape[1])  # of the last step to the one before

    def guess(self, hint: Array | None, h: Array, continued: bool) -> Array:
        """Return the increments. `continued` says that the last step was near this one."""
        self._next_hint = np.empty((len(h), self._miss[:, 0].size + 1))
        # For one member the increments are the hint, but for its last entry.
        guess = self._next_hint[0, :-1] if len(h) == 1 else np.empty(self._miss.size)
        guess = guess.reshape(self._miss.shape)
        if hint is None:
            guess[...] = 0.0
            return guess
        if not continued:
            self.forget()
        collocation.predict(hint, h, self._c, self._miss, self._shares, self._ratios, guess)
        self._ratios = h / hint[:, -1]
        return guess

    def hint_of(self, d: Array, h: Array) -> Array:
        """Return the hint of a step, whose increments d have been solved for in the last guess."""
        if len(h) > 1:
            collocation.make_hint(d, h, self._next_hint)
        self._next_hint[:, -1] = h
        return self._next_hint

    def learn(self, d: Array, hint: Array, h: Array, weights: Batch | None) -> None:
        """Take in the increments that a step with a hint has found."""
        weights = NO_WEIGHTS if weights is None else weights
        sums = np.empty((2, len(h)))
        collocation.renew_miss(d, hint, h, self._c, self._miss, weights, sums)
        self._norm.total(sums)
        self._shares[:] = [share_of_miss(*pair) for pair in sums.T.tolist()]

    def forget(self) -> None:
        self._shares[:] = self._miss[:] = 0.0
