"""A step of Radau's method that is under way while its start is still changing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Batch, Times
from ..._kernels.stages import stage_times
from ..._solvers.matrix import NewtonMatrix
from ..._systems.coarser import Coarser
from ..protocol import Step
from .linearised import response
from .stepper import Radau

_MOST_LOST = 0.05  # of a move: Newton's own iterations leave about as much


class Carrier(NamedTuple):
    """A step that is linearised on a coarser grid."""

    coarser: Coarser
    matrix: NewtonMatrix
    decay: Batch  # at each fine unknown, about the rate of the slowest mode that this grid lacks

    def response(self, e: Batch, size_of: Callable[[Batch], float]) -> Batch | None:
        """As `response`, unless too much of e is too fine for this grid, and outlasts the step."""
        coarse = self.coarser.restrict_error(e)
        rest = (e - self.coarser.transfer.interpolate(coarse)) * np.exp(-self.matrix.h * self.decay)
        if not size_of(rest) <= _MOST_LOST * size_of(e):
            return None
        return self.coarser.transfer.interpolate(response(self.matrix, coarse))


class InFlight:
    """Newton's iterations take turns with moves of the start, and a true solve ends them.

    It uses its stepper's solver, so that stepper may take no other step meanwhile.
    Sizes are in units of the tolerance.
    """

    def __init__(
        self, radau: Radau, t0: float, t1: float, guess: Batch, carrier: Carrier | None
    ) -> None:
        """`guess` has a column for the start, and one for each stage.

        The step's own linear solver carries the moves that the `carrier` cannot.
        """
        self._radau = radau
        self._ends = np.array([t0]), np.array([t1])
        self._times = stage_times(*self._ends, radau.tableau.c)
        self._solver, self._predictor = radau.begin_at(*self._ends, guess)
        self._equations = self._solver.equations
        self._carrier = carrier

    @property
    def start(self) -> Array:
        return self._equations.start[:, 0]

    @property
    def end(self) -> Array:
        return self._equations.y[:, 0, -1]

    @property
    def hint(self) -> Array:
        return self._predictor.hint_of(self._equations.d, self._equations.h)

    @property
    def price_of_jacobian(self) -> float:
        """In iterations. That of linear equations is never worth it."""
        return np.inf if self._equations.jacobians.linear else self._solver.calls_for_jacobian

    def iterate(self) -> float:
        """Take one iteration, and return the size of its correction."""
        self._last = self._equations.iterate()
        return float(np.fmin(self._last[0], np.inf))

    def linearise(self) -> None:
        """Make a new Jacobian at the present stages."""
        self._solver.forget()
        self._solver.refresh()

    def move(self, start: Array) -> float:
        """Start from another state, and return how far that is from the last."""
        equations = self._equations
        change = start[:, None] - equations.start
        size = self._size_of(change)
        if 0 < size < np.inf:
            moves = self._carrier and self._carrier.response(change, self._size_of)
            if moves is None:
                moves = response(equations.matrix, change)
            equations.d[:, 0] += (moves - change) @ equations.coupling.to_increments
            equations.start[:, 0] = start
            equations.base[...] = equations.start[..., None]
            equations.begin(self._times, equations.d)
        return size

    def solve(self) -> float:
        """Solve from the present start, with all safeguards, and return the next correction.

        That is infinite if the solve fails. It judges the rate from the last `iterate` on.
        """
        equations = self._equations
        equations.weights = equations.norm.weights(equations.start)
        outcome = self._solver.solve(begun=self._last)
        if equations.parked is not None:
            return np.inf
        # With a new matrix or at a kink, the solve has gone further than any one correction.
        is_plain = outcome.iterations == len(outcome.sizes) and not self._solver.at_kinks
        return float(outcome.sizes[1][0]) if is_plain else np.nan

    def result(self, hint: Array | None) -> Step:
        """Return the step that has been solved, given the hint of the one before."""
        return self._radau.finish(
            self._solver, self._predictor, *self._ends, self.start[None], hint
        )

    def states_at(self, times: Times) -> Array:
        return self._radau.polynomial(self._ends[0], self.start[None], self.hint)(times)

    def _size_of(self, v: Batch) -> float:
        return float(np.fmin(self._equations.norm.columns(v, self._equations.weights)[0], np.inf))
