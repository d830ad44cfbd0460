"""Make the stepper of any method."""

from dataclasses import dataclass
from functools import cached_property

from .._parallel.crew import Replicas
from .._parallel.database import COARSE, Database, tuned
from .._parallel.layout import Layout
from .._space.norm import Norm
from .._systems.external import ExternalState
from .._systems.state import State
from .._systems.system import System
from .accuracy import Allowance
from .choice import IMEX, Traits, is_radau, radau_stages
from .consistent import Consistent
from .dirk import Additive, Implicit
from .doubling import BlackBox
from .explicit import Explicit
from .protocol import Stepper
from .radau import factorable_band, make_radau
from .radau.iterative import has_own_multigrid
from .tableaux import TABLEAUX


@dataclass(frozen=True)
class Factory:
    """What all steppers of one solve have in common."""

    state: State
    norm: Norm
    allowance: Allowance
    database: Database
    layout: Layout
    adaptive: bool  # if not, a user's own stepper makes no error estimate

    @cached_property
    def digits(self) -> float:
        return self.norm.digits(self.state.initial)

    @property
    def replicas(self) -> Replicas:
        return Replicas(self.layout.stage, self.layout.watch)

    @cached_property
    def traits(self) -> Traits:
        system, prefixes = self.state, ("", COARSE)
        assert isinstance(system, System)
        snes = any(
            name.startswith("snes_") for each in prefixes for name in self.database.names(each)
        )
        implicit = system.has_mass or any(tuned(self.database, prefix) for prefix in prefixes)
        return Traits(self.digits, implicit, system.has_jacobian, snes)

    def uses_own_multigrid(self, method: str) -> bool:
        """Tell whether one cycle serves all stages of a step, so that ranks cannot share it."""
        system, options = self.state, (self.database, "")
        if not (isinstance(system, System) and is_radau(method)):
            return False
        return factorable_band(system, *options) is None and has_own_multigrid(system, *options)

    def uses_petsc_solves(self, method: str) -> bool:
        """Tell whether each stage of a step has a KSP of its own."""
        system, options = self.state, (self.database, "")
        if not (isinstance(system, System) and is_radau(method)):
            return False
        return factorable_band(system, *options) is None and not has_own_multigrid(system, *options)

    def make(self, method: str, prefix: str, forgetful: bool = False) -> Stepper:
        """Return a stepper whose solvers take options with `prefix`.

        A `forgetful` one makes new factors for every step. A user's own stepper has no `method`.
        """
        system, norm = self.state, self.norm
        if isinstance(system, ExternalState):
            return BlackBox(system, norm, self.adaptive)
        assert isinstance(system, System)
        common, stepper = (norm, self.allowance, self.database, prefix), None
        if is_radau(method):
            band = factorable_band(system, self.database, prefix)
            stages = radau_stages(method, self.digits, system.size, factored=band is not None)
            stepper = make_radau(stages, system, band, *common, self.replicas, forgetful)
        elif not TABLEAUX[method].gamma:
            return Explicit(TABLEAUX[method], system, norm)
        kind = Additive if method == IMEX else Implicit
        made: Stepper = stepper or kind(TABLEAUX[method], system, *common, forgetful)
        return Consistent(made, system, norm) if system.algebraic else made
