"""The steppers of one solve, each counted and logged."""

from collections.abc import Callable
from contextlib import ExitStack
from enum import Enum
from functools import partial
from typing import TypeVar

import numpy as np
from petsc4py import PETSc

from .._base.types import Array, States, Times
from .._parallel.crew import Crew
from .._parallel.database import COARSE
from .._parallel.layout import Layout
from .._systems.coarser import coarser
from .._systems.system import System
from . import choice
from .coarse_grid import CoarseGrid, OnCoarseGrid, note_on
from .explicit import Explicit
from .factory import Factory
from .protocol import Step, Stepper, Wrapper
from .radau.linearised import Linearised
from .radau.stepper import Radau
from .radau.tableau import radau_tableau
from .tableaux import IMPLICIT_TWIN

Result = TypeVar("Result")
_EVENTS = {"": "BraidFineStep", COARSE: "BraidCoarseStep"}
_LINEARISED_FOR_EXPLICIT = 48  # unknowns: a Jacobian of more takes the calls of four such steps
_RESOLVED = 1e-4  # an error estimate, over the size of the solution


class Lending(Enum):
    """When idle time ranks evaluate the right-hand side for the first."""

    NEVER, IF_EXPENSIVE, ALWAYS = range(3)


class Counted(Wrapper):
    """A stepper that reports each evaluation, to the layout and to -log_view."""

    def __init__(self, stepper: Stepper, prefix: str, layout: Layout) -> None:
        super().__init__(stepper)
        self._layout = layout
        self._event = PETSc.Log.Event(_EVENTS[prefix])

    def step(
        self, t0: Times, t1: Times, u: States, hint: Array | None = None, floor: float = 0.0
    ) -> Step:
        if self._layout.halted():
            return Step(u.copy(), np.full(len(t0), np.inf), None)
        self._layout.count(len(t0))
        with self._event:
            return self.inner.step(t0, t1, u, hint, floor)


def compilable(stepper: Stepper) -> Explicit | Radau | None:
    """Return the stepper behind the counts, if it has a compiled form."""
    inner = stepper.inner if isinstance(stepper, Counted) else stepper
    return inner if isinstance(inner, Explicit | Radau) and inner.has_compiled_form else None


def radau_behind(stepper: Stepper) -> Radau | None:
    """Return the stepper behind the counts, if its steps can be in flight."""
    return stepper.inner if isinstance(stepper, Counted) and type(stepper.inner) is Radau else None


class Repeatable(Wrapper):
    """For a fixed grid, which may have steps so long that Newton's method barely solves them.

    Its fate then depends on its guess, its factors and the rest of the batch. So each such step
    is taken again by a second stepper that remembers nothing, and depends on its inputs alone.
    """

    def __init__(self, stepper: Stepper, second: Stepper) -> None:
        super().__init__(stepper)
        self._second = second

    def step(
        self, t0: Times, t1: Times, u: States, hint: Array | None = None, floor: float = 0.0
    ) -> Step:
        step = self.inner.step(t0, t1, u, hint, floor)
        if step.error.max() <= 1:
            return step
        wild = np.flatnonzero(step.error > np.maximum(_RESOLVED * self.norm(u, u), 1))
        for b in wild:
            step.u[[b]], step.error[[b]], *_ = self._second.step(t0[[b]], t1[[b]], u[[b]])
        return step._replace(hint=None, dense=None) if len(wild) else step

    def destroy(self) -> None:
        super().destroy()
        self._second.destroy()


class Steppers:
    """Each is made when it is first used, and keeps its own factors.

    `fine` gives the answer, and `side` reaches times between its points without disturbing it.
    `coarse` serves the coarse levels, and `twin` replaces it where it would be unstable.
    """

    def __init__(
        self,
        factory: Factory,
        method: str,
        automatic: bool,
        lending: Lending,
        coarse_shape: tuple[int, ...] | None = None,
    ) -> None:
        """An `automatic` method may change. `coarse_shape` is that of a grid worth trying."""
        self._factory = factory
        self._layout = factory.layout
        self.method = method
        self._automatic = automatic
        self.lending = lending
        self._made: dict[tuple[str, str], Stepper] = {}
        self._crew: Crew | None = None
        self._linearised: Linearised | None = None
        self._coarse_grid: CoarseGrid | None = None
        self.coarse_shape = coarse_shape
        system = self._system = factory.state if isinstance(factory.state, System) else None
        self.stage_ranks = factory.layout.stage.size
        self.findings = factory.findings
        self._sharing = ExitStack()
        if system is not None and self.stage_ranks > 1:
            evaluate = partial(factory.replicas.evaluate, system.evaluate_here)
            self._sharing.enter_context(system.shared_by(evaluate))

    @property
    def fine(self) -> Stepper:
        return self.get("fine", self.method)

    @property
    def side(self) -> Stepper:
        return self.get("side", self.method)

    @property
    def coarse(self) -> Stepper:
        return self.get("coarse", self.method)

    @property
    def loose(self) -> Stepper:
        """The fine one, unless it has more stages than pay at a loose tolerance."""
        most = choice.RADAU_STAGES["radau9"]
        has_many = choice.is_radau(self.method) and self.fine.degree > most
        return self.get("coarse", "radau9") if has_many else self.fine

    @property
    def has_twin(self) -> bool:
        return (
            self.method in IMPLICIT_TWIN and self._system is not None and self._system.has_jacobian
        )

    @property
    def twin_method(self) -> str:
        return IMPLICIT_TWIN[self.method] if self.has_twin else self.method

    @property
    def twin(self) -> Stepper:
        return self.get("coarse", self.twin_method)

    def guide(self, stiff: bool, radau: str = choice.RADAU) -> Stepper | None:
        """Return a stepper of high order, if the problem allows one."""
        system = self._system
        if system is None or self._factory.traits.needs_snes:
            return None
        if stiff or self.method not in choice.EXPLICIT:
            return self.get("guide", radau) if system.has_jacobian else None
        return self.get("guide", "dop853")

    def linearised(self, guide: Stepper) -> Linearised | None:
        """Return linear steps to stand in for a guide's, if ranks would wait for those."""
        system = self._system
        if system is None or self._layout.size == 1 or not system.has_jacobian:
            return None
        if guide.stability < np.inf and system.size > _LINEARISED_FOR_EXPLICIT:
            return None
        if self._linearised is None:
            self._linearised = Linearised(radau_tableau(4), self._factory.context(COARSE))
        return self._linearised

    def coarse_grid(self) -> CoarseGrid | None:
        """Return the problem on a grid of `coarse_shape`, while that is of use. Collective."""
        if self.coarse_shape is None:
            return None
        state = self._factory.state
        if self._coarse_grid is None:
            self._layout.begin("coarse grid")
            found = coarser(self._factory.discretisation, self.coarse_shape)
            if isinstance(found, BaseException):
                state.notes.append(note_on(found))
            else:
                self._coarse_grid = CoarseGrid(found, self._factory)
        if self._layout.anywhere(self._coarse_grid is None or self._coarse_grid.has_raised):
            self.coarse_shape = None
            return None
        return self._coarse_grid

    def on_coarse_grid(self, method: str) -> Stepper | None:
        """Return a stepper for fine states that works on the coarse grid, if any is. Collective."""
        if (grid := self.coarse_grid()) is None:
            return None
        with grid.forgiving():
            grid.stepper(method)
        if self.coarse_grid() is None:
            return None
        return Counted(
            OnCoarseGrid(grid, method, self._factory.discretisation), COARSE, self._layout
        )

    @property
    def can_switch(self) -> bool:
        """Whether the method is ours to change, and has an implicit one to change to."""
        return self._automatic and self.has_twin

    @property
    def can_lower(self) -> bool:
        """Whether the method is ours to change, and is the explicit one of high order."""
        return self._automatic and self.method == "dop853"

    def lower_order(self) -> None:
        self.method = "dopri5"

    def switch_to_implicit(self) -> None:
        self.method = choice.implicit_method(self._factory.traits)

    def on_first_rank(self, task: Callable[[], Result]) -> Result | None:
        """Run a task on the first time rank, with the help of the others. Collective."""
        layout, system = self._layout, self._system
        radau = choice.is_radau(self.method) or self.can_switch
        lends = self.lending is not Lending.NEVER and layout.size > 1 and layout.team.size == 1
        if not (lends and radau and system):
            return task() if layout.rank == 0 else None
        crew = self._crew = self._crew or Crew(
            layout.time,
            layout.watch,
            system.evaluate_here,
            len(system.initial),
            self.lending is Lending.ALWAYS,
        )
        if layout.rank > 0:
            crew.serve()
            return None
        with system.shared_by(crew.evaluate):
            result = task()
        crew.dismiss()
        if crew.hired:
            self.stage_ranks = crew.size
        return result

    def destroy(self) -> None:
        self._sharing.close()
        while self._made:
            self._made.popitem()[1].destroy()
        if self._linearised is not None:
            self._linearised.destroy()
        if self._coarse_grid is not None:
            self._coarse_grid.destroy()

    def get(self, role: str, method: str) -> Stepper:
        """Return the stepper of any method in the role fine, side, coarse or guide."""
        if role == "side" and method in choice.STARTS_EXPLICITLY and self.findings.kinks:
            # At a kink, the first slope is the error of the state times an enormous stiffness.
            method = choice.RADAU
        if (role, method) not in self._made:
            factory = self._factory
            prefix = "" if role in ("fine", "side") else COARSE
            stepper: Stepper = Counted(factory.make(method, prefix), prefix, self._layout)
            nonlinear = (
                self._system is not None and not self.findings.jacobians(self._system).linear
            )
            if not (factory.adaptive or prefix) and nonlinear and method not in choice.EXPLICIT:
                second = Counted(factory.make(method, prefix, forgetful=True), prefix, self._layout)
                stepper = Repeatable(stepper, second)
            self._made[role, method] = stepper
        return self._made[role, method]
