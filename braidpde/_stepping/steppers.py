"""The steppers of one solve, each counted and logged."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
from petsc4py import PETSc

from .._base.types import Array
from .._parallel.database import COARSE, Database
from .._parallel.layout import Layout
from .._space.norm import Norm
from .._systems.system import State, System
from .accuracy import Allowance
from .choice import AUTO, is_radau
from .factory import make_stepper
from .methods import IMPLICIT_TWIN
from .protocol import Step, Stepper

_EVENTS = {"": "BraidFineStep", COARSE: "BraidCoarseStep"}
Result = TypeVar("Result")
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
        span: tuple[float, float] = (0.0, 1.0),
    ) -> None:
        self._state, self._norm, self._allowance = state, norm, allowance
        self._adaptive, self._database, self._layout = adaptive, database, layout
        self._made: list[Counted] = []
        self.stage_ranks, self.can_switch = 1, False
        self.use("esdirk4" if method == AUTO or is_radau(method) else method)

    def use(self, method: str) -> None:
        """Step with this method from now on."""
        self.method = method
        self.fine = self._make(method, "")
        self.coarse = self._make(method, COARSE)
        self.twin = IMPLICIT_TWIN.get(method) if self._state.has_jacobian else None
        self.stable = self._make(self.twin, COARSE) if self.twin else self.coarse

    def when_stiff(self) -> bool:
        """Switch for good to an implicit method, if `can_switch`. Tell whether it did."""
        return False

    def on_first_rank(self, task: Callable[[], Result]) -> Result | None:
        """Run a task on the first time rank, with the help of the others. Collective."""
        return task() if self._layout.rank == 0 else None

    def destroy(self) -> None:
        while self._made:
            self._made.pop().destroy()

    def _make(self, method: str, prefix: str) -> Counted:
        self._made.append(self._build(method, prefix))
        return self._made[-1]

    def _build(self, method: str, prefix: str) -> Counted:
        state, norm, layout = self._state, self._norm, self._layout
        make = partial(make_stepper, method, state, norm, self._allowance, self._database, prefix)
        stepper = make(doubled=self._adaptive)
        nonlinear = isinstance(state, System) and not state.linear
        if self._adaptive or prefix or not nonlinear or stepper.stability < np.inf:
            return Counted(stepper, _EVENTS[prefix], layout)
        return Repeatable(stepper, make(forgetful=True), norm, layout)
