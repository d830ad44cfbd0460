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
        columns = np.broadcast_to(border.columns, (len(h), readings, unknowns))
        # For each member, reading and shift: Z, and then I - h shift V Z.
        solved = [
            solve(np.multiply(u.T[..., None], to_every_shift, order="C"))
            for u in columns.swapaxes(0, 1)
        ]
        parts = np.stack(solved, axis=2).swapaxes(0, 1) @ apart
        self._responses = parts.reshape(len(h), unknowns, -1)
        read = summed(border.rows @ self._responses, border.comm).view(shifts.dtype)
        steps = np.multiply.outer(h, shifts)
        # NumPy's plain product of complex arrays rounds by where they lie in memory. Stage ranks
        # must agree to the last bit, so these go through `einsum`.
        small = np.einsum("bi,bkli->bikl", steps, read.reshape(len(h), readings, readings, -1))
        self._inverses = np.einsum("bi,bikl->bikl", steps, inverses(np.eye(readings) - small))
        # What a factor on each shift's response does to the stages, for each of its real parts:
        units = np.eye(len(together)).view(shifts.dtype)
        self._mixes = ((units[:, None] * units).view(float) @ together).reshape(len(units), -1)

    def add_to(self, x: Array) -> None:
        """Correct a solution, which has the shape (unknowns, members, stages)."""
        shifts, apart, _ = self._split
        by_member = x.swapaxes(0, 1)
        read = (summed(self._border.rows @ by_member, self._border.comm) @ apart).view(shifts.dtype)
        factors = np.einsum("bikl,bli->bki", self._inverses, read, order="C").view(float)
        by_member += self._responses @ (factors @ self._mixes).reshape(len(read), -1, x.shape[2])
