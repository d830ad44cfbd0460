"""LU factors with pivoting, by LAPACK or SuperLU, on one rank."""

from collections.abc import Callable

import numpy as np

from .._base.types import Array
from .._space.pattern import Pattern
from .._systems.system import Linearisation
from .shifted import ShiftedSolver

_DENSE_SHARE = 0.1  # of the entries, from which a matrix is best treated as full

Solve = Callable[[Array, bool], Array]  # (b, whether with the conjugate transpose) -> x


class PivotedLU(ShiftedSolver):
    """Factors each shifted system by itself. It suits any pattern, and zeros on the diagonal."""

    exact = True
    setup_cost = 10.0

    def setup(self, found: Linearisation, h: Array) -> None:
        pattern = self.system.pattern
        self._factors = [
            [
                _factored(pattern, found.of(b).shifted(pattern, h[b] * shift)[:, 0])
                for shift in self.coupling.exact.shifts
            ]
            for b in range(self.members)
        ]

    def solve(self, b: Array, out: Array, transposed: bool = False) -> None:
        split = self.coupling.exact.transposed() if transposed else self.coupling.exact
        x = split.separate(b)
        for member, lane in np.ndindex(x.shape[1:]):
            x[:, member, lane] = self._factors[member][lane](x[:, member, lane], transposed)
        split.combine(x, out)

    def solve_transposed(self, b: Array, out: Array) -> None:
        self.solve(b, out, transposed=True)


def _factored(pattern: Pattern, values: Array) -> Solve:
    """Factor a real or complex matrix. A singular one gives no finite solution."""
    from scipy.linalg import get_lapack_funcs
    from scipy.sparse.linalg import splu

    # Rows are scaled alike, or pivots would be chosen by the units of the equations.
    scale = 1 / np.maximum.reduceat(np.abs(values), pattern.starts[:-1])
    matrix = pattern.matrix(values * scale[pattern.rows])
    if len(pattern) >= _DENSE_SHARE * pattern.size**2:
        factor, solve = get_lapack_funcs(("getrf", "getrs"), (values,))
        lu, pivots, _ = factor(matrix.toarray("F"), overwrite_a=True)
        return lambda b, transposed: (
            scale * solve(lu, pivots, b, 2)[0] if transposed else solve(lu, pivots, scale * b)[0]
        )
    try:
        factors = splu(matrix.tocsc())
    except RuntimeError:
        return lambda b, transposed: np.nan * b
    return lambda b, transposed: (
        scale * factors.solve(b, "H") if transposed else factors.solve(scale * b)
    )
