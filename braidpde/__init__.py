"""Adaptive parallel-in-time integration of PDEs and ODEs, on PETSc.

Importing the package starts neither MPI nor PETSc; the first solve does.
"""

from ._api.ivp import solve_ivp
from ._api.loader import load_problem
from ._api.solution import Solution
from ._api.solve import solve
from ._base.errors import BraidError, StepFailed
from ._model.grid import Dirichlet, Grid, Neumann, Periodic
from ._model.problem import Problem

__version__ = "0.1.0"
__all__ = [
    "BraidError",
    "Dirichlet",
    "Grid",
    "Neumann",
    "Periodic",
    "Problem",
    "Solution",
    "StepFailed",
    "load_problem",
    "solve",
    "solve_ivp",
]
