"""Finite-difference PDEs: a user's right-hand side on a distributed grid."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from .._base.errors import InputError
from .._base.types import Array
from .._model.arrays import name_of, real_array
from .._model.equations import GridEquations, Span
from .._model.grid import Dirichlet
from .._space.coarsening import interpolations
from .._space.colouring import Colouring, increments
from .._space.mesh import Mesh
from .._space.patch import Patch
from .._space.stencil import Stencil
from .system import Block, Linearisation, System, check_batching


class GridSystem(System):
    """u' = rhs(t, u, patch). Dirichlet points stay in the state, with slope zero."""

    def __init__(self, comm: MPI.Comm, equations: GridEquations, t_span: Span) -> None:
        grid, rhs, initial = equations.grid, equations.rhs, equations.initial
        jac, linear = equations.jac, equations.linear
        self._mesh = mesh = Mesh(grid, comm)
        self._patch, self._rhs, self._jac = Patch(mesh), rhs, jac
        self._fields, self.dimension = grid.fields, len(grid.shape)
        self._t_span = t_span
        front = (grid.fields,) if grid.fields > 1 else ()
        block = Block(
            (*front, *grid.shape),
            (*(slice(0, n) for n in front), *mesh.slices),
            fields_first=bool(front),
            coordinates=dict(zip("xyz", grid.x, strict=False)),
        )
        sides = [
            (side, points, mesh.coordinates(points))
            for axis, pair in enumerate(grid.boundary)
            for upper, side in enumerate(pair)
            if isinstance(side, Dirichlet)
            for points in [mesh.side(axis, bool(upper))]
        ]
        self._prescribed: list[tuple[Any, Array, list[Array]]] = [
            (side.value, points, x) for side, points, x in sides if side.value is not None
        ]
        held = np.zeros((mesh.count, grid.fields), bool)
        for _, points, _ in sides:
            held[points] = True
        self._held = np.flatnonzero(held)
        u0 = block.flatten(self._initial(initial, block)[None]).T.copy()
        self.constrain(np.array(t_span[:1]), u0)
        super().__init__(comm, block, u0[:, 0])
        self.constrained = any(callable(value) for value, *_ in self._prescribed)
        check_batching(self, t_span, name_of(rhs))
        self._constant: Array | None = None
        if linear:
            self._constant = self._constant_jacobian()
            self.linear = self._constant is not None

    def slope(self, t: Array, u: Array) -> Array:
        self.calls += len(t)
        self._patch._bind(t, u, homogeneous=False)
        return self._flat(self._rhs(t, self._shaped(u), self._patch), u, self._rhs)

    def linearise(self, t: Array, u: Array, rate: Array | None, resolution: Array) -> Linearisation:
        return Linearisation(self._jacobian(t, u))

    def _jacobian(self, t: Array, u: Array) -> Array:
        self.jacobians += len(t)
        if self._constant is not None:
            return self._constant
        if self._jac is not None:
            return self._colouring.compress(self._product, t, u, self.width)
        # One step for each field, as no rank knows its neighbours' values.
        scale = np.abs(u).reshape(-1, self._fields, len(t)).max(axis=0)
        self.comm.Allreduce(MPI.IN_PLACE, scale, MPI.MAX)
        delta = increments(scale, np.where(scale > 0, 1e-6 * scale.max(axis=0), 1.0))
        every = np.tile(delta, (self._mesh.count, 1))
        changes = self._colouring.differences(self.slope, t, u, every, self.width)
        return changes / delta[self.pattern.indices % self._fields]

    def constrain(self, t: Array, u: Array) -> None:
        by_field = u.reshape(-1, self._fields, len(t))
        for value, points, x in self._prescribed:
            values = value(t, *x) if callable(value) else value
            listed = isinstance(values, list | tuple) or np.ndim(values) == 3
            for f in range(self._fields):
                by_field[points, f] = values[f] if listed else values

    @property
    def pattern(self) -> sparse.csr_matrix:  # type: ignore[override]
        return self._stencil.pattern

    @cached_property
    def interpolations(self) -> list[tuple[sparse.csr_matrix, int]]:
        return list(interpolations(self._mesh))

    def destroy(self) -> None:
        for operator in self._patch._operators.values():
            operator.destroy()
        self._mesh.da.destroy()

    @cached_property
    def _stencil(self) -> Stencil:
        u = self._generic_state(0)
        t = np.array([sum(self._t_span) / 2])
        return Stencil(self._mesh, lambda v: self.slope(t, v), u, self._patch._operators.keys())

    @property
    def _colouring(self) -> Colouring:
        return self._stencil.colouring

    def _product(self, t: Array, u: Array, v: Array) -> Array:
        assert self._jac is not None
        self._patch._bind(t, v, homogeneous=True)
        return self._flat(self._jac(t, self._shaped(u), self._patch, self._shaped(v)), v, self._jac)

    def _constant_jacobian(self) -> Array | None:
        """Return the Jacobian if it is the same at other states and times, as promised."""
        t = np.array(self._t_span[:1])
        size = self.comm.allreduce(np.abs(self.initial).max(), MPI.MAX) or 1.0
        size = 2.0 ** np.ceil(np.log2(size))
        # For a linear function, large differences are exact to round-off.
        u = np.zeros((len(self.initial), 1))
        values = self._colouring.differences(self.slope, t, u, u + size, self.width) / size
        matrix = sparse.csr_matrix((values[:, 0], self.pattern.indices, self.pattern.indptr))
        for seed, share in enumerate((0.0, 0.137, 0.382, 0.764, 1.0)):
            t = np.array([self._t_span[0] + share * (self._t_span[1] - self._t_span[0])])
            # A function of the global number, so that every rank knows all of v.
            whole = size * np.sin((seed + 1.3) * np.arange(matrix.shape[1]))
            v = whole[self._stencil.first_row :][: len(u), None]
            error = self.slope(t, v.copy())[:, 0] - self.slope(t, u.copy())[:, 0] - matrix @ whole
            if self.comm.allreduce(not (abs(error) <= 1e-11 * (abs(matrix) @ abs(whole))).all()):
                return None
        return values

    def _generic_state(self, seed: int) -> Array:
        noise = np.random.default_rng(seed).uniform(1e-4, 1e-3, (len(self.initial), 1))
        return self.initial[:, None] * (1 + noise) + noise

    def _shaped(self, u: Array) -> Array:
        if self._fields == 1:
            return u.reshape(*self._mesh.shape, -1)
        return np.moveaxis(u.reshape(*self._mesh.shape, self._fields, -1), -2, 0)

    def _flat(self, result: Any, u: Array, function: Callable[..., Any]) -> Array:
        shape = (*self._mesh.shape, u.shape[1])
        if self._fields == 1 and _is_fresh(result, shape):
            f = result.reshape(u.shape)
        else:
            f = np.empty_like(u)
            target = self._shaped(f)
            self._fill(target, result, f"the result of {name_of(function)}")
        f[self._held] = 0.0
        return f

    def _initial(self, initial: Any, block: Block) -> Array:
        u0 = np.empty(block.local_shape)
        if callable(initial):
            value = initial(*(x[..., 0] for x in self._patch.x))
            self._fill(u0, value, f"the result of {name_of(initial)}")
        elif np.ndim(initial) and np.shape(initial) == block.shape:
            u0[...] = real_array(initial, "initial")[block.slices]
        else:
            self._fill(u0, initial, "initial")
        return u0

    def _fill(self, target: Array, value: Any, what: str) -> None:
        """Copy a user's value, which may be a list of fields, refusing other shapes."""
        several = self._fields > 1
        if several and (isinstance(value, list | tuple) or np.ndim(value) == target.ndim):
            if len(value) != self._fields:
                raise InputError(f"{what} has {len(value)} fields: the grid has {self._fields}")
            parts = list(zip(target, value, strict=True))
        elif several and np.ndim(value):
            raise InputError(f"{what} is one field: give a list of the grid's {self._fields}")
        else:
            parts = [(target, value)]
        for field, part in parts:
            values = real_array(part, what)
            try:
                field[...] = values
            except ValueError:
                raise InputError(
                    f"{what} has shape {values.shape}: it must broadcast to {field.shape}"
                ) from None


def _is_fresh(result: Any, shape: tuple[int, ...]) -> bool:
    """Tell whether a result can be used, and changed, without a copy."""
    return (
        type(result) is np.ndarray
        and result.shape == shape
        and result.dtype == np.float64
        and result.flags.carray
        and result.base is None
    )
