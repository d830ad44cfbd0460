"""The guess with which Newton's method starts a step."""

import numpy as np

from ..._base.types import Array, Batch
from ..._kernels import collocation
from ..._space.norm import Norm

_UNIFORM = np.zeros((0, 1))
_MOST_SHARE = 1.1  # of the last miss: more would amplify noise from step to step
_LEAST_SHARE = 0.3  # a miss that repeats less than this is noise


class Predictor:
    """Continues the last polynomial, and adds the amount by which that missed in the last step.

    The controller keeps that miss nearly constant, at hundreds of tolerances. It is added only as
    far as doing so would have helped in the step before.
    """

    def __init__(self, c: Array, norm: Norm, shape: tuple[int, ...]) -> None:
        self._c = c
        self._norm = norm
        self._shape = shape
        self._plain, self._miss = np.zeros((2, *shape))
        self._shares = np.zeros(shape[1])
        self._ratios = np.ones(2 * shape[1])

    def guess(self, hint: Array | None, h: Array, continued: bool) -> Array:
        """Return the increments. `continued` says that the last step was near this one."""
        if hint is None:
            return np.zeros(self._shape)
        guess = collocation.predict(hint, h, self._c)
        members = len(h)
        self._ratios[members:] = self._ratios[:members]
        self._ratios[:members] = h / hint[:, -1]
        if not continued:
            self.forget()
        collocation.add_last_miss(
            guess, self._plain, self._miss, self._shares, self._ratios, self._c
        )
        return guess

    def learn(self, d: Array, weights: Batch | None) -> None:
        """Take in the increments that a step with a hint has found."""
        weights = _UNIFORM if weights is None else weights
        both, square = self._norm.total(
            collocation.compare_misses(d, self._plain, self._miss, weights)
        )
        self._plain, self._miss = self._miss, self._plain
        for b, share in enumerate((both / square).tolist()):
            self._shares[b] = min(share, _MOST_SHARE) if share > _LEAST_SHARE else 0.0

    def forget(self) -> None:
        self._shares[:] = self._miss[:] = 0.0
