"""Systems of ODEs given as in SciPy."""

from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from .._base.errors import InputError
from .._base.types import Array
from .._model.arrays import name_of, real_array
from .._model.equations import OdeEquations, Span
from .._space.colouring import Colouring, greedy_colours, increments, with_diagonal
from .system import Block, Linearisation, System, check_batching

_DENSE_LIMIT = 4000


class OdeSystem(System):
    """u' = fun(t, u), whole on every rank."""

    def __init__(self, comm: MPI.Comm, equations: OdeEquations, t_span: Span) -> None:
        fun, u0, batched = equations.fun, equations.u0, equations.batched
        jac, jac_sparsity = equations.jac, equations.jac_sparsity
        if comm.size > 1:
            raise InputError(
                "a system of ODEs cannot be split in space: leave space_ranks at 1, "
                "or pose it with Problem.on_grid or Problem.from_ts"
            )
        super().__init__(comm, Block.stacked(u0.shape, comm), u0)
        self._fun, self._jac, self._sparsity, self._t0 = fun, jac, jac_sparsity, t_span[0]
        self.vectorised = batched
        self._check(t_span)
        self.has_jacobian = self.size <= _DENSE_LIMIT // 10 or jac_sparsity is not None

    def slope(self, t: Array, u: Array) -> Array:
        self.calls += len(t)
        if self.vectorised:
            return np.ascontiguousarray(self._fun(t, u), dtype=float)
        f = np.empty_like(u)
        for b, y in enumerate(u.T.copy()):
            try:
                f[:, b] = self._fun(t[b], y)
            except (OverflowError, ValueError) as error:
                # Trial states can be wild. Where NumPy would give NaN, `math` raises.
                if not _from_math(error):
                    raise
                f[:, b] = np.nan
        return f

    def linearise(self, t: Array, u: Array, rate: Array | None, resolution: Array) -> Linearisation:
        return Linearisation(self._jacobian(t, u))

    def _jacobian(self, t: Array, u: Array) -> Array:
        self.jacobians += len(t)
        if self._jac is None:
            floor = 1e-6 * np.abs(u).max(axis=0)
            delta = increments(u, np.where(floor > 0, floor, 1.0))
            changes = self._colouring.differences(self.slope, t, u, delta, self.width)
            return changes / delta[self.pattern.indices]
        values = np.empty((self.pattern.nnz, len(t)))
        for b, y in enumerate(u.T.copy()):
            # An entry outside the pattern is dropped, which can only slow Newton's method.
            values[:, b] = np.asarray(self._matrix(t[b], y)[self._entries]).ravel()
        return values

    @cached_property
    def pattern(self) -> sparse.csr_matrix:  # type: ignore[override]
        n = self.size
        if self._sparsity is not None:
            return with_diagonal(self._sparsity)
        if self._jac is not None and sparse.issparse(self._matrix(self._t0, self.initial.copy())):
            # A second, generic state shows entries that vanish at the initial one.
            generic = self.initial + np.random.default_rng(0).uniform(1e-4, 1e-3, n)
            both = [with_diagonal(self._matrix(self._t0, y)) for y in (self.initial, generic)]
            return with_diagonal(both[0] + both[1])
        if n > _DENSE_LIMIT:
            raise InputError(
                f"a dense Jacobian of {n} unknowns is too large: "
                "give jac_sparsity or a sparse jac, or choose an explicit method"
            )
        return with_diagonal(np.ones((n, n)))

    @cached_property
    def _entries(self) -> tuple[Array, Array]:
        return self.pattern.nonzero()

    @cached_property
    def _colouring(self) -> Colouring:
        colours = greedy_colours(self.pattern)
        return Colouring(self.pattern, colours, colours[self.pattern.indices], colours.max() + 1)

    def _matrix(self, t: float, y: Array) -> Any:
        matrix = self._jac(t, y) if callable(self._jac) else self._jac
        return sparse.csr_matrix(matrix) if sparse.issparse(matrix) else np.atleast_2d(matrix)

    def _check(self, t_span: tuple[float, float]) -> None:
        n, name = self.size, name_of(self._fun)
        if self.vectorised:
            y = np.repeat(self.initial[:, None], 3 if n == 2 else 2, axis=1)
            f = self._fun(np.full(y.shape[1], self._t0), y)
        else:
            y = self.initial.copy()
            f = self._fun(self._t0, y)
        shape = real_array(f, f"the result of {name}").shape
        if shape != y.shape and not (shape == () and y.shape == (1,)):
            raise InputError(f"{name} returned shape {shape} for y of shape {y.shape}: match it")
        if self._jac is not None:
            shape = self._matrix(self._t0, self.initial.copy()).shape
            if shape != (n, n):
                name = name_of(self._jac) if callable(self._jac) else "jac"
                raise InputError(f"the Jacobian {name} has shape {shape}: it must be {(n, n)}")
        if self._sparsity is not None and np.shape(self._sparsity) != (n, n):
            raise InputError(f"jac_sparsity has shape {np.shape(self._sparsity)}, not {(n, n)}")
        if self.vectorised:
            check_batching(self, t_span, name)


def _from_math(error: Exception) -> bool:
    # The wording of the domain error changed in Python 3.14.
    texts = ("math domain error", "expected a nonnegative input", "expected a positive input")
    return isinstance(error, OverflowError) or str(error).startswith(texts)
