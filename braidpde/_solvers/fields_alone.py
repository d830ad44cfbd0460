"""Keep the hidden fields, which carry scalars, out of a linear solver."""

import numpy as np

from .._base.types import Array
from .._systems.discretisation import Discretisation
from .._systems.lumped import LumpedSystem
from .._systems.system import Linearisation
from . import choose
from .shifted import Context, Coupling, ShiftedSolver

_FEWEST = 2000  # unknowns: with fewer, the copies cost more than the smaller solves save


def can_leave_out_scalars(context: Context, coupling: Coupling) -> bool:
    """Only a trace proves that the rates read the fields through readings alone.

    The solver of a single stage shares its matrix with a SNES, which has all unknowns.
    """
    system = context.system
    is_possible = bool(system.scalars) and system.trace is not None and coupling.stages > 1
    return is_possible and system.size >= _FEWEST


class FieldsAlone(ShiftedSolver):
    """Gives the user's fields to the solver that they would get without scalars.

    On the pattern, a hidden unknown is joined to no other. Its row is its mass, or for a constraint
    the -1 of J.
    """

    distributed = True

    def __init__(self, context: Context, coupling: Coupling, members: int) -> None:
        super().__init__(context, coupling, members)
        system = self.system
        assert isinstance(system, LumpedSystem)
        fields, unknowns, self._entries = system.fields_alone()
        norm = context.discretisation.norm.of_some(unknowns)
        inner = context._replace(discretisation=Discretisation(fields, norm))
        self._inner = choose.make_solver(inner, coupling, members)
        self.exact = self._inner.exact
        self.setup_cost = self._inner.setup_cost
        self._masses = system.hidden_masses
        self._points = system.mesh.count
        self._given: Linearisation | None = None
        self._b, self._x = np.empty((2, len(fields.initial), members, coupling.stages))

    @property
    def skew(self) -> bool:
        return self._inner.skew

    @property
    def jacobian_cost(self) -> float:  # type: ignore[override]
        return self._inner.jacobian_cost

    @property
    def suits_shorter_steps(self) -> bool:  # type: ignore[override]
        return self._inner.suits_shorter_steps

    def setup(self, found: Linearisation, h: Array) -> None:
        if found is not self._given:
            self._given = found
            mass = None if found.mass is None else found.mass[self._entries]
            self._found = Linearisation(found.jacobian[self._entries], mass)
        self._inner.setup(self._found, h)
        self._h = h

    def solve(self, b: Array, out: Array, transposed: bool = False) -> None:
        width = b.shape[1] * b.shape[2]
        shown = self._b.size // self._points
        by_point, result = b.reshape(self._points, -1), out.reshape(self._points, -1)
        _in_pieces(self._b.reshape(self._points, -1))[...] = _in_pieces(by_point[:, :shown])
        self.spoilt = False
        if self.system.anywhere(self._b.any()):  # a reading may enter the rates alone
            (self._inner.solve_transposed if transposed else self._inner.solve)(self._b, self._x)
            self.spoilt, self.iterations = self._inner.spoilt, self._inner.iterations
        else:
            self._x[...] = 0.0
        result[...] = by_point
        _in_pieces(result[:, :shown])[...] = _in_pieces(self._x.reshape(self._points, -1))
        for k, mass in enumerate(self._masses):
            rows = result[:, shown + k * width :][:, :width]
            if mass == 0:
                stages = rows.reshape(-1, b.shape[2]) @ self._over_shifts(transposed)
                rows[...] = stages.reshape(rows.shape) / self._h.repeat(b.shape[2])
            elif mass != 1:
                rows /= mass

    def solve_transposed(self, b: Array, out: Array) -> None:
        self.solve(b, out, transposed=True)

    def refit(self) -> bool:
        return self._inner.refit()

    def destroy(self) -> None:
        self._inner.destroy()

    def _over_shifts(self, transposed: bool) -> Array:
        """Invert the method's matrix, or the one that the inner solver has in its place."""
        if self.skew:
            shifts, apart, together = self.coupling.real
            inverse = apart / shifts @ together
        else:
            inverse = self.coupling.to_increments
        return inverse.T if transposed else inverse


def _in_pieces(rows: Array) -> Array:
    """View each row as one item. NumPy copies short rows several times as fast that way."""
    return rows.view(f"V{rows.shape[1] * rows.itemsize}")
