"""The steppers of one solve, each counted and logged."""

from functools import partial

import numpy as np
from petsc4py import PETSc

from .._base.types import Array
from .._parallel.database import COARSE, Database
from .._parallel.layout import Layout
from .._space.norm import Norm
from .._systems.external import ExternalState
from .._systems.system import State, System
from .accuracy import Allowance
from .doubling import BlackBox
from .methods import IMPLICIT_TWIN, TABLEAUX
from .protocol import Step, Stepper
from .runge_kutta import Explicit, Implicit

_EVENTS = {"": "BraidFineStep", COARSE: "BraidCoarseStep"}
_RESOLVED = 1e-4  # an error estimate, over the size of the solution


class Counted:
    """A stepper that reports each evaluation, to the layout and to -log_view."""

    def __init__(self, stepper: Stepper, event: str, layout: Layout) -> None:
        self._stepper, self._layout, self._event = stepper, layout, PETSc.Log.Event(event)
        self.order, self.estimate_order = stepper.order, stepper.estimate_order
        self.stability, self.width = stepper.stability, stepper.width
        self.overhead, self.floor = stepper.overhead, 0.0

    def step(
        self, t0: Array, t1: Array, u: Array, hint: Array | None = None, floor: float = 0.0
    ) -> Step:
        if self._layout.halted():
            return Step(u.copy(), np.full(len(t0), np.inf), None)
        self._layout.count(len(t0))
        with self._event:
            return self._stepper.step(t0, t1, u, hint, max(floor, self.floor))

    def stiffness(self, t: Array, u: Array) -> Array:
        return self._stepper.stiffness(t, u)

    def destroy(self) -> None:
        self._stepper.destroy()


class Repeatable(Counted):
    """For a fixed grid, which may have steps so long that Newton's method barely solves them.

    Its fate then depends on its guess, its factors and the rest of the batch. So each such step
    is taken again by a second stepper that remembers nothing, and depends on its inputs alone.
    """

    def __init__(self, stepper: Stepper, second: Stepper, norm: Norm, layout: Layout) -> None:
        super().__init__(stepper, _EVENTS[""], layout)
        self._second, self._norm = Counted(second, _EVENTS[""], layout), norm

    def step(
        self, t0: Array, t1: Array, u: Array, hint: Array | None = None, floor: float = 0.0
    ) -> Step:
        step = super().step(t0, t1, u, hint, floor)
        if step.error.max() <= 1:
            return step
        wild = np.flatnonzero(step.error > np.maximum(_RESOLVED * self._norm(u, u), 1))
        for b in wild:
            step.u[[b]], step.error[[b]], *_ = self._second.step(t0[[b]], t1[[b]], u[[b]])
        return step._replace(hint=None, dense=None) if len(wild) else step

    def destroy(self) -> None:
        super().destroy()
        self._second.destroy()


class Steppers:
    """`fine` gives the answer, `coarse` serves the coarse levels, and `stable` replaces it
    where it would be unstable."""

    def __init__(
        self,
        state: State,
        norm: Norm,
        allowance: Allowance,
        method: str,
        adaptive: bool,
        database: Database,
        layout: Layout,
    ) -> None:
        def make(method: str, prefix: str) -> Counted:
            if isinstance(state, ExternalState):
                return Counted(BlackBox(state, norm, doubled=adaptive), _EVENTS[prefix], layout)
            assert isinstance(state, System)
            tableau = TABLEAUX[method]
            if not tableau.gamma:
                return Counted(Explicit(tableau, state, norm), _EVENTS[prefix], layout)
            implicit = partial(Implicit, tableau, state, norm, allowance, database, prefix)
            if adaptive or prefix or state.linear:
                return Counted(implicit(), _EVENTS[prefix], layout)
            return Repeatable(implicit(), implicit(forgetful=True), norm, layout)

        self.fine = make(method, "")
        self.coarse = make(method, COARSE)
        self.twin = IMPLICIT_TWIN.get(method) if state.has_jacobian else None
        self.stable = make(self.twin, COARSE) if self.twin else self.coarse

    def destroy(self) -> None:
        for stepper in (self.fine, self.coarse, self.stable):
            stepper.destroy()
