"""Lay a problem's description out on a space group."""

from mpi4py import MPI

from .._model.equations import GridEquations, OdeEquations, Span, TsEquations
from .._model.problem import Problem
from .external import ExternalState
from .ode import OdeSystem
from .pde import GridSystem
from .state import State
from .ts import TsSystem


def lay_out(problem: Problem, comm: MPI.Comm, span: Span, tentative: bool = False) -> State:
    """Return the problem's state and equations, split over the ranks of `comm`.

    A `tentative` split is one that the user has not asked for, and that may not work.
    """
    equations = problem._equations
    if isinstance(equations, OdeEquations):
        return OdeSystem(comm, equations, span)
    if isinstance(equations, GridEquations):
        return GridSystem(comm, equations, span, tentative)
    if isinstance(equations, TsEquations):
        return TsSystem(comm, equations.make_ts, span)
    return ExternalState(comm, equations, span)
