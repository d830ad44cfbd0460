"""Systems of ODEs given as in SciPy."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from .._base.errors import CannotSplit, Disproved, InputError
from .._base.types import Array, Batch, Entries, Times
from .._model.arrays import name_of, state_array
from .._model.conditions import value_of
from .._model.equations import Function, OdeEquations, Span, initial_vector
from .._parallel.partition import batches
from .._space.colouring import greedy_colours
from .._space.pattern import Pattern
from .._space.spy import STATE, TIME, Spy
from .._trace.dependence import columns_read
from .._trace.graph import Expression
from .._trace.tracer import Tracer
from . import audits
from .assumptions import Assumptions, Reached
from .block import Block
from .system import System
from .trace import Trace
from .vetting import vetted

_DENSE_LIMIT = 4000  # unknowns
_TINY = 20  # unknowns, up to which dense factors take less time than finding a pattern
_SMALL, _SPARSE = 400, 0.1  # unknowns, beyond which to look for a pattern; and its share, at most


class OdeSystem(System):
    """M u' = fun(t, u) + explicit(t, u), whole on every rank."""

    def __init__(
        self, comm: MPI.Comm, equations: OdeEquations, span: Span, assumed: Assumptions
    ) -> None:
        if comm.size > 1:
            raise CannotSplit(
                "a system of ODEs cannot be split in space: leave space_ranks at 1, "
                "or pose it with Problem.on_grid or Problem.from_ts"
            )
        block = Block.stacked(equations.u0.shape, comm, complex=equations.u0.dtype.kind == "c")
        super().__init__(comm, block, equations.u0.view(float), span)
        self.equations = equations
        self.parameters = equations.parameters
        self._fun = equations.fun
        self._complex = block.complex
        self._batched = equations.batched
        self._one_by_one = self._batched and not assumed.batches
        self.vectorised = self._batched and assumed.batches
        self.events = equations.events
        self.has_explicit = equations.explicit is not None
        self.has_users_jacobian = equations.jac is not None
        self._check_shapes()
        if equations.mass is not None:
            self._set_up_mass(equations.mass)
        if assumed.trace:
            members = 3 if self._batched and self.size == 2 else 1 + self._batched
            t = self._times([0.382, 0.9, 0.1][:members])
            self.trace, self.untraced = vetted(
                self, self.traced_now, t, self.generic_states(members)
            )
        self.has_jacobian = self._fits_in_memory
        if self.trace is not None:
            self.vectorised = True
            self._one_by_one = False
            if self.size <= _SMALL or (self.trace.is_linear and self._traced_entries is not None):
                self._prove_linear()  # a large dense Jacobian could take longer than the solve
        elif not (self._batched or self._complex or self.has_mass or self.has_explicit):
            self.plain_slope = self._fun
        elif self.vectorised:
            audits.check_batching(self, name_of(self._fun))
            self._heed_reductions()

    @property
    def audit_cost(self) -> int:
        return audits.cost(self)

    def audit(self, reached: Reached) -> Disproved | None:
        return audits.audit(self, name_of(self._fun), reached)

    def event_value(self, i: int, t: float, u: Array) -> float:
        assert self.events is not None
        function = self.events[i].function
        y = u.copy()
        value = function(np.float64(t), y.view(complex) if self._complex else y)
        if isinstance(value, float):
            return value
        value = np.asarray(value)
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise InputError(
                f"the event {name_of(function)} returned {value!r}: it must return one real number"
            )
        return float(value.item())

    def reset(self, events: Sequence[int], t: float, u: Array) -> Array:
        for i in events:
            function = (self.events or ())[i].reset
            assert function is not None
            name = name_of(function)
            y = u.copy().view(complex if self._complex else float)
            result = function(np.float64(t), y)
            if result is None:
                raise InputError(f"the reset {name} returned None: it must return the new state")
            new = np.atleast_1d(state_array(result, f"the result of {name}", self._complex))
            if new.shape != y.shape:
                raise InputError(
                    f"the reset {name} returned shape {new.shape}: it must return the new state, "
                    f"of shape {y.shape}"
                )
            u = np.array(new, y.dtype).view(float)
            self._require_finite(name, u)
        return u

    def initial_now(self) -> Array:
        return initial_vector(value_of(self.equations.initial)).view(float)

    def evaluate_now(self, t: Times, u: Batch, rate: Batch | None) -> Batch:
        f = super().evaluate_now(t, u, None)
        return f if rate is None else f - self.mass_matrix() @ rate

    @cached_property
    def pattern(self) -> Pattern:  # type: ignore[override]
        sparsity = self.equations.jac_sparsity
        others = [self._matrix] if self.has_mass else []
        if self._traced_entries is not None:
            return Pattern.of(self._traced_entries, *others)
        if sparsity is not None:
            whole = np.ones((self.block.parts,) * 2)
            return Pattern.of(sparse.kron(sparse.csr_matrix(sparsity, dtype=float), whole), *others)
        if self._jacobian_is_sparse:
            # A second, generic state shows entries that vanish at the initial one.
            states = self._for_user(np.column_stack([self.initial, self.generic_states(1)]))
            return Pattern.of(*(self._jacobian_at(self.span[0], y) for y in states), *others)
        if not self._fits_in_memory:
            raise InputError(
                f"a dense Jacobian of {self.size} unknowns is too large: "
                "give jac_sparsity or a sparse jac, or choose an explicit method"
            )
        if self.size > _SMALL and self.equations.jac is None:
            found = Pattern.of(self._entries_seen(), *others)
            if len(found) < _SPARSE * self.size**2:
                return found
        return Pattern.full(self.size, self.size)

    @property
    def may_exceed_pattern(self) -> bool:
        return self._traced_entries is None and not self.pattern.is_full

    @cached_property
    def _traced_entries(self) -> sparse.coo_matrix | None:
        """Those that the trace proves to be all, unless the system is too small to gain by them."""
        is_given = self._jacobian_is_sparse or self.equations.jac_sparsity is not None
        if self.trace is None or (self.size <= _TINY and not is_given):
            return None
        found = columns_read(self.trace.expression, self.size)
        return found and sparse.coo_matrix((np.ones(len(found[0])), found), (self.size,) * 2)

    def traced_now(self) -> Trace:
        tracer = Tracer(self.span[0], self.initial, self._batched)
        shape, step = self.block.shape, self.block.parts

        def call() -> list[Expression]:
            terms = [
                tracer.lift(function(tracer.time(), tracer.unknowns(shape, 0, step, self._complex)))
                for function in filter(None, (self._fun, self.equations.explicit))
            ]
            terms = [terms[0] + terms[1], *terms] if self.has_explicit else terms
            outputs = [tracer.outputs(f.spread_to(shape), 0, step, self._complex) for f in terms]
            return list(map(tracer.expression, outputs))

        return Trace(tracer.run(call), self.size)

    def _entries_seen(self) -> sparse.csr_matrix:
        """Move each unknown of a generic state in turn, and mark the equations that notice."""
        t = self._times([0.382])
        u = self.generic_states(1)
        blocks = []
        base = self.evaluate_here(t, u, None).copy()
        for part in batches(self.size, self.width):
            moved = u.repeat(part.stop - part.start, axis=1)
            np.fill_diagonal(moved[part], 0.9 * u[part, 0])
            changed = self.evaluate_here(t.repeat(moved.shape[1]), moved, None) != base
            blocks.append(sparse.csc_matrix(changed))
        return sparse.hstack(blocks, "csr")

    @property
    def _fits_in_memory(self) -> bool:
        is_sparse = self._jacobian_is_sparse or self.equations.jac_sparsity is not None
        return is_sparse or self.size <= _DENSE_LIMIT or self._traced_entries is not None

    def _evaluate(self, t: Times, u: Batch, rate: Batch | None) -> Batch:
        self.work.calls += len(t)
        f = self.trace.tape.evaluate(t, u) if self.trace else self._call(self._fun, t, u)
        if self.has_explicit and not self.trace:
            f = f + self._call(self.equations.explicit, t, u)
        return f if rate is None else f - self._matrix @ rate

    def _explicit(self, t: Times, u: Batch, rate: None) -> Batch:
        self.work.calls += len(t)
        if self.trace is not None:
            f = self.trace.parts[1].tape.evaluate(t, u)
        else:
            f = self._call(self.equations.explicit, t, u)
        return self._solver.solve(f) if self.has_mass else f

    def _call(self, function: Any, t: Times, u: Batch) -> Batch:
        """Give a function copies, which it may overwrite."""
        if self._batched and not self._complex:
            return np.ascontiguousarray(function(t.copy(), u.copy()), dtype=float)
        states = self._for_user(u)
        f = np.empty_like(states)
        if self._batched:
            f.T[...] = function(t.copy(), states.T.copy())
        else:
            for b, time in enumerate(t):
                f[b] = function(time, states[b])
        return (f.view(float) if self._complex else f).T.copy()

    def _for_user(self, u: Batch) -> Array:
        """Return a copy with a state in each row."""
        return u.T.copy().view(complex) if self._complex else u.T.copy()

    def _colours(self) -> tuple[Array, int]:
        colours = greedy_colours(self.pattern)
        return colours, int(colours.max()) + 1

    def _users_jacobian(self, t: Times, u: Batch, rate: Batch | None) -> Entries:
        # An entry outside the pattern is dropped, which can only slow Newton's method.
        count = len(t) if callable(self.equations.jac) else 1
        values = np.empty((len(self.pattern), count))
        states = self._for_user(u)
        for b in range(count):
            values[:, b] = self.pattern.entries_of(self._jacobian_at(t[b], states[b]))
        return values

    def _jacobian_at(self, t: float, y: Array) -> Any:
        jac = self.equations.jac
        self.work.jacobians += callable(jac)
        return self._real_matrix(jac(t, y) if callable(jac) else jac, "the Jacobian")

    def _real_matrix(self, matrix: Any, what: str) -> Any:
        """Check a user's matrix. A complex entry becomes a block that acts on the two parts."""
        n = self.block.shape[0]
        is_sparse = sparse.issparse(matrix)
        values = state_array(matrix.tocsr().data if is_sparse else matrix, what, self._complex)
        matrix = matrix.tocsr().astype(values.dtype) if is_sparse else np.atleast_2d(values)
        if matrix.shape != (n, n):
            raise InputError(f"{what} has shape {matrix.shape}: it must be {(n, n)}")
        if not self._complex:
            return matrix
        kron = sparse.kron if is_sparse else np.kron
        return kron(matrix.real, np.eye(2)) + kron(matrix.imag, np.array([[0.0, -1], [1, 0]]))

    def mass(
        self, t: Times, u: Batch, rate: Batch | None = None, from_user: bool = True
    ) -> Entries:
        return self._mass_entries

    @cached_property
    def _mass_entries(self) -> Entries:
        return self.pattern.entries_of(self._matrix)[:, None].copy()

    def _rate(self, t: Times, u: Batch) -> Batch:
        return self.over_mass(self.evaluate(t, u))

    def over_mass(self, f: Batch) -> Batch:
        """Return a solution of M v = f."""
        return self._solver.solve(f)

    def mass_matrix(self) -> sparse.csr_matrix:
        """Return M for the parameters as they are offered now."""
        mass = value_of(self.equations.mass)
        if not sparse.issparse(mass) and np.ndim(mass) < 2:  # the diagonal
            diagonal = np.full(self.block.shape, mass) if np.ndim(mass) == 0 else np.asarray(mass)
            is_whole = diagonal.dtype.kind in "biu"  # of which newer SciPy warns
            mass = sparse.diags(diagonal.astype(float) if is_whole else diagonal, 0)
        return sparse.csr_matrix(self._real_matrix(mass, "the mass matrix"))

    def _set_up_mass(self, mass: Any) -> None:
        from .mass import mass_solver

        if callable(mass) and not self.parameters:
            raise InputError("the mass of a system of ODEs must be a matrix, and not a function")
        matrix = self.mass_matrix()
        if not np.isfinite(matrix.data).all():
            raise InputError("the mass matrix is not finite: check its entries")
        own = Pattern.of(matrix)
        self._solver, self.algebraic = mass_solver(self.comm, own, own.entries_of(matrix))
        self._matrix = matrix
        self.has_mass = True

    def destroy(self) -> None:
        super().destroy()
        if self.has_mass:
            self._solver.destroy()

    def _heed_reductions(self) -> None:
        """Assume nothing of a function that is seen to reduce, though it may do no harm."""
        t = self._times([0.1, 0.9])
        y = self._for_user(self.generic_states(2)).T
        for function in filter(None, (self._fun, self.equations.explicit)):
            spy = Spy()
            self.work.calls += len(t)
            with suppress(Exception):  # it may not bear watching, and the states are made up
                function(spy.watch(t.copy(), TIME), spy.watch(y.copy(), STATE))
            if spy.saw_loss_of(len(t)):
                return self._stop_batching(name_of(function))
        return None

    def _check_shapes(self) -> None:
        equations = self.equations
        n = self.block.shape[0]
        for function in filter(None, (equations.fun, equations.explicit)):
            self._check_result(function)
        self._jacobian_is_sparse = False
        if equations.jac is not None:
            matrix = self._jacobian_at(self.span[0], equations.u0.copy())
            self._jacobian_is_sparse = sparse.issparse(matrix)
            self.work.jacobians = 0
        if equations.jac_sparsity is not None and np.shape(equations.jac_sparsity) != (n, n):
            shape = np.shape(equations.jac_sparsity)
            raise InputError(f"jac_sparsity has shape {shape}, not {(n, n)}")

    def _check_result(self, function: Function) -> None:
        t = self.span[0]
        y = self.equations.u0.copy()
        if self._batched:
            y = np.repeat(y[:, None], 3 if len(y) == 2 else 2, axis=1)
        self.work.calls += y.shape[1] if self._batched else 1
        f = function(np.full(y.shape[1], t) if self._batched else t, y)
        name = name_of(function)
        shape = state_array(f, f"the result of {name}", self._complex).shape
        if shape != y.shape and (self._batched or shape != ()):
            raise InputError(f"{name} returned shape {shape} for y of shape {y.shape}: match it")
