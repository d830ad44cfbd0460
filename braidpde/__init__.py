"""Adaptive parallel-in-time integration of PDEs and ODEs, on PETSc.

Importing the package starts neither MPI nor PETSc; the first solve does.
"""

from ._errors import BraidError, StepFailed
from ._ivp import solve_ivp
from ._loader import load_problem
from ._solution import Solution
from ._solve import solve
from ._space.grid import Dirichlet, Grid, Neumann, Periodic
from ._space.problem import Problem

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
