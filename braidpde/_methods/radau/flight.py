"""A step of Radau's method that is under way while its start is still changing."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Batch, Times
from ..._solvers.equations import StageEquations
from ..._solvers.matrix import NewtonMatrix
from ..._systems.coarser import Coarser
from ..protocol import Step
from .linearised import response
from .stepper import Radau

_MOST_LOST = 0.05  # of a move: Newton's own iterations leave about as much


class Carrier(NamedTuple):
    """A step that is linearised on a coarser grid."""

    matrix: NewtonMatrix
    decay: Batch  # at each fine unknown, about the rate of the slowest mode that this grid lacks
    lasting: Batch  # the share of such a mode that outlasts the step


class Change(NamedTuple):
    """That of one state, on the fine grid or on the coarse one."""

    values: Batch
    is_coarse: bool


class InFlight:
    """Newton's iterations take turns with moves of the start, and a true solve ends them.

    It uses its stepper's solver, so that stepper may take no other step meanwhile.
    Sizes are in units of the tolerance.
    """

    def __init__(
        self, radau: Radau, t0: float, t1: float, guess: Batch, coarser: Coarser,
        carrier: Carrier | None,
    ) -> None:  # fmt: skip
        """`guess` has a column for the start, and one for each stage.

        The step's own linear solver carries the moves that the `carrier` cannot.
        """
        self._radau = radau
        self._ends = np.array([t0]), np.array([t1])
        self._solver, self._predictor = radau.begin_at(*self._ends, guess)
        self._equations = self._solver.equations
        self.coarser = coarser
        self._carrier = carrier

    @property
    def start(self) -> Array:
        return self._equations.start[:, 0]

    @property
    def end(self) -> Array:
        return self._radau.end_of(self._equations)[:, 0]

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

    def move(self, start: Array) -> "Move":
        """Begin to move the start to another state."""
        return Move(
            self._equations, start[:, None] - self._equations.start, self.coarser, self._carrier
        )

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


class Move:
    """A move of a step's start, in three parts. Later steps wait only for `carry`.

    So that does as little as it can: mostly one linear solve on the coarse grid.
    """

    def __init__(
        self, equations: StageEquations, change: Batch, coarser: Coarser, carrier: Carrier | None
    ) -> None:
        self._equations = equations
        self._coarser = coarser
        self._carrier = carrier
        self._change = change
        self._restricted = self._restrict(change)
        self._further: Batch | None = None  # a coarse change that `_change` does not have yet

    def carry(self, further: Change | None) -> Change:
        """Add what the steps before have carried to the start, and return the change of the end."""
        if further is not None and further.is_coarse and self._restricted is not None:
            self._restricted = self._restricted + further.values
            self._further = further.values
        elif further is not None:
            self._change += self._on_fine_grid(further)
            if self._restricted is not None:
                self._restricted = self._restrict(self._change)
        if self._carrier is None or self._restricted is None:
            self._stages = Change(response(self._equations.matrix, self._change), False)
        else:
            self._stages = Change(response(self._carrier.matrix, self._restricted), True)
        return self._stages._replace(values=self._stages.values[:, -1:])

    def finish(self) -> float:
        """Move the start and the stages, and return the size of the start's move."""
        if self._further is not None:
            self._change += self._coarser.transfer.interpolate(self._further)
        if (size := self._size_of(self._change)) < np.inf:
            self._equations.shift(self._change, self._on_fine_grid(self._stages))
        return size

    def _restrict(self, e: Batch) -> Batch | None:
        """Return e on the coarse grid, unless too much of it is too fine, and outlasts the step."""
        if self._carrier is None:
            return None
        coarse = self._coarser.restrict_error(e)
        rest = self._coarser.transfer.interpolate(coarse)
        rest -= e
        rest *= self._carrier.lasting
        return coarse if self._size_of(rest) <= _MOST_LOST * self._size_of(e) else None

    def _on_fine_grid(self, change: Change) -> Batch:
        return (
            self._coarser.transfer.interpolate(change.values) if change.is_coarse else change.values
        )

    def _size_of(self, v: Batch) -> float:
        return float(np.fmin(self._equations.norm.columns(v, self._equations.weights)[0], np.inf))
