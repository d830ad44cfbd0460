"""How stiff a system is."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.types import Array, Batch, Mask, States, Times
from .._kernels.columns import sum_of_squares
from .._space.norm import Norm
from .._systems.system import System
from .tableau import Tableau

_ITERATIONS = 6
_AVERAGED = 4  # the last growth factors: a pair of complex eigenvalues makes them alternate
_OSCILLATING = np.radians(75)  # beyond it, a step damps less than a method's error can amplify


class Eigenvalue(NamedTuple):
    """The one of largest size, for each member."""

    radius: Array
    oscillates: Mask  # whether it is near the imaginary axis

    @classmethod
    def zero(cls, members: int) -> "Eigenvalue":
        return cls(np.zeros(members), np.zeros(members, bool))

    def as_felt_by(self, tableau: Tableau) -> "Eigenvalue":
        """Return it as the real one that would be stable for the same steps of a method."""
        factor = np.where(self.oscillates, tableau.stability / tableau.stability_of_waves, 1.0)
        return self._replace(radius=factor * self.radius)


def dominant_eigenvalue(
    slope: Callable[[Times, Batch], Batch], system: System, norm: Norm, t: Times, u: States,
    iterations: int = _ITERATIONS,
) -> Eigenvalue:  # fmt: skip
    """Estimate the largest lambda of the Jacobian of `slope`, by power iteration on differences.

    Two iterations turn a vector by twice the angle of lambda, which tells a mode that decays from
    one that oscillates.
    Each unknown is measured in its own difference increment, so that no units matter.
    """

    def length(v: Batch) -> Array:
        return np.sqrt(norm.total(sum_of_squares(v)) / system.size)

    u = np.array(u.T, order="C")
    base = slope(t, u).copy()
    delta = system.increments(u, norm.tolerances(u))
    v = np.repeat(np.sin(2.4 * np.arange(1, len(u) + 1) ** 2)[:, None], len(t), axis=1)
    growth = [length(v)]
    units: list[Batch] = []  # the last two vectors, of length 1
    for _ in range(iterations):
        units = [*units[-1:], v / (growth[-1] + np.finfo(float).tiny)]
        v = (slope(t, u + delta * units[-1]) - base) / delta
        growth.append(length(v))
    last = np.array(growth[1:][-_AVERAGED:])
    radius = np.fmin(np.prod(last ** (1 / len(last)), axis=0), np.inf)
    cosine = norm.total((units[0] * v).sum(axis=0)) / (system.size * growth[-1])
    from_real_axis = np.arccos(np.clip(np.nan_to_num(cosine, nan=1.0), -1, 1)) / 2
    return Eigenvalue(radius, from_real_axis > _OSCILLATING)
