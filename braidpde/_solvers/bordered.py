"""Correct the solutions of a shifted solver for the border of the Jacobian.

Each shifted system gains the term -h shift U V, and so has a Woodbury formula of its own. A solve
treats all shifts at once, so a set-up takes one solve for each reading, however many stages there
are. With an inexact solver the result is a preconditioner, as its own solutions are.
"""

from collections.abc import Callable

import numpy as np

from .._base.types import Array
from .._systems.border import Border, inverses, summed
from .shifted import Decoupling


class BorderCorrection:
    """For one Jacobian and one step size of each member. All methods are collective."""

    def __init__(
        self, border: Border, h: Array, split: Decoupling, solve: Callable[[Array], Array]
    ) -> None:
        """`solve` is that without the border, and `split` the decoupling which it stands for."""
        self._border = border
        self._split = split
        shifts, apart, together = split
        _, readings, unknowns = border.columns.shape
        to_every_shift = np.ones_like(shifts).view(float) @ together
        # Z, for each reading. It is left in the basis of the stages, as changing that is not cheap.
        self._responses = []
        b = np.empty((unknowns, len(h), len(to_every_shift)))
        for column in border.columns.swapaxes(0, 1):
            for stage, factor in enumerate(to_every_shift):
                np.multiply(column.T, factor, out=b[..., stage])
            self._responses.append(solve(b).swapaxes(0, 1))
        read = np.stack([border.rows @ z for z in self._responses], axis=2)
        read = (summed(read, border.comm) @ apart).view(shifts.dtype)
        steps = np.multiply.outer(h, shifts)
        # NumPy's plain product of complex arrays rounds by where they lie in memory. Stage ranks
        # must agree to the last bit, so these go through `einsum`.
        small = np.eye(readings) - np.einsum("bi,bkli->bikl", steps, read)
        self._inverses = np.einsum("bi,bikl->bikl", steps, inverses(small))
        # What a factor on each shift's response does to the stages, for each of its real parts:
        units = np.eye(len(together)).view(shifts.dtype)
        mixes = apart @ (units[:, None] * units).view(float) @ together
        self._mixes = mixes.reshape(len(units), -1)

    def add_to(self, x: Array) -> None:
        """Correct a solution, which has the shape (unknowns, members, stages)."""
        shifts, apart, _ = self._split
        stages = x.shape[2]
        by_member = x.swapaxes(0, 1)
        read = (summed(self._border.rows @ by_member, self._border.comm) @ apart).view(shifts.dtype)
        factors = np.einsum("bikl,bli->kbi", self._inverses, read, order="C").view(float)
        for z, mix in zip(self._responses, factors @ self._mixes, strict=True):
            by_member += z @ mix.reshape(-1, stages, stages)
