"""Equations taken from a PETSc TS, in the implicit form F(t, u, u') = G(t, u)."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from .._base.errors import InputError
from .._base.types import Array, Batch, Entries, Times
from .._model.arrays import name_of
from .._model.equations import Span
from .._space.colouring import greedy_colours
from .._space.norm import EPS
from .._space.pattern import Pattern
from . import ts_extras
from .block import Block, Domain
from .mass import SparseSolver, mass_solver
from .system import System

_DENSE_LIMIT = 2000  # unknowns
_AFFORDABLE_DENSE = 200  # for a method that the user has not asked for
_HUGE = 2.0**120  # a shift, or a u', beside which the other terms of F vanish in any units
_RATE_ITERATIONS = 100  # a lumped mass, as a preconditioner, gains a digit in six
_PATIENCE = 6  # of those, after which differences replace a mass that the user's Jacobian gives
_UNCHANGED = 64 * EPS  # of the largest value: a parallel assembly may sum in any order
_SOLVED = 1e-8  # of u': the next correction would be at round-off


class _Jacobian(NamedTuple):
    """A callback of the user's, with the two matrices that it fills."""

    callback: ts_extras.Callback
    operator: PETSc.Mat
    matrix: PETSc.Mat  # the preconditioner's, which is the one that we read


class TsSystem(System):
    """Only the TS's callbacks, matrices and DM are used. G is the explicit term, if F is given.

    All of these are the user's. Only the user's callbacks write into the matrices, since the
    functions may multiply by them. TSComputeIJacobian would scale and shift them in place, so we
    call the Jacobians ourselves and combine copies of what they give.
    """

    vectorised = False

    def __init__(self, comm: MPI.Comm, make_ts: Callable[..., Any], span: Span) -> None:
        ts, u0 = _made_by(make_ts, comm)
        super().__init__(comm, _block(ts, u0, comm), u0.array_r.copy(), span)
        self._ts = ts
        self._first_row = u0.getOwnershipRange()[0]
        self._vectors = [u0.duplicate() for _ in range(3)]  # u, u' and a result
        self._solvers: list[SparseSolver] = []  # of the mass matrix: at most one
        self.has_mass = ts_extras.callback_of(ts, "ifunction") is not None
        self._both = self.has_mass and ts_extras.callback_of(ts, "rhsfunction") is not None
        self.has_explicit = self._both
        self.warnings += ts_extras.ignored_settings(ts)
        self._find_matrices()
        self._indicator = ts_extras.indicator_of(ts)
        if self._indicator is not None:
            self.events = ts_extras.events_of(ts, self._indicator, self._load(self.initial))
        # Callbacks may ask the TS for its solution, so ours stands in until `destroy`.
        self._users_solution = ts.getSolution() or u0
        self._set_up()
        self._call_unguarded(span[0], self.initial)
        if self.has_mass:
            self.linear_in_rate = self._is_linear_in_rate()
            self.algebraic = self._factor_mass(self._times([0]), self.initial[:, None], None)
        self.block_size = max(thing.getBlockSize() for thing in (u0, *self._matrices))
        self.has_null_space = self.algebraic and any(m.getNullSpace() for m in self._matrices)

    @property
    def width(self) -> int:
        return 1

    def event_value(self, i: int, t: float, u: Array) -> float:
        return float(self.event_values(np.array([t]), u[:, None])[i, 0])

    def event_values(self, t: Times, u: Batch, which: Sequence[int] | None = None) -> Array:
        assert self._indicator is not None and self.events is not None
        values = np.zeros((len(t), len(self.events)))
        for b, time in enumerate(t):
            self._indicator(self._ts, time, self._load(u[:, b]), values[b])
        if self.comm.size > 1:  # PETSc lets a single rank notice an event
            each = np.array(self.comm.allgather(values))
            values = np.where((each < 0).any(axis=0), each.min(axis=0), each.max(axis=0))
        return values.T if which is None else values.T[list(which)]

    def reset(self, events: Sequence[int], t: float, u: Array) -> Array:
        """Call the post-event function once for all these events, as PETSc does."""
        ts = self._ts
        postevent = ts_extras.callback_of(ts, "postevent")
        assert postevent is not None
        name = name_of(postevent.function)

        def all_else() -> Array:
            at = np.array([t]), u[:, None]
            values = self.evaluate_here(*at, None), self.event_values(*at), ts.getConvergedReason()
            return np.concatenate([np.ravel(each) for each in values])

        before = all_else()
        postevent(ts, np.array(events, PETSc.IntType), t, vector := self._load(u), True)
        new = vector.array_r.copy()
        self._require_finite(name, new)
        noise = _UNCHANGED * np.abs(np.nan_to_num(before, posinf=0, neginf=0)).max()
        if self.anywhere(not np.allclose(all_else(), before, 0, noise, equal_nan=True)):
            raise InputError(
                f"the postevent function {name} changes the equations, the events or the TS, which "
                "steps taken out of order cannot obey: let it change the vector alone. A switch "
                "can be an unknown with slope 0, and a terminal event ends the run"
            )
        return new

    def probe(self) -> Array:
        sample = super().probe()
        if self.algebraic:  # the u' of an algebraic unknown means nothing
            entries = self.mass(self._times([0]), self.initial[:, None], None)
            sample[entries[self.pattern.diagonal, 0] == 0] = 0.0
        if self.has_mass:  # so that taking it leaves no trace in the run
            self._factor_mass(self._times([0]), self.initial[:, None], None)
        return sample

    @cached_property
    def pattern(self) -> Pattern:  # type: ignore[override]
        n = len(self.initial)
        first = self._first_row
        if self.has_users_jacobian:
            states = self.initial, self.generic_states(1)[:, 0]
            samples = (self._assembled(self.span[0], u, 0 * u, 1.0) for u in states)
            return Pattern.of(*samples, first_row=first)
        if self._sparsity is not None:
            return Pattern.of(self._sparsity, first_row=first)
        if self.size > _DENSE_LIMIT:
            raise InputError(
                f"the TS has {self.size} unknowns and no assembled Jacobian: give it one, a "
                "preconditioning matrix or a DM, or choose an explicit method"
            )
        return Pattern.full(n, self.size, first)

    def configure(self, ksp: PETSc.KSP, matrix: PETSc.Mat) -> None:
        dm = self._ts.getDM()
        if dm.getType() in (PETSc.DM.Type.DA, PETSc.DM.Type.COMPOSITE, PETSc.DM.Type.PLEX):
            ksp.setDM(dm)  # for the fields of a split, and the levels of multigrid
            everything = [PETSc.KSP.DMActive.ALL] if hasattr(PETSc.KSP, "DMActive") else []
            ksp.setDMActive(*everything, False)
        for theirs in self._matrices:
            for kind in ("NullSpace", "NearNullSpace", "TransposeNullSpace"):
                space = getattr(theirs, f"get{kind}")()
                # The null space of a Jacobian is none of M - h J, unless M has it too.
                if space and (kind == "NearNullSpace" or self.algebraic):
                    getattr(matrix, f"set{kind}")(space)
                elif space and kind == "NullSpace" and not theirs.getNearNullSpace():
                    matrix.setNearNullSpace(space)

    def destroy(self) -> None:
        super().destroy()
        self._ts.setSolution(self._users_solution)
        for thing in (*self._vectors, *self._solvers):
            thing.destroy()

    def _find_matrices(self) -> None:
        ts = self._ts
        self._sparsity = None
        self._matrices: tuple[PETSc.Mat, ...] = ()
        kind = "ijacobian" if self.has_mass else "rhsjacobian"
        self.has_users_jacobian = ts_extras.callback_of(ts, kind) is not None
        try:
            given = (ts.getIJacobian if self.has_mass else ts.getRHSJacobian)()[:2]
        except PETSc.Error:  # there is no matrix, and no DM to make one
            if self.has_users_jacobian:
                raise InputError(
                    "the TS has a Jacobian callback but no matrix: pass it one"
                ) from None
            return
        matrix = given[1] or given[0]
        if not _has_entries(matrix):
            self.has_users_jacobian = False  # matrix-free: we take products by differences
        elif self.has_users_jacobian:
            self.complete = not given[0] or given[0] == matrix
            self._given = given[0] or matrix, matrix
        elif "aij" in matrix.getType() and matrix.assembled:
            self._sparsity = self._rows_of(matrix)
        self._matrices = tuple(filter(None, given))

    def _set_up(self) -> None:
        ts = self._ts
        dm = self._ts.getDM()
        ts.setSolution(self._vectors[0])
        if self.has_users_jacobian:
            self._find_jacobians()
        described = self.has_users_jacobian or self._sparsity is not None
        self.has_jacobian = described or self.size <= _AFFORDABLE_DENSE
        if dm.getType() == PETSc.DM.Type.DA:
            self.dimension = dm.getDimension()
            self.groups = dm.getDof()

    def _find_jacobians(self) -> None:
        ts = self._ts
        of_f = ts_extras.callback_of(ts, "ijacobian")
        of_g = ts_extras.callback_of(ts, "rhsjacobian")
        self._of_f = _Jacobian(of_f, *self._given) if of_f and self.has_mass else None
        self._of_g = None
        if of_g is None or (self.has_mass and not self._both):
            return
        matrices = self._given
        if of_f is not None:  # then the matrices that the TS shows are F's
            matrices = ts_extras.rhs_matrices(
                ts, of_g, self.span, self._load(self.initial), self._vectors[2]
            )
        self._of_g = _Jacobian(of_g, *matrices)
        self.complete = self.complete and self._of_g.operator == self._of_g.matrix
        if not _has_entries(self._of_g.matrix):
            self.has_users_jacobian = False
            self.complete = True  # as differences are

    def _load(self, values: Array | float, which: int = 0) -> PETSc.Vec:
        self._vectors[which].array[:] = values
        return self._vectors[which]

    def _evaluate(self, t: Times, u: Batch, rate: Batch | None) -> Batch:
        return self._minus_f(t, u, rate, alone=self._both and not self.has_explicit)

    def _minus_f(self, t: Times, u: Batch, rate: Batch | None, alone: bool) -> Batch:
        """Return G - F, or -F `alone`."""
        f = np.empty(u.shape)
        for b, time in enumerate(t):
            self.work.calls += 1
            state = self._load(u[:, b])
            udot = self._load(0.0 if rate is None else rate[:, b], 1)
            self._compute(self._ts.computeIFunction, time, state, udot, self._vectors[2], alone)
            f[:, b] = -self._vectors[2].array_r
        return f

    def _explicit(self, t: Times, u: Batch, rate: None) -> Batch:
        self.work.calls += 1
        self._compute(self._ts.computeRHSFunction, t[0], self._load(u[:, 0]), self._vectors[2])
        return self._solve_for_rate(t, u, self._vectors[2].array_r[:, None].copy())

    def _compute(self, method: Callable[..., Any], *arguments: Any) -> None:
        try:
            method(*arguments)
        except Exception as error:
            # PETSc has not unlocked the vectors, and newer petsc4py wraps the exception.
            self._vectors[:] = [vector.duplicate() for vector in self._vectors]
            self._ts.setSolution(self._vectors[0])
            if isinstance(error, PETSc.Error) and error.__cause__ is not None:
                raise error.__cause__ from None
            raise

    def _colours(self) -> tuple[Array, int]:
        pattern = self.pattern
        n = len(self.initial)
        if self.comm.size > 1:
            rows = self.comm.allgather(pattern.matrix(np.ones(len(pattern), np.int8)))
            pattern = Pattern.of(sparse.vstack(rows))
        colours = greedy_colours(pattern)
        return colours[self._first_row :][:n], int(colours.max()) + 1

    def _rows_of(self, matrix: PETSc.Mat) -> sparse.csr_matrix:
        shape = len(self.initial), self.size
        if "dense" in matrix.getType():
            dense = np.array(matrix.getDenseArray(readonly=True)).ravel()
            return Pattern.full(*shape).matrix(dense)
        if matrix.getType() in ("seqaij", "mpiaij"):
            return sparse.csr_matrix(matrix.getValuesCSR()[::-1], shape)
        rows = self._rows_of(plain := matrix.convert("aij", PETSc.Mat()))
        plain.destroy()
        return rows

    def _assembled(self, t: float, u: Array, udot: Array, shift: float) -> sparse.csr_matrix:
        """Return dF/du + shift dF/du', with G's part if it counts."""
        state = self._load(u)
        if self._of_f is None:  # F is u'
            rows = sparse.eye(len(u), self.size, self._first_row, format="csr") * shift
        else:
            rows = self._rows_from(self._of_f, t, state, self._load(udot, 1), shift)
        if self._of_g is None or (self._both and not self.has_explicit):
            return rows
        return _difference(rows, self._rows_from(self._of_g, t, state))

    def _rows_from(self, jacobian: _Jacobian, *arguments: Any) -> sparse.csr_matrix:
        callback, operator, matrix = jacobian
        callback(self._ts, *arguments, operator, matrix)
        if not matrix.assembled:
            raise InputError(
                f"{name_of(callback.function)} leaves the Jacobian unassembled: end it with "
                "assemble() on its last matrix"
            )
        return self._rows_of(matrix)

    def _users_jacobian(self, t: Times, u: Batch, rate: Batch | None) -> Entries:
        self.work.jacobians += 1
        udot = 0 * u if rate is None else rate
        return -self.pattern.entries_of(self._assembled(t[0], u[:, 0], udot[:, 0], 0.0))[:, None]

    def mass(
        self, t: Times, u: Batch, rate: Batch | None = None, from_user: bool = True
    ) -> Entries:
        rate = np.zeros_like(u) if rate is None else rate
        if self.has_users_jacobian and from_user:
            shifted, plain = (self._assembled(t[0], u[:, 0], rate[:, 0], s) for s in (_HUGE, 0.0))
            entries = self.pattern.entries_of(shifted) - self.pattern.entries_of(plain)
            return entries[:, None] / _HUGE
        delta = np.full(u.shape, _HUGE)
        if not self.linear_in_rate:
            pace = np.abs(rate) + np.abs(u) / (self.span[1] - self.span[0])
            delta = np.sqrt(EPS) * np.where(pace > 0, pace, 1.0)
        return -self.colouring.differences(lambda t, v: self.evaluate(t, u, v), t, rate, delta, 1)

    def _is_linear_in_rate(self) -> bool:
        t = self._times([0])
        u = self.initial[:, None]
        v = _HUGE * (1.5 + np.sin(np.arange(len(u))))[:, None]
        base, once, twice = (self.evaluate_here(t, u, c * v).copy() for c in (0, 1, -2))
        self._raised = None
        misfit = np.abs(twice - base + 2 * (once - base))
        return not self.anywhere(not (misfit <= _SOLVED * np.abs(twice - base)).all())

    def _rate(self, t: Times, u: Batch) -> Batch:
        return np.hstack([self._solve_for_rate(t[[b]], u[:, [b]]) for b in range(len(t))])

    def _solve_for_rate(self, t: Times, u: Batch, g: Batch | None = None) -> Batch:
        """Solve F = G for u', or else M u' = g, starting with the last factors of M."""
        rate = np.zeros_like(u)
        first = 0.0
        offset = None if g is None else g - self._minus_f(t, u, None, alone=True)
        for iteration in range(_RATE_ITERATIONS):
            if iteration in (2, _PATIENCE) or (iteration > 2 and not self.linear_in_rate):
                self._factor_mass(t, u, rate, from_user=iteration < _PATIENCE)
            if offset is None:
                f = self.evaluate(t, u, rate)
            else:
                f = self._minus_f(t, u, rate, alone=True) + offset
            change = self._solvers[0].solve(f)
            size = np.sqrt(self.comm.allreduce(float((change**2).sum())))
            rate = rate + change
            first = first or size
            # What a constraint is off by has no u' to mend it, so it would never converge.
            if (iteration == 2 and self.algebraic) or not size > _SOLVED * first:
                return rate
        return np.full_like(u, np.nan)

    def _factor_mass(self, t: Times, u: Batch, rate: Batch | None, from_user: bool = True) -> bool:
        entries = self.mass(t, u, rate, from_user or not self.complete)[:, 0]
        solver, singular = mass_solver(self.comm, self.pattern, entries)
        for old in self._solvers:
            old.destroy()
        self._solvers[:] = [solver]
        return singular


def _has_entries(matrix: PETSc.Mat) -> bool:
    return bool(matrix) and any(word in matrix.getType() for word in ("aij", "dense"))


def _difference(a: sparse.csr_matrix, b: sparse.csr_matrix) -> sparse.csr_matrix:
    """Return a - b with all their entries. SciPy drops zeros, which belong to the pattern."""
    first = a.tocoo()
    second = b.tocoo()
    places = np.append(first.row, second.row), np.append(first.col, second.col)
    return sparse.csr_matrix((np.append(first.data, -second.data), places), a.shape)


def _made_by(make_ts: Callable[..., Any], comm: MPI.Comm) -> tuple[PETSc.TS, PETSc.Vec]:
    made = make_ts(comm)
    kinds = tuple(map(type, made)) if isinstance(made, tuple | list) else ()
    if len(kinds) != 2 or not (kinds[0] is PETSc.TS and kinds[1] is PETSc.Vec):
        raise InputError(f"{name_of(make_ts)} must return a TS and the initial Vec")
    if MPI.Comm.Compare(made[0].comm.tompi4py(), comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(f"{name_of(make_ts)} must create its TS on the comm that it is given")
    return made[0], made[1]


def _block(ts: PETSc.TS, u0: PETSc.Vec, comm: MPI.Comm) -> Block:
    """Order the state the same way for any number of ranks."""
    da = ts.getDM()
    if da.getType() != PETSc.DM.Type.DA:
        return Block.stacked((u0.getLocalSize(),), comm)
    domain = Domain(dmda=ts_extras.dmda_of(da, comm))
    if da.getDimension() == 1:
        return replace(Block.stacked((u0.getLocalSize(),), comm), domain=domain)
    fields = [(0, da.getDof())] if da.getDof() > 1 else []
    shape = (*da.getSizes()[::-1], *(n for _, n in fields))
    slices = tuple(slice(*ends) for ends in (*da.getRanges()[::-1], *fields))
    return Block(shape, slices, domain=domain)
