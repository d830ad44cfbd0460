"""Adaptive parallel-in-time integration of PDEs and ODEs, on PETSc.

Importing the package starts neither MPI nor PETSc; the first solve does.
"""

from ._api.ensemble import solve_many
from ._api.ivp import solve_ivp
from ._api.loader import load_problem
from ._api.solution import Solution, open_results
from ._api.solve import solve
from ._base.errors import BraidError, StepFailed
from ._base.version import __version__ as __version__
from ._model.conditions import Dirichlet, Flux, Neumann, Periodic, Robin
from ._model.grid import Grid
from ._model.problem import Problem
from ._model.scalars import Scalar
from ._space.patch import Patch

__all__ = [
    "BraidError",
    "Dirichlet",
    "Flux",
    "Grid",
    "Neumann",
    "Patch",
    "Periodic",
    "Problem",
    "Robin",
    "Scalar",
    "Solution",
    "StepFailed",
    "load_problem",
    "open_results",
    "solve",
    "solve_ivp",
    "solve_many",
]
