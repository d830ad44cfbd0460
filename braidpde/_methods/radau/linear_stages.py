"""Solve the stage equations of a linear problem, for any number of right-hand sides at once.

    M[i] d[i] - h sum_j mixing[j, i] J[j] y[j] = source[i],   with  y = base + d @ to_rises.

Each stage has its own J and M, and Newton's matrix has those of the middle one. So this is the
simplified Newton's method of the steps, with one set of factors for all right-hand sides. As the
equations are linear, it needs none of the safeguards.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Batch, Sizes
from ..._kernels import collocation, linear
from ..._solvers.matrix import NewtonMatrix
from ..._solvers.shifted import Context, Coupling
from ..._systems.border import summed
from ..._systems.system import Linearisation

_NO_MASS = np.zeros((0, 1))
_ONE_SOLVE = 1e-11  # the relative error that the change of basis for eight stages leaves
_FAILURES_OF_A_STEP = 2  # in a row, after which a shorter step is no cure for a weak solver
_MOST_ITERATIONS = 30
_STALLED = 30.0  # times its target: corrections that stall below that are round-off
_SLOW = 0.7  # a rate
_LEAST_RATE = 0.05  # that is believed, as the first corrections may fall faster than the error


class Verdict(Enum):
    GOING, DONE, FAILED = range(3)


def verdict_on(recent: Array, count: int) -> Verdict:
    """Judge an iteration by a row for each of its last corrections, in units of their targets."""
    last = recent[-1]
    if not (worst := last.max()) < np.inf:
        return Verdict.FAILED
    if count == 1 or worst == 0:
        return Verdict.DONE if worst <= _LEAST_RATE else Verdict.GOING
    rates = np.fmax((last / recent[0]) ** (1 / (len(recent) - 1)), _LEAST_RATE)
    is_slow = rates > _SLOW
    is_open = np.where(is_slow, last > _STALLED, last * rates > 1 - rates)
    if not is_open.any():
        return Verdict.DONE
    is_hopeless = count >= _MOST_ITERATIONS or (count > 3 and (is_slow & is_open).any())
    return Verdict.FAILED if is_hopeless else Verdict.GOING


class Target(NamedTuple):
    """The error that an iteration may leave: the larger of two sizes, for each member."""

    weights: Batch | None  # of the norm
    absolute: Sizes
    relative: Sizes  # of the size of the stages


class LinearStages:
    """Arrays of stages have the shape (unknowns, members, stages)."""

    def __init__(
        self, context: Context, coupling: Coupling, to_rises: Array, mixing: Array
    ) -> None:
        self.matrix = NewtonMatrix(context, coupling, 1)
        self._system = context.system
        self._norm = context.discretisation.norm
        self._to_rises = to_rises
        self._mixing = mixing
        self._failures = 0

    def is_direct(self, found: Linearisation, target: Target) -> bool:
        """Tell whether one solve gives the stages, from any guess."""
        is_constant = all(each is None or each.shape[1] == 1 for each in found[:2])
        is_enough = self.matrix.solver.exact and target.relative.min() >= _ONE_SOLVE
        return is_enough and is_constant and found.border is None

    def solve(
        self, found: Linearisation, first: int, h: float, base: Array, source: Array, d: Array,
        target: Target,
    ) -> Array | None:  # fmt: skip
        """Improve the guess d in place, and return y; or None if the step should be shorter.

        The step's stages are the members of `found` from the `first` on.
        """
        stages = d.shape[2]
        middle = found if found.jacobian.shape[1] == 1 else found.of(first + stages // 2)
        guess = None if self.matrix.solver.exact else d.copy()
        while True:
            self.matrix.setup(middle, np.array([h]))
            y = self._iterate(found, first, h, base, source, d, target)
            self._failures = 0 if y is not None else self._failures + 1
            if y is not None or guess is None or not self._strengthen(middle is found):
                return y
            d[...] = guess

    def destroy(self) -> None:
        self.matrix.solver.destroy()

    def _strengthen(self, is_constant: bool) -> bool:
        solver = self.matrix.solver
        may_shorten = solver.suits_shorter_steps or not is_constant
        if may_shorten and self._failures <= _FAILURES_OF_A_STEP:
            return False
        return not solver.exact and (solver.refit() or self.matrix.escalate())

    def _iterate(
        self, found: Linearisation, first: int, h: float, base: Array, source: Array, d: Array,
        target: Target,
    ) -> Array | None:  # fmt: skip
        y, r, correction = np.empty((3, *d.shape))
        change = np.empty(d.shape[:2])
        collocation.place(base, d, self._to_rises, y)
        mixing = collocation.padded(h * self._mixing)
        sizes: list[Sizes] = []
        allowed = target.absolute
        while True:
            self._residual(found, first, mixing, y, d, source, r)
            self.matrix.solve(r, correction)
            collocation.correct(correction, self._to_rises, base, d, y, change)
            sizes.append(self._norm.columns(change, target.weights))
            if len(sizes) == 1 and self.is_direct(found, target):
                return y if np.isfinite(sizes[0]).all() else None
            if len(sizes) == 1:
                reached = self._norm.columns(y[..., -1].copy(), target.weights)
                allowed = np.maximum(allowed, target.relative * reached)
            verdict = verdict_on(np.array(sizes[-3:]) / allowed, len(sizes))
            if verdict is not Verdict.GOING:
                return y if verdict is Verdict.DONE else None

    def _residual(
        self, found: Linearisation, first: int, mixing: Array, y: Array, d: Array, source: Array,
        out: Array,
    ) -> None:  # fmt: skip
        system, (n, members, stages) = self._system, d.shape

        def extended(v: Array) -> Array:
            return system.ghosts.extend(v.reshape(n, -1)).reshape(-1, members, stages)

        mass, rates = (_NO_MASS, d) if found.mass is None else (found.mass, extended(d))
        rows = system.pattern.starts, system.ghosts.local
        linear.residual(*rows, found.jacobian, mass, first, extended(y), rates, source, mixing, out)
        if found.border is not None:
            border = found.border.of(slice(first, first + stages))
            read = summed(border.rows @ y.transpose(2, 0, 1), border.comm)
            slopes = (border.columns.swapaxes(1, 2) @ read).transpose(1, 2, 0)
            out -= slopes @ mixing[:stages, :stages]
