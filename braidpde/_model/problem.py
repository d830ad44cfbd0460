"""The four ways to pose a problem. A `Problem` only describes; a solve lays it out on ranks."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from .._base.errors import InputError
from .arrays import real_array
from .equations import (
    Equations,
    Function,
    GridEquations,
    OdeEquations,
    Span,
    TsEquations,
    UserStepper,
)
from .grid import Grid


class Problem:
    """An initial value problem. The constructor poses the ODEs u' = fun(t, u).

    Parameters
    ----------
    fun : callable
        ``fun(t, u)`` returns u', as for `scipy.integrate.solve_ivp`.
    u0 : array_like, shape (n,)
        The initial value.
    t_span : (float, float)
        The start and the end, which must be later.
    jac : callable, array_like or sparse matrix, optional
        ``jac(t, u)`` for one state, or a constant matrix. By default, finite differences.
    jac_sparsity : array_like or sparse matrix, optional
        Where the Jacobian can be non-zero.
    batched : bool, optional
        Whether `fun` takes `t` of shape (k,) with `u` of shape (n, k). This is much faster.
    method, norm, initial_steps : optional
        This problem's defaults for the `solve` options of those names. All four ways to pose
        a problem take them.

    Attributes
    ----------
    t_span : (float, float)
        The start and the end.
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
        **defaults: Any,
    ) -> None:
        start = np.array(real_array(u0, "the initial value"), ndmin=1)
        if start.ndim != 1 or not start.size or not np.isfinite(start).all():
            raise InputError(f"the initial value must be a finite 1-D array, not {start}")

        equations = OdeEquations(fun, start, jac, jac_sparsity, batched)
        self._describe(equations, fun, t_span, defaults, start.size)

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
        **defaults: Any,
    ) -> Problem:
        """Pose the finite-difference PDE u' = rhs(t, u, patch).

        Parameters
        ----------
        grid : Grid
            The points, the boundaries and the number of fields.
        rhs : callable
            ``rhs(t, u, patch)`` returns u'. `u` has this rank's grid axes first and the batch
            last, after a field axis if there are several fields. `t` and the coordinates
            ``patch.x`` broadcast against a field. `patch` has the operators ``laplacian(v)``,
            ``derivative(v, axis)`` and ``shift(v, offset, axis)``.
        initial : callable or array_like
            ``initial(*x)``, a number, or the values on the whole grid.
        t_span : (float, float)
            The start and the end.
        jac : callable, optional
            ``jac(t, u, patch, v)`` returns the derivative of `rhs` at `u` in the direction `v`.
            By default, finite differences.
        linear : bool, optional
            Whether `rhs` is a constant matrix times `u`, plus any source. Each stage then
            takes one linear solve. The claim is spot-checked, and ignored if it is false.

        Returns
        -------
        Problem
        """
        if not isinstance(grid, Grid):
            raise InputError(f"on_grid needs a braidpde.Grid first, not {type(grid).__name__}")

        unknowns = grid.fields * float(np.prod(grid.shape, dtype=float))
        equations = GridEquations(grid, rhs, initial, jac, linear)
        return cls.__new__(cls)._describe(equations, rhs, t_span, defaults, unknowns)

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

        return cls.__new__(cls)._describe(TsEquations(make_ts), make_ts, t_span, defaults)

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

        equations = UserStepper(make_step, u0, order)
        problem = cls.__new__(cls)._describe(equations, make_step, t_span, defaults)
        problem._has_stepper = True
        return problem

    def _describe(
        self,
        equations: Equations,
        function: Function,
        t_span: Sequence[float],
        defaults: dict[str, Any],
        unknowns: float = 0,
    ) -> Problem:
        if not callable(function):
            raise InputError(f"expected a function, not {function!r}")
        span = real_array(t_span, "t_span")
        if span.shape != (2,) or not np.isfinite(span).all() or span[0] >= span[1]:
            raise InputError(f"t_span must be two finite times in rising order, not {t_span!r}")
        if unknown := set(defaults) - {"method", "norm", "initial_steps"}:
            raise InputError(f"a Problem takes no keyword {min(unknown)!r}: see help(Problem)")
        self.t_span: Span = (float(span[0]), float(span[1]))
        self._equations, self._defaults, self._unknowns = equations, defaults, unknowns
        self._has_stepper = False
        self._origin: dict[str, Any] = {}  # the loader's name and parameters
        return self
