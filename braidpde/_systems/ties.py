"""Find what ties a problem to the points of its grid, and what else further solves must know."""

import copy
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array, Times
from .._model.grid import Grid
from .._model.regridding import initial_arrays, is_smooth, vagueness
from .._space.patch import Patch
from .discretisation import Discretisation
from .pde import GridSystem
from .system import System
from .terms import Term

_MOST_APART = 1000  # unknowns without a grid that are each a quantity of their own
_ROUNDED_ZERO = 1e-14  # of the largest initial value, as cos(pi / 2) is
_ROUGH = (
    "{} has jumps, or changes too fast, for other grids to carry it: give it as a function of the "
    "coordinates"
)
_BUILT_IN = (
    "{} reads other points by itself, and does not read patch.spacing, so it would be another "
    "equation on other points: take the spacing from there, or use the operators of the patch"
)


class Ties(NamedTuple):
    """What further solves must know of a problem."""

    obstacle: str | None = None  # why no other grid can be used
    vagueness: float = 0.0  # of its arrays between their points, as a share of their size
    algebraic: bool = False  # whether the grid changes the initial value
    order: float = 2.0  # the lowest that its operators may have
    seed: float = (
        np.inf
    )  # the least size of a field or an ODE at the start, in tolerances, unless 0


class _Witness(Patch):
    """Takes down the arrays that it is given, and what of it is used."""

    def __init__(self, patch: Patch, arrays: list[Array]) -> None:
        vars(self).update(vars(patch))
        self.arrays = arrays
        self.is_spacing_read = False
        self.is_upwind = False

    @property
    def spacing(self) -> tuple[Any, ...]:  # type: ignore[override]
        self.is_spacing_read = True
        return vars(self)["spacing"]

    def advection(
        self, u: Array, velocity: Any, scheme: str = "limited", boundary: Any = None
    ) -> Array:
        self.is_upwind |= scheme == "upwind"
        return super().advection(u, velocity, scheme, boundary)

    def local(self, array: Any) -> Array:
        part = super().local(array)
        if not any(np.array_equal(array, seen) for seen in self.arrays):
            self.arrays.append(np.array(array))
        return part


def ties_of(discretisation: Discretisation) -> Ties:
    """Collective over the space ranks, which all get the same answer."""
    state = discretisation.state
    ties = Ties()
    if isinstance(state, GridSystem):
        with state.aside():
            ties = _on_grid(state)
    algebraic = isinstance(state, System) and state.algebraic
    return ties._replace(algebraic=algebraic, seed=_seed(discretisation))


def _seed(discretisation: Discretisation) -> float:
    """An error far within the tolerance matters in what starts smaller still, and then grows."""
    state = discretisation.state
    u = np.abs(state.initial)[:, None]
    ratios = u / discretisation.norm.tolerances(u)
    groups = state.groups or (len(u) if state.size <= _MOST_APART and state.comm.size == 1 else 1)
    mine = np.array([each.reshape(-1, groups).max(axis=0, initial=0.0) for each in (u, ratios)])
    sizes, ratios = np.max(state.comm.allgather(mine), axis=0)
    return float(ratios[sizes > _ROUNDED_ZERO * sizes.max()].min(initial=np.inf))


def _on_grid(state: GridSystem) -> Ties:
    """Watch the terms of the equations, and the functions that read a state, on generic fields."""
    terms, readouts, t, u = state.for_inspection()
    arrays: list[Array] = []
    is_first_order = False
    for term in (*terms, *readouts):
        watched = copy.copy(term)
        watched._patch = witness = _Witness(term._patch, arrays)
        try:
            if term in readouts:
                watched.raw(t[:1], u[..., :1].copy())
            elif state.anywhere(_reads_other_points(watched, t, u)):
                if not state.anywhere(witness.is_spacing_read):
                    return Ties(_BUILT_IN.format(term.name))
                is_first_order = True  # for all we know
            is_first_order |= witness.is_upwind
        except Exception as error:  # the state is made up
            if not state._may_forgive(error):
                raise
    found = _of_arrays(state.equations.grid, initial_arrays(state.equations), arrays)
    everyones = state.comm.allgather(found)
    found = next((each for each in everyones if each.obstacle), max(everyones, key=lambda e: e[1]))
    return found._replace(order=1.0) if state.anywhere(is_first_order) else found


def _reads_other_points(term: Term, t: Times, u: Array) -> bool:
    inspection = term.inspected(t, u)
    if term._calculus.communicates or any(c.operator == "shift" for c in inspection.first.calls):
        return True
    every_axis = [True] * (u.ndim - 2)
    return not inspection.ignores_other_points(every_axis, 1.01 * u, inspection.first)


def _of_arrays(grid: Grid, initial: list[Array | None], local: list[Array]) -> Ties:
    named = [("the initial array", array) for array in initial if array is not None]
    named += [("an array that patch.local is given", array) for array in local]
    for name, array in named:
        if not is_smooth(array, grid):
            return Ties(_ROUGH.format(name))
    return Ties(None, max((vagueness(array, grid) for _, array in named), default=0.0))
