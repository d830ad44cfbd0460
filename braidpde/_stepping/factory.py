"""The steppers of the Runge-Kutta tableaux and of users' own methods, by name."""

from .._parallel.database import Database
from .._space.norm import Norm
from .._systems.external import ExternalState
from .._systems.system import State, System
from .accuracy import Allowance
from .doubling import BlackBox
from .methods import TABLEAUX
from .protocol import Stepper
from .runge_kutta import Explicit, Implicit


def make_stepper(
    method: str,
    state: State,
    norm: Norm,
    allowance: Allowance,
    database: Database,
    prefix: str,
    forgetful: bool = False,
    doubled: bool = True,
) -> Stepper:
    """Return the stepper of a method in `TABLEAUX`, whose solvers take options with `prefix`.

    A `forgetful` one makes new factors for every step. A user's own stepper ignores `method`,
    and estimates its error only if `doubled`.
    """
    if isinstance(state, ExternalState):
        return BlackBox(state, norm, doubled)
    assert isinstance(state, System)
    tableau = TABLEAUX[method]
    if not tableau.gamma:
        return Explicit(tableau, state, norm)
    return Implicit(tableau, state, norm, allowance, database, prefix, forgetful)
