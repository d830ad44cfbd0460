"""Lay a problem's description out on a space group."""

from mpi4py import MPI

from .._model.equations import GridEquations, OdeEquations, Span, TsEquations
from .._model.problem import Problem
from .assumptions import Assumptions
from .external import ExternalState
from .grid_resets import ResettingGrid, ResettingLumps
from .lumped import grid_system
from .ode import OdeSystem
from .state import DiscreteProblem
from .ts import TsSystem


def lay_out(problem: Problem, comm: MPI.Comm, span: Span, assumed: Assumptions) -> DiscreteProblem:
    """Return the problem's state and equations, split over the ranks of `comm`."""
    equations = problem._equations
    if isinstance(equations, OdeEquations):
        return OdeSystem(comm, equations, span, assumed)
    if isinstance(equations, GridEquations):
        if any(event.reset for event in equations.events or ()):
            return (ResettingLumps if equations.scalars else ResettingGrid)(
                comm, equations, span, assumed
            )
        return grid_system(comm, equations, span, assumed)
    if isinstance(equations, TsEquations):
        return TsSystem(comm, equations.make_ts, span)
    return ExternalState(comm, equations, span)
