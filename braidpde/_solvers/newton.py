"""Newton's method for a batch of independent systems r(d) = 0.

It is the simplified method, d <- d - K^-1 r(d), whose matrix K serves until the iteration is too
slow (Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8). If corrections
shrink at the rate q, the error after one of size s is about s q / (1 - q). A member is done when an
observed rate shows that to be small enough. Old or inexact matrices therefore cost time alone.

Trouble is met in this order: stronger linear solves, a safer guess, a new matrix, and damping.
"""

from typing import NamedTuple, Protocol

import numpy as np

from .._base.types import Array, Mask, Sizes
from .._kernels.verdicts import DIVERGED, DONE, GOING, STALLED_NOISE, at_most, judge, suffices

NOISE = 0.03  # tolerances: with a right matrix, corrections that stall below it are round-off in f
# Iterations that one matrix may take, by whether its solves are exact. Real shifts gain a digit in
# two iterations at best.
MOST_EXACT_ITERATIONS = 8
_MOST_ITERATIONS = {True: MOST_EXACT_ITERATIONS, False: 20}
_CLOSING_IN = 0.25  # the first correction with a matrix, over that with the one before
_WILD = 1e6  # times a correction: after such a next one, as up an exponential, halving is too slow
UNKNOWN_RATE = 0.9
_UNKNOWN_RATES = np.full(1, UNKNOWN_RATE)


class Equations(Protocol):
    """Equations that have a matrix set up. The members lie along the second of three axes."""

    d: Array

    @property
    def exact(self) -> bool:
        """Whether the linear solves are."""

    @property
    def skew(self) -> bool:
        """Whether they are those of real shifts, whose first corrections may grow."""

    def iterate(self) -> Sizes:
        """Apply one correction to d, and return its size."""

    def correction(self) -> tuple[Array, Sizes]:
        """Return what `iterate` would subtract from d, and its size."""

    def move_to(self, d: Array) -> None: ...

    def linearise(self) -> None:
        """Set up a new matrix at d."""

    def strengthen(self) -> bool:
        """Make the linear solves from the next matrix on more exact, and tell if that can be."""

    def drop_guess(self, slow: Mask, diverged: Mask) -> None:
        """Put those that have `diverged` at the surest guess, and the `slow` ones nearer to it."""

    def is_harmless(self) -> bool:
        """Tell whether the last residual bounds the error well enough, whatever the matrix."""

    def deceived(self, tolerance: Sizes) -> Mask | None:
        """Find the members whose corrections are small only because the matrix is too large."""


class Accuracy(NamedTuple):
    """What is asked of each member, in units of the error tolerance."""

    tolerance: Sizes
    noise: Sizes  # the rounding of its state

    @property
    def attainable(self) -> Sizes:
        return np.maximum(self.tolerance, STALLED_NOISE * self.noise)


class Effort(NamedTuple):
    """How much is worth trying before the caller's own cure, such as a shorter step."""

    matrices: int  # new ones, counting one that has been made at the guess
    halvings: int  # of a correction that leads away
    slowest: float = 1.0  # the rate of convergence from which a new matrix pays in any case
    iterations: float = np.inf


class Start(NamedTuple):
    """What is known of the guess and the matrix."""

    fresh: bool  # whether the matrix has been made at the guess
    safe: bool  # whether the guess is the surest that there is
    rate: Array | None = None  # of convergence, if earlier solves foretell it
    certain: bool = False  # whether that rate is, as it is for linear equations
    begun: Sizes | None = None  # the size of a correction that has just been made with the matrix


class Outcome(NamedTuple):
    sizes: list[Sizes]  # of the corrections with the last matrix
    iterations: int  # with all matrices
    failed: Mask | None  # the members that are not solved, if there are any


def solve(equations: Equations, accuracy: Accuracy, effort: Effort, start: Start) -> Outcome:
    """Iterate until every member is done, or the effort is spent."""
    anchor = None  # the iterate at which K was made, once there has been trouble
    matrices = int(start.fresh)
    iterations = 0
    first: Sizes | float = np.inf  # the first correction with the matrix before
    while True:
        slowest = effort.slowest if matrices < effort.matrices else 1.0
        sizes, verdicts = _converge(
            equations, accuracy, start, slowest, effort.iterations - iterations
        )
        iterations += len(sizes)
        if verdicts is not None:
            troubled = verdicts != DONE
            slow = verdicts > DONE
        elif len(sizes) > 1 and (found := equations.deceived(accuracy.tolerance)) is not None:
            troubled = slow = found
        else:
            return Outcome(sizes, iterations, None)
        failure = Outcome(sizes, iterations, troubled)
        if iterations >= effort.iterations:
            return failure
        # While Newton's method closes in, a new matrix does more good than stronger solves.
        spent = matrices >= effort.matrices or (verdicts is None and start.fresh)
        closing_in = at_most((sizes[0] / first)[troubled], _CLOSING_IN)
        strengthened = start.fresh and (spent or not closing_in) and equations.strengthen()
        if spent and not strengthened:
            return failure
        first = sizes[0]

        diverged = (verdicts == DIVERGED) & ~(sizes[-1] < sizes[0])
        if anchor is None:
            equations.drop_guess(slow & (not start.safe), diverged)
        elif diverged.any():
            equations.move_to(np.where(diverged[:, None], anchor, equations.d))
        # Those that have diverged may now be back where K was made, and would only do so again.
        if diverged.any() and start.fresh and start.safe and not strengthened:
            stuck = _damp(equations, diverged, effort.halvings)
            if (stuck == troubled).all():
                return failure
        anchor = equations.d.copy()
        equations.linearise()
        matrices += not strengthened
        start = Start(fresh=True, safe=True)


def _converge(
    equations: Equations, accuracy: Accuracy, start: Start, slowest: float, allowed: float
) -> tuple[list[Sizes], Array | None]:
    """Iterate with one matrix. Return the corrections' sizes, and verdicts unless all are DONE."""
    tolerance, noise = accuracy
    sizes = [equations.iterate() if start.begun is None else start.begun]
    rate = _UNKNOWN_RATES if start.rate is None else start.rate
    is_small = start.begun is None and suffices(sizes[0], rate, tolerance)
    if is_small and (start.certain or equations.is_harmless()):
        return sizes, None
    exact, skew = equations.exact, equations.skew
    most = int(min(_MOST_ITERATIONS[exact and slowest == 1], allowed))
    stall = NOISE if exact and start.fresh else 0.0
    verdicts = np.zeros(len(tolerance), np.int64)
    worst = GOING
    while worst == GOING and len(sizes) < most:
        sizes.append(equations.iterate())
        recent = sizes[-1], sizes[-2], sizes[max(len(sizes) - 3, 0)]
        worst = judge(*recent, tolerance, noise, stall, len(sizes), most, slowest, skew, verdicts)
    return sizes, None if worst == DONE else verdicts


def _damp(equations: Equations, members: Mask, halvings: int) -> Mask:
    """Take as much of a correction as makes the next one smaller. Return who finds no such share.

    This is Deuflhard's natural monotonicity test, which no scaling of the equations affects.
    """
    d = equations.d.copy()
    correction, size = equations.correction()
    correction = np.where(members[:, None], np.nan_to_num(correction), 0.0)
    share = np.ones(len(members))
    for _ in range(halvings + 1):
        equations.move_to(d - share[:, None] * correction)
        following = equations.correction()[1]
        too_long = members & ~(following <= (1 - share / 4) * size)
        if not too_long.any():
            break
        share[too_long] /= np.where(following < _WILD * size, 2, 16)[too_long]
    return too_long
