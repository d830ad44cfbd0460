"""Radau's step for a small error, e' = J e, in one linear solve and with no call of f."""

import numpy as np

from ..._base.types import Array, Batch, States, Times
from ..._kernels.collocation import mix
from ..._parallel.partition import batches
from ..._solvers.matrix import NewtonMatrix
from ..._solvers.shifted import Context
from ..._systems.system import Linearisation
from .tableau import RadauTableau

_INEXACT_SOLVES = 3  # which leave about as little as the frozen Jacobian does


def response(matrix: NewtonMatrix, e: Batch, solves: int = 1) -> Batch:
    """Return how far the stages of one step move if its start moves by e, a column for each.

    The solver gives only what the stages lose of e. So an inexact one is nearly right for the slow
    modes, whose errors would add up from step to step. Further `solves` refine it.
    """
    assert matrix.found is not None
    system, coupling, mass = matrix.context.system, matrix.solver.coupling, matrix.found.mass
    stages, increments = e, None
    for _ in range(solves):
        defect = matrix.h * system.change(matrix.found, stages)[0]
        if increments is None:
            increments = matrix.solve(defect[..., None].repeat(coupling.stages, axis=2))
        else:
            defect -= increments[:, 0] if mass is None else system.times(mass, increments[:, 0])[0]
            increments += matrix.solve(defect[:, None])
        mix(increments, coupling.to_rises, rises := np.empty_like(increments))
        stages = np.add(rises[:, 0], e, out=rises[:, 0])
    return stages


class Linearised:
    """Steps of any length, each with one Jacobian for all its stages."""

    def __init__(self, tableau: RadauTableau, context: Context) -> None:
        self.matrix = NewtonMatrix(context, tableau.coupling, 1)
        self._context = context

    def jacobians(self, t: Times, u: States, rates: States) -> list[Linearisation]:
        """Differentiate the equations at each row of u, where u' is about `rates`."""
        system, norm = self._context.system, self._context.discretisation.norm
        found = []
        for part in batches(len(t), system.width):
            y = u[part].T.copy()
            rate = rates[part].T.copy() if system.has_mass else None
            batch = self._context.jacobians.at(t[part], y, rate, norm.tolerances(y))
            # Any finite matrix will do, as true steps judge what comes of it.
            batch = batch._replace(jacobian=np.nan_to_num(batch.jacobian, posinf=0.0, neginf=0.0))
            found += [batch.of(b) for b in range(y.shape[1])]
        return found

    def step(self, found: Linearisation, h: float, e: Array) -> Array:
        self.matrix.setup(found, np.array([h]))
        return response(
            self.matrix, e[:, None], 1 if self.matrix.solver.exact else _INEXACT_SOLVES
        )[:, -1]

    def destroy(self) -> None:
        self.matrix.solver.destroy()
