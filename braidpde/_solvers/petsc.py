"""PETSc's linear solvers: for what ours cannot do, and for every option that addresses one."""

import numpy as np
from petsc4py import PETSc

from .._base.types import Array
from .._parallel.database import asks_for_snes, refused_option, tuned
from .._systems.system import Linearisation
from .multigrid.transfer import interpolation_matrix
from .shifted import ONE_STAGE, Context, Coupling, ShiftedSolver

# A preconditioner is one of PETSc's types, or else one of our own solvers.
Preconditioner = str | type[ShiftedSolver]

_FACTORISATIONS = "lu", "redundant"
_COST_OF_FACTORS = 30.0
_COST_OF_MULTIGRID = 10.0
_KRYLOV_RTOL = 1e-3  # Newton's method makes up the rest
_MOST_KRYLOV = 1000  # iterations: a weak preconditioner of the user's may need hundreds
_TINY = 1e-290  # whose inverse is still finite
_COARSEST = 300  # unknowns. On fewer points, advection defeats the smoother


class PetscSolver(ShiftedSolver):
    """A KSP for each real shift. Stage ranks take their own share of the shifts.

    `default` is the preconditioner unless an option names one. A `ksp` that is given serves the
    first shift, and its owner reads the options.
    """

    distributed = True

    def __init__(
        self, context: Context, coupling: Coupling, members: int, default: Preconditioner,
        ksp: PETSc.KSP | None = None,
    ) -> None:  # fmt: skip
        super().__init__(context, coupling, members)
        self._own = context.replicas.part(coupling.stages)
        self.blocks = [
            _Block(context, members, default, ksp) for _ in coupling.real.shifts[self._own]
        ]
        self.exact = self.blocks[0].exact and coupling.stages == 1
        self.setup_cost = self.blocks[0].setup_cost
        self.is_one_cycle = self.blocks[0].is_one_cycle
        is_ours = default == "ilu" and not tuned(context.database, context.prefix)
        self.may_be_weak = self.is_one_cycle or is_ours

    def setup(self, found: Linearisation, h: Array) -> None:
        for block, shift in zip(self.blocks, self.coupling.real.shifts[self._own], strict=True):
            block.setup(found, h * shift)

    def solve(self, b: Array, out: Array, transposed: bool = False) -> None:
        split = self.coupling.real.transposed() if transposed else self.coupling.real
        x = split.separate(b)[..., self._own]
        # A Krylov method would spread one member's NaN over all, and neglect a small member.
        sizes = self.system.comm.allreduce(abs(x).sum(axis=(0, 2)))
        lost = ~np.isfinite(sizes)
        x[:, lost] = 0.0
        sizes = np.where(lost | (sizes < _TINY), 1.0, sizes)[:, None]
        x /= sizes
        for lane, block in enumerate(self.blocks):
            x[..., lane] = block.solve(x[..., lane], transposed)
        self.iterations = self.blocks[0].ksp.getIterationNumber() if self.is_one_cycle else 1
        x = self.context.replicas.join((x * sizes).reshape(-1, x.shape[2]), self.coupling.stages)
        self.spoilt = self.members > 1 and self.system.anywhere(np.isnan(x).all(axis=0).any())
        split.combine(x.reshape(b.shape), out)
        out[:, lost] = np.nan

    def solve_transposed(self, b: Array, out: Array) -> None:
        self.solve(b, out, transposed=True)

    def refit(self) -> bool:
        """Where one cycle is too weak, GMRES joins it."""
        alone = self.is_one_cycle and self.blocks[0].ksp.getType() == "preonly"
        for block in self.blocks if alone else ():
            block.ksp.setType("gmres")
        return alone

    def destroy(self) -> None:
        for block in self.blocks:
            block.destroy()


class _Block:
    """The block-diagonal matrix of all members for one shift, and its KSP.

    Unknown i of member b is row i * members + b. That order breaks the dependency chain of the
    triangular solves.
    """

    def __init__(
        self, context: Context, members: int, default: Preconditioner, ksp: PETSc.KSP | None
    ) -> None:
        self._context = context
        system, database, prefix = context.system, context.database, context.prefix
        self._members = members
        self.ksp = ksp or PETSc.KSP().create(system.comm)
        self.ksp.setOptionsPrefix(prefix or None)
        self._create_matrix()
        self._b, self._x = self.mat.createVecs()
        system.configure(self.ksp, self.mat)
        self.ksp.setOperators(self.mat)
        self.ksp.setTolerances(rtol=_KRYLOV_RTOL, atol=0.0, max_it=_MOST_KRYLOV)

        kind = database.value(prefix, "pc_type") or default
        self._ours = None if isinstance(kind, str) else kind(context, ONE_STAGE, members)
        self._set_preconditioner(kind)
        factored = self._ours is not None or kind in _FACTORISATIONS
        # With these options the factors are of another matrix, so they need a Krylov method.
        others = "snes_mf", "ksp_reuse_preconditioner"
        stale = any(name.startswith(others) for name in database.names(prefix))
        direct = factored and not (stale or system.has_null_space)
        # Newton's method does the Krylov method's work for less, unless an option asks for that.
        self.is_one_cycle = kind == "mg" and not (
            tuned(database, prefix) or asks_for_snes(database, prefix)
        )
        if direct or self.is_one_cycle:
            self.ksp.setType("preonly")
        # A user's factorisation may be inexact in ways that cannot be listed.
        self.exact = direct and not tuned(database, prefix)
        self.setup_cost = _COST_OF_FACTORS if factored else _COST_OF_MULTIGRID
        if self._ours is not None:
            self.setup_cost = self._ours.setup_cost
        try:
            if ksp is None:
                self.ksp.setFromOptions()
        except PETSc.Error as error:
            self.destroy()
            raise refused_option(error) from None

    def setup(self, found: Linearisation, shifts: Array) -> None:
        system = self._context.system
        if self._ours is not None:
            self._ours.setup(found, shifts)
        found.shifted(system.pattern, shifts).take(self._order, out=self._csr[2], mode="clip")
        if system.comm.size > 1:
            self.mat.setValuesCSR(*self._csr)
        self.mat.assemble()

    def solve(self, b: Array, transposed: bool) -> Array:
        """Return the solution, which the next call overwrites, or NaN if PETSc has failed."""
        self._b.array_w[:] = b.ravel()
        (self.ksp.solveTranspose if transposed else self.ksp.solve)(self._b, self._x)
        failed = self.ksp.getConvergedReason() < 0
        return np.full(b.shape, np.nan) if failed else self._x.array_r.reshape(b.shape)

    def destroy(self) -> None:
        for thing in (self.ksp, self.mat, self._b, self._x):
            thing.destroy()

    def _set_preconditioner(self, kind: Preconditioner) -> None:
        system = self._context.system
        database = self._context.database
        prefix = self._context.prefix
        pc = self.ksp.getPC()
        if self._ours is not None:
            pc.setType("python")
            pc.setPythonContext(_Shell(self._ours))
        elif kind == "mg" and system.has_grid:
            self._set_up_multigrid(pc)
        elif not database.has(prefix, "pc_type"):
            pc.setType(kind)
        pc.destroy()  # the KSP keeps its own reference
        # Aggregates and eigenvalues from a short step, whose matrix is near M, ruin later ones.
        database.default(prefix + "pc_gamg_reuse_interpolation", False)
        for inner in ("", "redundant_") if system.has_null_space else ():
            database.default(f"{prefix}{inner}pc_factor_shift_type", "nonzero")

    def _set_up_multigrid(self, pc: PETSc.PC) -> None:
        """Make V-cycles with Galerkin coarse matrices and one symmetric SOR sweep."""
        system = self._context.system
        database = self._context.database
        prefix = self._context.prefix
        levels = f"{database.value(prefix, 'pc_mg_levels')}"
        sizes = (system.comm.allreduce(len(rows.starts) - 1) for rows in system.interpolations)
        count = int(levels) - 1 if levels.isdigit() else sum(size > _COARSEST for size in sizes)
        chain = system.interpolations[: max(count, 0)]
        pc.setType("mg")
        pc.setMGLevels(len(chain) + 1)
        database.default(prefix + "pc_mg_galerkin", "pmat")
        for level, rows in zip(range(len(chain), 0, -1), chain, strict=True):
            matrix = interpolation_matrix(rows, system.comm, self._members)
            pc.setMGInterpolation(level, matrix)
            if level == len(chain):  # the equations are symmetric once each has its cell's volume
                weighted, volumes = matrix.copy(), matrix.createVecLeft()
                volumes.array[:] = np.repeat(system.volumes, self._members)
                weighted.diagonalScale(volumes)
                pc.setMGRestriction(level, weighted.transpose())
                for thing in (weighted, volumes):
                    thing.destroy()
            matrix.destroy()
            smoother = pc.getMGSmoother(level)
            smoother.setType("richardson")
            smoother.setTolerances(max_it=1)
            smoother.getPC().setType("sor")

    def _create_matrix(self) -> None:
        system, members = self._context.system, self._members
        pattern = system.pattern
        member = np.arange(members)
        lengths = np.diff(pattern.starts)
        # Where each member's copy of each entry goes in the interleaved rows:
        first = pattern.starts[pattern.rows]
        place = (first * members + np.arange(len(pattern)) - first)[:, None]
        self._order = np.empty(len(pattern) * members, np.intp)
        self._order[(place + lengths[pattern.rows, None] * member).ravel()] = np.arange(
            len(self._order)
        )
        starts = np.append(0, np.cumsum(np.repeat(lengths, members))).astype(PETSc.IntType)
        columns = (pattern.columns[:, None] * members + member).ravel()[self._order]
        self._csr = starts, columns.astype(PETSc.IntType), np.zeros(len(columns))
        # On one rank the matrix lives in these arrays.
        create = PETSc.Mat().createAIJWithArrays if system.comm.size == 1 else PETSc.Mat().createAIJ
        sizes = [(len(lengths) * members, system.size * members)] * 2
        self.mat = create(sizes, csr=self._csr, comm=system.comm)
        if system.block_size > 1:
            self.mat.setBlockSize(system.block_size)


class _Shell:
    """One of our solvers, as the context of a PC of type `python`."""

    def __init__(self, solver: ShiftedSolver) -> None:
        self._solver = solver
        self._shape = -1, solver.members, 1

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solver.solve(b.array_r.reshape(self._shape), x.array_w.reshape(self._shape))

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        arrays = b.array_r.reshape(self._shape), x.array_w.reshape(self._shape)
        self._solver.solve_transposed(*arrays)
