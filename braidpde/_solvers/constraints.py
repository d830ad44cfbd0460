"""Move the algebraic unknowns of a state until it meets the constraints."""

from itertools import islice

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, Batch, Mask, Sizes, Times
from .._space.norm import EPS, Norm
from .._systems.reduced import Reduced
from . import newton
from .newton import Accuracy, Effort, Start

_MET = 1e-3  # tolerances
_DISPLACEMENT = 3.0  # tolerances: far above the error that an iteration has left
_RETURNED = 0.1  # of a displacement, that a correction must take back. Differences may be poor
_ROUND_OFF = 64 * EPS  # of an unknown: a smaller correction is none
_ACCURACY = Accuracy(tolerance=np.full(1, _MET), noise=np.zeros(1))
# There is no step to shorten, and a guess may be off by many powers of ten.
_EFFORT = Effort(matrices=60, halvings=30, slowest=0.2)
_HIGHER_INDEX = (
    "the constraints do not determine the algebraic unknowns, so the problem has an index above 1 "
    "or no unique solution: differentiate the constraints until they do"
)
_NOT_FOUND = (
    "Newton's method finds no algebraic unknowns that meet the constraints at the start: give "
    "initial values that are nearer, and check that the index is 1"
)


def consistent_start(reduced: Reduced, t: Times, u: Batch) -> Batch:
    """Return a consistent initial value, or refuse the problem."""
    if (found := consistent(reduced, t, u)) is not None:
        return found
    is_regular = next(reduced.regular_guesses(t, u), None) is not None
    raise InputError(_NOT_FOUND if is_regular else _HIGHER_INDEX)


def consistent(reduced: Reduced, t: Times, u: Batch, guesses: int | None = None) -> Batch | None:
    """Return one state with its constraints met, or None if so many nearby guesses all fail."""
    reduced.system.constrain(t, u := u.copy())
    tries = (
        _iterated(reduced, t, guess) for guess in islice(reduced.regular_guesses(t, u), guesses)
    )
    return next((found for found in tries if found is not None), None)


def projected(reduced: Reduced, t: Times, u: Batch) -> Batch:
    """Return states that meet the constraints. A member that cannot stays as it is."""
    norm = reduced.norm
    reduced.system.constrain(t, u := u.copy())

    def is_met(correction: Batch, u: Batch) -> Mask:
        return norm.columns(correction, norm.weights(u)) <= _MET

    correction = reduced.correction(t, u)
    for b in np.flatnonzero(~is_met(correction, u)):
        moved = u[:, [b]] - correction[:, [b]]  # enough for a linear constraint
        if is_met(reduced.correction(t[[b]], moved), moved).all():
            u[:, [b]] = moved
        elif (found := consistent(reduced, t[[b]], u[:, [b]])) is not None:
            u[:, [b]] = found
    return u


def _iterated(reduced: Reduced, t: Times, u: Batch) -> Batch | None:
    """Iterate from a state at which `reduced` is factored."""
    equations = _Equations(reduced, t, u)
    outcome = newton.solve(equations, _ACCURACY, _EFFORT, Start(fresh=True, safe=True))
    # Round-off in f can stall the iteration above its tolerance.
    solved = outcome.failed is None or (
        all(size <= 1 for size in outcome.sizes) and equations.is_harmless()
    )
    # What is left of a correction through a border may be round-off alone.
    solved = solved and (not reduced.system.has_border or equations.is_harmless())
    return equations.d[..., 0] if solved else None


class _Equations:
    """The constraints of one state, in the protocol of `newton`. The unknown d is the state."""

    exact = True
    skew = False

    def __init__(self, reduced: Reduced, t: Times, u: Batch) -> None:
        self._reduced = reduced
        self._norm: Norm = reduced.norm
        self._t = t
        self._guess = u
        self.d = u[..., None].copy()
        self._frozen: tuple[Batch, Batch] | None = None  # what sets the scale of a damped step

    def iterate(self) -> Sizes:
        u = self.d[..., 0]
        correction = self._reduced.correction(self._t, u)
        ends = u.copy(), u - correction  # an unknown at 0 has no scale of its own
        self._frozen = self._frozen or ends
        u -= correction
        return self._size(correction, ends)

    def correction(self) -> tuple[Array, Sizes]:
        assert self._frozen is not None
        correction = self._reduced.correction(self._t, self.d[..., 0])
        return correction[..., None], self._size(correction, self._frozen)

    def move_to(self, d: Array) -> None:
        self.d[...] = d

    def linearise(self) -> None:
        self._reduced.factor(self._t, self.d[..., 0])
        self._frozen = None

    def strengthen(self) -> bool:
        return False

    def drop_guess(self, slow: Mask, diverged: Mask) -> None:
        if diverged[0]:
            self.d[..., 0] = self._guess

    def is_harmless(self) -> bool:
        """Tell whether a correction takes back a displacement, as it does with a right matrix.

        At a kink, that is so on one side only.
        """
        reduced = self._reduced
        u = self.d[..., 0]
        move = _DISPLACEMENT * reduced.spread(
            np.broadcast_to(1 / self._norm.tolerances(u), u.shape)
        )
        stays = move != 0
        for side in (move, -move):
            if reduced.system.anywhere(stays.any()):
                stays &= ~(abs(reduced.correction(self._t, u + side)) >= _RETURNED * abs(side))
        return not reduced.system.anywhere(stays.any())

    def deceived(self, tolerance: Sizes) -> Mask | None:
        return None if self.is_harmless() else np.ones(1, bool)

    def _size(self, correction: Batch, ends: tuple[Batch, Batch]) -> Sizes:
        excess = np.maximum(abs(correction) - _ROUND_OFF * abs(ends[0]), 0.0)
        return self._norm.columns(excess, self._norm.weights(*ends))
