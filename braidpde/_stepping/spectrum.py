"""How stiff a system is."""

from collections.abc import Callable

import numpy as np

from .._base.types import Array, Batch, States, Times
from .._kernels.columns import sum_of_squares
from .._space.norm import Norm
from .._systems.system import System

_ITERATIONS = 6
_AVERAGED = 4  # the last growth factors: a pair of complex eigenvalues makes them alternate


def spectral_radius(
    slope: Callable[[Times, Batch], Batch], system: System, norm: Norm, t: Times, u: States
) -> Array:
    """Estimate the largest |lambda| of the Jacobian of `slope`, by power iteration on differences.

    Each unknown is measured in its own difference increment, so that no units matter.
    """

    def length(v: Batch) -> Array:
        return np.sqrt(norm.total(sum_of_squares(v)) / system.size)

    u = np.array(u.T, order="C")
    base, delta = slope(t, u).copy(), system.increments(u, norm.tolerances(u))
    v = np.repeat(np.sin(2.4 * np.arange(1, len(u) + 1) ** 2)[:, None], len(t), axis=1)
    growth = [length(v)]
    for _ in range(_ITERATIONS):
        v = (slope(t, u + delta * (v / (growth[-1] + np.finfo(float).tiny))) - base) / delta
        growth.append(length(v))
    return np.fmin(np.prod(np.array(growth[-_AVERAGED:]) ** (1 / _AVERAGED), axis=0), np.inf)
