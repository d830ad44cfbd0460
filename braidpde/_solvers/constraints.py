"""Move the algebraic unknowns of a state until it meets the constraints."""

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, Batch, Mask, Sizes, Times
from .._space.norm import EPS, Norm
from .._systems.reduced import Reduced
from . import newton
from .newton import Accuracy, Effort, Start

_MET = 1e-3  # tolerances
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
    guesses = 0
    for guess in reduced.regular_guesses(t, u):
        guesses += 1
        if (found := _iterated(reduced, t, guess)) is not None:
            return found
    raise InputError(_NOT_FOUND if guesses else _HIGHER_INDEX)


def consistent(reduced: Reduced, t: Times, u: Batch) -> Batch | None:
    """Return one state with its constraints met, or None. No earlier Jacobian is trusted."""
    reduced.system.constrain(t, u := u.copy())
    guess = next(reduced.regular_guesses(t, u), None)
    return None if guess is None else _iterated(reduced, t, guess)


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
    solved = outcome.failed is None or max(outcome.sizes) <= 1
    return equations.d[..., 0] if solved and reduced.norm.finite(equations.d[..., 0].T) else None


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
        """The matrix is always new, and the first step audits it."""
        return True

    def deceived(self, tolerance: Sizes) -> None:
        return None

    def _size(self, correction: Batch, ends: tuple[Batch, Batch]) -> Sizes:
        excess = np.maximum(abs(correction) - _ROUND_OFF * abs(ends[0]), 0.0)
        return self._norm.columns(excess, self._norm.weights(*ends))
