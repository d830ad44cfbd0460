"""The four ways to pose a problem. A `Problem` only describes; a solve lays it out on ranks."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from .._base.errors import InputError
from .arrays import check_signature, real_array
from .binding import bound
from .equations import (
    Equations,
    Function,
    GridEquations,
    OdeEquations,
    Span,
    TsEquations,
    UserStepper,
    initial_vector,
)
from .events import events_of
from .grid import Grid
from .named import check_named
from .observers import fault_of, observers_of
from .parameters import Parameters, parameters_of
from .scalars import Scalar, check_boundary, check_functions, scalars_of


class Problem:
    """An initial value problem. The constructor poses the ODEs M u' = fun(t, u).

    Parameters
    ----------
    fun : callable
        ``fun(t, u)`` returns the right-hand side, as for `scipy.integrate.solve_ivp`.
    u0 : array_like of shape (n,), or callable
        The initial value, or a function that names parameters alone and returns it. A complex one
        makes the problem complex.
    t_span : (float, float)
        The start and the end, which must be later.
    jac : callable, array_like or sparse matrix, optional
        ``jac(t, u)`` for one state, or a constant matrix. It serves if `fun` cannot be traced,
        and by default finite differences do.
    jac_sparsity : array_like or sparse matrix, optional
        Where the Jacobian can be non-zero.
    batched : bool, optional
        Whether `fun` takes `t` of shape (k,) with `u` of shape (n, k). This is much faster
        if it cannot be traced.
    mass : array_like, sparse matrix or callable, optional
        M, by default the identity; or a function that names parameters alone and returns it. If it
        is singular the problem must have index 1, and its algebraic unknowns are made consistent at
        the start.
    explicit : callable, optional
        A second term of the right-hand side, called as `fun` is. The method ``ark4`` takes it
        explicitly, and all others add it to `fun`. `jac` describes `fun` alone.
    events : callable or list of callables, optional
        Functions ``event(t, u)`` of one state whose zeros are located, with SciPy's attributes
        ``terminal`` and ``direction``. One may also have ``reset``, a function with its arguments
        that returns the state from which the run goes on.
    parameters : mapping, optional
        Names, each with a number or an array, which a solve may change or differentiate by. Every
        function of the problem receives by keyword those that it names after its usual arguments.
        A number arrives in the shape of `t`, and an array as it was given.
    **defaults
        This problem's defaults for the `solve` options ``method``, ``norm`` and ``initial_steps``.
        All four ways to pose a problem take them.

    Attributes
    ----------
    t_span : (float, float)
        The start and the end.
    parameters : dict
        A copy of the problem's parameters.
    """

    def __init__(
        self,
        fun: Function,
        u0: Any,
        t_span: Sequence[float],
        *,
        jac: Any = None,
        jac_sparsity: Any = None,
        batched: bool = False,
        mass: Any = None,
        explicit: Function | None = None,
        events: Any = None,
        parameters: Mapping[str, Any] | None = None,
        **defaults: Any,
    ) -> None:
        names = parameters_of(parameters)
        if callable(u0):
            check_named(u0, (), "the initial value", names)
        else:
            u0 = initial_vector(u0)
        check_named(fun, "tu", "the right-hand side", names)
        _check_optional(explicit, "tu", "the explicit term", names)
        _check_optional(jac if callable(jac) else None, "tu", "the Jacobian", names)
        if callable(mass) and names:
            check_named(mass, (), "the mass of a system of ODEs", names)
        events = events_of(events, "tu", names)
        equations = OdeEquations(fun, u0, jac, jac_sparsity, batched, mass, explicit, events)
        self._describe(equations, t_span, defaults, values=names)
        assert isinstance(self._equations, OdeEquations)
        self._unknowns: float = self._equations.u0.size
        if not self._unknowns:
            raise InputError("the initial value is empty: give at least one unknown")

    @classmethod
    def on_grid(
        cls,
        grid: Grid,
        rhs: Function,
        initial: Any,
        t_span: Sequence[float],
        *,
        jac: Function | None = None,
        linear: bool = False,
        mass: Any = None,
        explicit: Function | None = None,
        events: Any = None,
        observe: Mapping[str, Function] | None = None,
        scalars: Mapping[str, Scalar] | None = None,
        parameters: Mapping[str, Any] | None = None,
        **defaults: Any,
    ) -> Problem:
        """Pose the finite-difference PDE M u' = rhs(t, u, patch).

        Parameters
        ----------
        grid : Grid
            The points, the boundaries and the number of fields.
        rhs : callable
            ``rhs(t, u, patch)`` returns the right-hand side. `u` has this rank's grid axes first
            and the batch last, after a field axis if there are several fields. `t` broadcasts
            against a field, and `patch` is a `Patch`, which has the coordinates and operators.
        initial : callable, array_like or list
            ``initial(*x)``, a number, or the values on the whole grid; or a list with any of these
            for each field. Complex values make the problem complex.
        t_span : (float, float)
            The start and the end.
        jac : callable, optional
            ``jac(t, u, patch, v)`` returns the derivative of `rhs` at `u` in the direction `v`.
            It serves if `rhs` cannot be traced, and by default finite differences do.
        linear : bool, optional
            Whether `rhs` is a constant matrix times `u`, plus any source. Each stage then
            takes one linear solve. The claim is audited, and ignored if it is false.
        mass : float, sequence or callable, optional
            M: a number for each field, which is zero for an elliptic one; or a function
            ``mass(t, u, patch)`` that gives a capacity at each point.
        explicit : callable, optional
            A second term, called as `rhs` is. The method ``ark4`` takes it explicitly, and all
            others add it to `rhs`. `jac` and `linear` describe `rhs` alone.
        events : callable or list of callables, optional
            Functions ``event(t, u, patch)`` that give one value for each member of the batch.
            Their zeros are located, and SciPy's attributes ``terminal`` and ``direction`` apply.
            The attribute ``reset(t, u, patch)`` returns new fields as `rhs` does, and Dirichlet
            values are then restored.
        observe : mapping, optional
            Names, each with a function ``f(t, u, patch)`` that gives one value for each member,
            as `Patch.integral`, `Patch.inflow` and `Patch.at` do. The value must be real unless
            the problem is complex. A name has no "/", and is neither a field's nor one of t, x,
            y, z, u, field, grid and error.
        scalars : mapping, optional
            Names, each with a `Scalar`: an unknown that has no position. Every function of the
            problem, and of its grid's conditions, receives by keyword those that it names after
            its usual arguments. A name is limited as an observer's is, and is not patch or r.
        parameters : mapping, optional
            Names, each with a number or an array, which functions receive as they do scalars. A
            number arrives in the shape of `t`. An array arrives as it was given, and `Patch.local`
            gives a rank's part of one that covers the grid.

        Returns
        -------
        Problem
        """
        if not isinstance(grid, Grid):
            raise InputError(f"on_grid needs a braidpde.Grid first, not {type(grid).__name__}")

        arguments = "t", "u", "patch"
        scalars = scalars_of(scalars, lambda name: fault_of(name, grid.names))
        values = parameters_of(parameters, scalars)
        names = [*values, *scalars]
        check_functions(scalars, values)
        check_named(rhs, arguments, "the right-hand side", names)
        _check_optional(explicit, arguments, "the explicit term", names)
        _check_optional(jac, (*arguments, "v"), "the Jacobian", names)
        _check_optional(mass if callable(mass) else None, arguments, "the mass", names)
        check_boundary(grid, scalars, values)
        initial = _initial_on(grid, initial, names)
        unknowns = (grid.fields + len(scalars)) * float(np.prod(grid.shape, dtype=float))
        events = events_of(events, arguments, names)
        observers = observers_of(observe, arguments, grid.names, scalars, values)
        equations = GridEquations(
            grid, rhs, initial, jac, linear, mass, explicit, events, observers, scalars
        )
        return cls.__new__(cls)._describe(equations, t_span, defaults, unknowns, values)

    @classmethod
    def from_ts(cls, make_ts: Function, t_span: Sequence[float], **defaults: Any) -> Problem:
        """Take the equations from a petsc4py program.

        Parameters
        ----------
        make_ts : callable
            ``make_ts(comm)`` returns a TS on that mpi4py communicator, with its callbacks set in
            RHS or implicit form, and the initial Vec. The TS's own method is not used.
        t_span : (float, float)
            The start and the end.

        Returns
        -------
        Problem
        """
        check_signature(make_ts, ["comm"], "make_ts")
        return cls.__new__(cls)._describe(TsEquations(make_ts), t_span, defaults)

    @classmethod
    def from_stepper(
        cls, make_step: Function, u0: Any, t_span: Sequence[float], order: int = 2, **defaults: Any
    ) -> Problem:
        """Use a one-step method of your own. Errors are estimated by step doubling.

        Parameters
        ----------
        make_step : callable
            ``make_step(comm)`` returns ``step(t0, t1, u)``, which returns the new state. It must
            depend on its arguments alone, and may raise `StepFailed` to get a shorter step.
        u0 : array_like or callable
            The initial value, or ``u0(comm)`` for this rank's part of it.
        t_span : (float, float)
            The start and the end.
        order : int, optional
            The order of the method.

        Returns
        -------
        Problem
        """
        if not isinstance(order, Integral) or order < 1:
            raise InputError(f"order must be a positive integer, not {order!r}")
        check_signature(make_step, ["comm"], "make_step")
        equations = UserStepper(make_step, u0, order)
        problem = cls.__new__(cls)._describe(equations, t_span, defaults)
        problem._has_stepper = True
        return problem

    def _describe(
        self,
        equations: Equations,
        t_span: Sequence[float],
        defaults: dict[str, Any],
        unknowns: float = 0,
        values: Mapping[str, Any] | None = None,
    ) -> Problem:
        span = real_array(t_span, "t_span")
        if span.shape != (2,) or not np.isfinite(span).all() or span[0] >= span[1]:
            raise InputError(f"t_span must be two finite times in rising order, not {t_span!r}")
        if unknown := set(defaults) - {"method", "norm", "initial_steps"}:
            raise InputError(f"a Problem takes no keyword {min(unknown)!r}: see help(Problem)")
        self.t_span: Span = (float(span[0]), float(span[1]))
        self._posed = equations  # with the functions as the user has given them
        self._equations = bound(equations, values or {})
        self._defaults = defaults
        self._unknowns = unknowns
        self._has_stepper = False
        self._time_sign = 1.0  # -1 if the user's time runs backwards, and ours is its negative
        self._origin: dict[str, Any] = {}  # the loader's name and parameters
        for name in sorted(set(values or ()) - self._parameters.named):
            warnings.warn(
                f"no function of the problem names the parameter {name}, so it has no effect: add "
                "it to the arguments of those that need it",
                stacklevel=3,
            )
        return self

    @property
    def parameters(self) -> dict[str, Any]:
        """A copy of the problem's parameters."""
        return {name: value.copy() for name, value in self._parameters.values.items()}

    @property
    def _parameters(self) -> Parameters:
        return getattr(self._equations, "parameters", None) or Parameters({})

    def _with_parameters(self, given: Any) -> Problem:
        """Return the same problem with the values of a user's mapping, if there is one."""
        if given is None:
            return self
        other = copy.copy(self)
        other._equations = bound(self._posed, self._parameters.changed(given))
        return other


def _check_optional(
    function: Any, arguments: Sequence[str], what: str, names: Collection[str] = ()
) -> None:
    if function is not None:
        check_named(function, arguments, what, names)


def _initial_on(grid: Grid, initial: Any, names: Collection[str]) -> Any:
    """Check the functions in an initial value, which may list one for each field."""
    parts = initial if isinstance(initial, list | tuple) else [initial]
    for function in filter(callable, parts):
        check_named(function, [axis.name for axis in grid._axes], "the initial value", names)
    if not any(map(callable, parts)):
        return initial
    if callable(initial):
        return parts[0]
    if len(parts) != grid.fields:
        raise InputError(f"initial has {len(parts)} fields: the grid has {grid.fields}")
    return parts if grid.fields > 1 else parts[0]
