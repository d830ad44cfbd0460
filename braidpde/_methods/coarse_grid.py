"""Steps on a coarser grid in space. They never raise: a fault only makes them useless."""

import contextlib
from collections.abc import Iterator
from functools import partial

import numpy as np

from .._base.types import Array, Batch, States, Times
from .._parallel.database import COARSE
from .._systems.coarser import Coarser
from .._systems.discretisation import Discretisation
from .factory import Factory
from .protocol import Step, Stepper, Wrapper
from .radau.flight import Carrier
from .radau.linearised import Linearised
from .radau.stepper import Radau
from .radau.tableau import RadauTableau
from .spectrum import Eigenvalue


def note_on(error: BaseException) -> str:
    """Tell the user of what the problem has raised on a coarser grid."""
    return (
        "No coarser grid was used, which may have cost time, because on one the problem raises "
        f"{type(error).__name__} ({f'{error}'.strip()}). A function can be posed on any grid if it "
        "takes its coordinates from patch.x, and its arrays through patch.local."
    )


class CoarseGrid:
    """Makes and keeps what steps on the coarse grid."""

    def __init__(self, coarser: Coarser, factory: Factory) -> None:
        self.coarser = coarser
        self.has_raised = False
        self._replicas = factory.replicas
        self._factory = factory.on(coarser.discretisation)
        self._made: dict[object, Stepper] = {}
        self._linearised: dict[RadauTableau, Linearised] = {}

    @contextlib.contextmanager
    def forgiving(self) -> Iterator[None]:
        """Leave a block that calls the user's functions, if they raise on this grid."""
        try:
            yield
        except (Exception, SystemExit) as error:  # a guard on the grid's size may exit
            if not self.has_raised:
                self.coarser.fine.notes.append(note_on(error))
            self.has_raised = True

    def shared(self) -> contextlib.AbstractContextManager[None]:
        """Let the stage ranks, which must all take the same steps, share out their calls."""
        system, replicas = self.coarser.system, self._replicas

        def evaluate(t: Times, u: Batch, rate: Batch | None) -> Batch:
            with self.forgiving():  # so that none of them leaves the others waiting
                return system.evaluate_here(t, u, rate)
            return np.full(u.shape, np.nan)

        return system.shared_by(
            partial(replicas.evaluate, evaluate) if replicas.comm.size > 1 else None
        )

    def radau(self, tableau: RadauTableau, slack: float) -> Radau:
        """Return a stepper whose tolerance is looser by the factor `slack`."""
        if (key := (tableau, slack)) not in self._made:
            system, norm = self.coarser.system, self.coarser.discretisation.norm
            factory = self._factory.on(Discretisation(system, norm.loosened(slack)))
            self._made[key] = Radau(tableau, factory.context(COARSE), factory.allowance)
        return self._made[key]  # type: ignore[return-value]

    def stepper(self, method: str) -> Stepper:
        if method not in self._made:
            self._made[method] = self._factory.make(method, COARSE)
        return self._made[method]

    def carrier(self, tableau: RadauTableau, t0: float, t1: float, u: Batch) -> Carrier | None:
        """Linearise a step whose coarse start and stages are the columns of u, if that works."""
        system, middle = self.coarser.system, tableau.stages // 2
        with self.forgiving():
            if tableau not in self._linearised:
                self._linearised[tableau] = Linearised(tableau, self._factory.context(COARSE))
            linearised = self._linearised[tableau]
            t = np.array([t0 + tableau.c[middle] * (t1 - t0)])
            rate = (u[:, -1] - u[:, 0]) / (t1 - t0)
            (found,) = linearised.jacobians(t, u[None, :, 1 + middle], rate[None])
            linearised.matrix.setup(found, np.array([t1 - t0]))
            diagonal = system.pattern.diagonal
            decay = -found.jacobian[diagonal] / (
                1.0 if found.mass is None else found.mass[diagonal]
            )
            decay = self.coarser.transfer.interpolate(np.nan_to_num(decay, posinf=0.0, neginf=0.0))
            decay = decay.clip(0.0)
            return Carrier(linearised.matrix, decay, np.exp((t0 - t1) * decay))
        return None

    def destroy(self) -> None:
        for stepper in self._made.values():
            stepper.destroy()
        for linearised in self._linearised.values():
            linearised.destroy()
        self.coarser.system.destroy()


class OnCoarseGrid(Wrapper):
    """Takes fine states, steps their best fit on the coarse grid, and interpolates the result."""

    def __init__(self, grid: CoarseGrid, method: str, fine: Discretisation) -> None:
        super().__init__(grid.stepper(method))
        self._grid = grid
        self.discretisation = fine
        self.norm = fine.norm
        self.width = min(self.width, fine.system.width)

    def step(
        self, t0: Times, t1: Times, u: States, hint: Array | None = None, floor: float = 0.0
    ) -> Step:
        coarser = self._grid.coarser
        start = coarser.restrict_state(u.T.copy()).T
        step = Step(start, np.full(len(t0), np.inf), None)
        with self._grid.forgiving():
            step = self.inner.step(t0, t1, start, hint, floor)
        # The space ranks have each taken the step, and must not differ in what they make of it.
        error = self.norm.largest_entries(step.error[None])
        return Step(coarser.interpolate_state(t1, step.u.T.copy()).T, error, step.hint)

    def stiffness(self, t: Times, u: States) -> Eigenvalue:
        with self._grid.forgiving():
            return self.inner.stiffness(t, self._grid.coarser.restrict_state(u.T.copy()).T)
        return Eigenvalue.zero(len(t))

    def destroy(self) -> None:
        """The coarse grid keeps its steppers."""
