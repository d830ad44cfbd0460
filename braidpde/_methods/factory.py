"""Make the stepper of any method."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from mpi4py import MPI

from .._parallel.crew import Replicas
from .._parallel.database import COARSE, Database, tuned
from .._parallel.layout import Layout
from .._solvers.accuracy import Allowance
from .._solvers.banded import BandedLU
from .._solvers.choose import shape_of, solver_for
from .._solvers.shifted import Context, ShiftedSolver
from .._systems.compiled import can_be_compiled
from .._systems.discretisation import Discretisation
from .._systems.external import ExternalState
from .._systems.findings import Findings
from .._systems.state import DiscreteProblem
from .._systems.system import System
from .choice import IMEX, Traits, is_radau, radau_stages
from .consistent import Consistent
from .dirk import Additive, Implicit
from .doubling import BlackBox
from .explicit import Explicit
from .protocol import Stepper
from .radau.stepper import Radau
from .radau.tableau import radau_tableau
from .tableaux import TABLEAUX


@dataclass(frozen=True)
class Factory:
    """What all steppers of one solve have in common."""

    discretisation: Discretisation
    allowance: Allowance
    database: Database
    layout: Layout
    adaptive: bool  # if not, a user's own stepper makes no error estimate
    findings: Findings = field(default_factory=Findings)
    alone: bool = False  # whether its steps are taken without the stage ranks

    def on(self, discretisation: Discretisation) -> "Factory":
        """Return one for steps on another grid, whose failures say nothing of this one."""
        return replace(self, discretisation=discretisation, findings=Findings(), alone=True)

    @property
    def state(self) -> DiscreteProblem:
        return self.discretisation.state

    @cached_property
    def digits(self) -> float:
        return self.discretisation.norm.digits(self.state.initial)

    @property
    def replicas(self) -> Replicas:
        return Replicas(MPI.COMM_SELF if self.alone else self.layout.stage, self.layout.watch)

    @cached_property
    def traits(self) -> Traits:
        system = self.state
        prefixes = ("", COARSE)
        assert isinstance(system, System)
        snes = any(
            name.startswith("snes_") for each in prefixes for name in self.database.names(each)
        )
        implicit = system.has_mass or any(tuned(self.database, prefix) for prefix in prefixes)
        return Traits(self.digits, implicit, system.has_jacobian, snes)

    def coupled_solver(self, method: str) -> type[ShiftedSolver] | None:
        """Return the linear solver of a method whose stages ranks could share."""
        if not (isinstance(self.state, System) and is_radau(method)):
            return None
        return solver_for(shape_of(self.context("")), coupled=True)

    def make(self, method: str, prefix: str, forgetful: bool = False) -> Stepper:
        """Return a stepper whose solvers take options with `prefix`.

        A `forgetful` one makes new factors for every step. A user's own stepper has no `method`.
        """
        system = self.state
        if isinstance(system, ExternalState):
            return BlackBox(self.discretisation, self.adaptive)
        assert isinstance(system, System)
        context = self.context(prefix)
        stepper: Stepper
        if is_radau(method):
            solver = solver_for(shape_of(context), coupled=True)
            # Not for ODEs, whose checkpoints of dense output are tied to the number of stages.
            traced = solver is BandedLU and system.has_grid and can_be_compiled(system)
            traced &= system.complete
            stages = radau_stages(method, self.digits, system.size, solver.exact, traced)
            stepper = Radau(radau_tableau(stages), context, self.allowance, forgetful)
        elif TABLEAUX[method].gamma:
            kind = Additive if method == IMEX else Implicit
            stepper = kind(TABLEAUX[method], context, self.allowance, forgetful)
        else:
            return Explicit(TABLEAUX[method], self.discretisation)
        return Consistent(stepper, self.findings) if system.algebraic else stepper

    def context(self, prefix: str) -> Context:
        parts = self.findings, self.database, prefix, self.replicas
        return Context(self.discretisation, *parts, self.adaptive)
