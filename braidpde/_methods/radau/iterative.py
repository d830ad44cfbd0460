"""Newton's matrix of a large system, replaced by one that real shifts split."""

import numpy as np

from ..._base.types import Array
from ..._kernels.collocation import mix
from ..._kernels.lanes import LANES
from ..._parallel.crew import Replicas
from ..._parallel.database import Database, tuned
from ..._systems.system import Linearisation, System
from ..linear import LinearSolver
from .tableau import RadauTableau
from .vcycle import Grids, Hierarchy, VCycle

_LARGEST_LU = {1: np.inf, 2: 300_000, 3: 30_000}  # unknowns, as a last resort
_COST_OF_CYCLES = 0.3  # new shifts, in rounds


class _Cycles:
    """Our own multigrid, for the `shifts` of one member."""

    failed, cost = False, _COST_OF_CYCLES

    def __init__(self, grids: Grids) -> None:
        self._grids, self._lanes = grids, np.zeros((0, LANES), int)
        self._hierarchy: Hierarchy | None = None
        self._cycles: list[VCycle] = []

    def factor(self, new: Linearisation | None, shifts: Array) -> None:
        system = self._grids.system
        system.work.factorisations += len(shifts)
        if new is not None:
            self.destroy()
            ones = np.ones(len(system.initial))
            mass = ones if new.mass is None else new.mass[system.pattern.diagonal, 0]
            self._hierarchy = Hierarchy(self._grids, np.ascontiguousarray(new.jacobian[:, 0]), mass)
        assert self._hierarchy is not None
        self._lanes = np.resize(np.arange(len(shifts)), (-(-len(shifts) // LANES), LANES))
        self._cycles = []  # frees the old ones first
        self._cycles = [VCycle(self._hierarchy, shifts[lanes]) for lanes in self._lanes]

    def solve(self, b: Array) -> Array:
        if b.shape[1] == LANES:
            return self._cycles[0].solve(np.ascontiguousarray(b))[: len(b)]
        pairs = zip(self._cycles, self._lanes, strict=True)
        parts = [cycle.solve(b.take(lanes, axis=1)) for cycle, lanes in pairs]
        return np.hstack(parts)[: len(b), : b.shape[1]]

    def destroy(self) -> None:
        if self._hierarchy is not None:
            self._hierarchy.destroy()
        self._hierarchy = None


class _Solvers:
    """A PETSc KSP for each of the shifts of one member."""

    def __init__(self, solvers: list[LinearSolver]) -> None:
        self._solvers, self.cost = solvers, solvers[0].cost

    @property
    def failed(self) -> bool:
        return any(solver.failed for solver in self._solvers)

    def factor(self, new: Linearisation | None, shifts: Array) -> None:
        if new is not None:
            self._linearisation = new
        for solver, shift in zip(self._solvers, shifts[:, None], strict=True):
            solver.factor(self._linearisation, shift)

    def solve(self, b: Array) -> Array:
        x = np.empty(b.shape[::-1])
        for lane, solver in enumerate(self._solvers):
            solver.solve(b[:, [lane]], x[lane, :, None])
        return x.T

    def destroy(self) -> None:
        for solver in self._solvers:
            solver.destroy()


class RealShifts:
    """Applies Q diag((M - h d_i J)^-1) Q^-1, where Q diag(d) Q^-1 is near A.

    One application of the preconditioner, such as a multigrid cycle, serves as each inverse.
    Stage ranks take their own share of PETSc's solves.
    """

    exact = False

    def __init__(
        self,
        tableau: RadauTableau,
        system: System,
        database: Database,
        prefix: str,
        replicas: Replicas,
        members: int,
    ) -> None:
        self._split, self._replicas, self._system = tableau.real_shifts, replicas, system
        self._stages, self._members = tableau.stages, members
        self._options = database, prefix
        self._given: Linearisation | None = None
        self._grids = Grids(system) if has_own_multigrid(system, database, prefix) else None
        self._solvers: list[_Cycles | _Solvers] = []
        self._solvers += [
            _Cycles(self._grids) if self._grids else self._petsc() for _ in range(members)
        ]

    @property
    def _own(self) -> slice:
        """Our cycle takes four shifts in the time of one, so sharing them would gain nothing."""
        return slice(None) if self._grids else self._replicas.part(self._stages)

    @property
    def cost(self) -> float:
        return self._solvers[0].cost

    def factor(self, linearisation: Linearisation, h: Array) -> None:
        changed, self._given = linearisation is not self._given, linearisation
        for b, solver in enumerate(self._solvers):
            new = _of_member(linearisation, b) if changed else None
            solver.factor(new, h[b] * self._split.shifts[self._own])

    def solve(self, residual: Array, out: Array) -> None:
        mix(residual, self._split.apart, out)
        solutions = []
        for b, solver in enumerate(self._solvers):
            x = solver.solve(out[:, b, self._own])
            if solver.failed:  # all replicas must come to the same verdict
                x[...] = np.nan
            solutions.append(x if self._grids else self._replicas.join(x, self._stages))
        x = np.stack(solutions, axis=1) if len(solutions) > 1 else solutions[0][:, None]
        mix(np.ascontiguousarray(x), self._split.together, out)

    def refit(self) -> bool:
        if self._grids is None or self._grids.fits or self._given is None:
            return False
        self._grids.fit(self._given.jacobian[:, 0])
        self._given = None
        return True

    def escalate(self) -> bool:
        system = self._system
        if self._grids is None or system.size > _LARGEST_LU[system.dimension]:
            return False
        self.destroy()
        kind = "redundant" if system.comm.size > 1 else "pivoted" if system.algebraic else "lu"
        self._solvers = [self._petsc(kind) for _ in range(self._members)]
        self._grids = self._given = None
        return True

    def destroy(self) -> None:
        for thing in (*self._solvers, *([self._grids] if self._grids else [])):
            thing.destroy()

    def _petsc(self, kind: str | None = None) -> _Solvers:
        lanes = self._split.shifts[self._replicas.part(self._stages)]
        return _Solvers([LinearSolver(self._system, 1, *self._options, kind=kind) for _ in lanes])


def _of_member(found: Linearisation, b: int) -> Linearisation:
    def column(entries: Array) -> Array:
        return entries if entries.shape[1] == 1 else entries[:, [b]]

    return Linearisation(column(found.jacobian), None if found.mass is None else column(found.mass))


def has_own_multigrid(system: System, database: Database, prefix: str) -> bool:
    """PETSc's solvers take over as soon as an option addresses them."""
    return system.has_grid and not tuned(database, prefix) and bool(system.interpolations)
