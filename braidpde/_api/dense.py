"""The solution at any time, as `solve_ivp` offers it."""

from typing import Any

import numpy as np

from .._base.polynomials import lagrange
from .._base.types import Array, States, Times
from .._policy.grids import subdivide

_ROUNDING = 4 * float(np.finfo(float).eps)


class DenseOutput:
    """Between each two knots, the polynomial through equally spaced states.

    Attributes
    ----------
    ts : ndarray
        The knots: the time grid, with long steps halved where no polynomial would follow them.
    t_min, t_max : float
        Its ends.
    """

    def __init__(self, knots: Times, t: Times, states: States, degree: int, sign: float) -> None:
        """The output times `t` include all the nodes. Ours are `sign` times the user's."""
        self._knots = knots
        self._degree = degree
        self._sign = sign
        self._states = states[np.minimum(t.searchsorted(subdivide(knots, degree)), len(t) - 1)]
        self.ts = sign * knots
        self.t_min = self.ts.min()
        self.t_max = self.ts.max()

    def __call__(self, t: Any) -> Array:
        """Return the states at the times t, with shape (n,) or (n, len(t))."""
        knots = self._knots
        degree = self._degree
        times = self._sign * np.ravel(t).astype(float)
        if len(knots) == 1:
            values = self._states[np.zeros(len(times), int)]
        else:
            piece = np.clip(knots.searchsorted(times, side="right") - 1, 0, len(knots) - 2)
            places = degree * ((times - knots[piece]) / (knots[piece + 1] - knots[piece]))
            weights = lagrange(np.arange(degree + 1.0), places)
            values = np.zeros((len(times), self._states.shape[1]), self._states.dtype)
            for i in range(degree + 1):
                values += weights[:, [i]] * self._states[degree * piece + i]
            if (beyond := times > knots[-1]).any():
                values[beyond] = self._extrapolate(times[beyond])
        return values.T.reshape(values.shape[1], *np.shape(t))

    def _extrapolate(self, times: Times) -> States:
        """Continue the last polynomial, without the differences that are only round-off.

        An event may have cut the last step to a sliver, so the one before serves if it is longer.
        """
        lengths = np.diff(self._knots[-3:])
        degree = self._degree
        piece = len(self._knots) - 1 - len(lengths) + int(lengths.argmax())
        start = self._knots[piece]
        gap = lengths.max() / degree
        rows = self._states[degree * piece :][: degree + 1]
        noise = _ROUNDING * (
            np.abs(rows).max(axis=0) + np.abs(rows[1] - rows[0]) * abs(start) / gap
        )
        values = np.zeros((len(times), rows.shape[1]), rows.dtype)
        binomial = np.ones((len(times), 1))
        for k in range(degree + 1):
            values += binomial * np.where(np.abs(rows[0]) > 2**k * noise * (k > 0), rows[0], 0)
            binomial = binomial * ((times[:, None] - start) / gap - k) / (k + 1)
            rows = np.diff(rows, axis=0)
        return values
