"""Notice that the stages of a diagonal method have passed from one side of a kink to the other."""

import numpy as np

from .._base.types import Array, Batch, Times
from .._solvers.kinks import has_switched, row_sums, stiffness_of
from .._solvers.shifted import Context
from .._systems.system import Linearisation

_CORNER = 0.2  # of h times the change of slope: what a curve that cuts the corner is off by


class Switches:
    """Follows the size of each row of J from stage to stage, once the system has shown a kink."""

    def __init__(self, context: Context, shape: tuple[int, int]) -> None:
        self._system = context.system
        self._findings = context.findings
        self._shape = shape
        self._t = np.nan  # the start of the first member's step
        self._at_start: Batch | None = None
        self._latest: Batch | None = None
        self._switched: Array | None = None
        self._stiffest: Batch | float = 0.0  # each row's size in this step

    def begin_step(self, t: Times, continued: bool) -> None:
        if self._findings.kinks and not continued:
            self._at_start = np.full(self._shape, np.nan)  # unknown, and so no switch
        elif t[0] != self._t:  # and else it is another try from the same state
            self._at_start = self._latest
        self._t = t[0]
        self._latest = self._at_start
        self._switched = None
        self._stiffest = 0.0

    def note(self, found: Linearisation, at_kinks: dict[int, Linearisation], h: Array) -> None:
        """Take in the Jacobians of a solved stage. Members at a kink have their own."""
        system = self._system
        rows = np.array(np.broadcast_to(stiffness_of(system, found), self._shape))
        for member, own in at_kinks.items():
            rows[:, [member]] = stiffness_of(system, own)
        at_rest = row_sums(system, found.mass) / h
        before = 0.0 if self._latest is None else self._latest  # no kink had been met
        switched = has_switched(rows, before, at_rest)
        self._switched = switched if self._switched is None else self._switched | switched
        self._latest = rows
        self._stiffest = np.maximum(self._stiffest, rows)
        self._let_go = has_switched(rows, self._stiffest, at_rest)

    def smooth(self, hint: Batch, secant: Batch) -> None:
        """Hand on the mean slope of the unknowns that have come into contact, and no curvature.

        The last stage's slope carries the whole impact. It would throw the next step's first
        stages off the kink, and so on for ever. One that has let go again keeps its own slope.
        """
        if self._switched is not None:
            np.copyto(hint[: len(secant)], secant, where=self._switched & ~self._let_go)
            hint[len(secant) :][self._switched] = 0.0

    def heed(self, estimate: Batch, first: Batch, last: Batch) -> None:
        """Raise the error estimate of the unknowns that have switched, given h u' at both ends.

        A step that ends in contact is right there whatever its length, but output within it is not.
        """
        if self._switched is not None:
            raised = np.abs(estimate) + _CORNER * np.abs(last - first)
            estimate[self._switched] = raised[self._switched]
