"""SciPy's `solve_ivp`, on top of `solve`."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import numpy as np

from .._base.errors import BraidError, InputError
from .._base.types import Array
from .._model.arrays import real_array
from .._model.problem import Problem
from .._stepping.methods import TABLEAUX
from .solve import solve_with

_SAME = {"RK23": "bs3", "RK45": "dopri5"}
_NEAREST = {"DOP853": "dopri5", "Radau": "esdirk5", "BDF": "esdirk4", "LSODA": "esdirk4"}
_INSTEAD = {
    "tol": "atol",
    "t_end": "t_span",
    "save_at": "t_eval",
    "lband": "jac_sparsity",
    "uband": "jac_sparsity",
    "min_step": "step_limit",
}


def solve_ivp(
    fun: Callable[..., Any],
    t_span: Sequence[float],
    y0: Any,
    method: str = "RK45",
    t_eval: Any = None,
    dense_output: bool = False,
    events: Any = None,
    vectorized: bool = False,
    args: Sequence[Any] | None = None,
    *,
    rtol: float = 1e-3,
    atol: Any = 1e-6,
    jac: Any = None,
    jac_sparsity: Any = None,
    batched: bool = False,
    **options: Any,
) -> Any:
    """Solve y' = fun(t, y) in parallel in time, as `scipy.integrate.solve_ivp` would.

    All ranks must call this alike, and all get the whole result.

    Parameters
    ----------
    fun, t_span, y0, t_eval, dense_output, vectorized, args, rtol, atol, jac, jac_sparsity
        As in SciPy. `t_span` may run backwards, `atol` may be an array, and `rtol` may be 0.
    method : str, optional
        ``RK23`` or ``RK45``, which name ``bs3`` and ``dopri5``; or, for stiff problems,
        ``beuler``, ``sdirk2``, ``esdirk3``, ``esdirk4`` or ``esdirk5``.
    events : None
        Not offered.
    batched : bool, optional
        Whether `fun` takes `t` of shape (k,) with `y` of shape (n, k). This is much faster.
    **options
        SciPy's ``first_step`` and ``max_step``, and the keywords of `solve`.

    Returns
    -------
    OptimizeResult
        With SciPy's ``t``, ``y``, ``sol``, ``success``, ``status``, ``message``, ``nfev``,
        ``njev`` and ``nlu``, and with ``stats`` as in `Solution`. A solve that fails has
        ``success`` false, and the solution as far as it got.

    Raises
    ------
    ValueError
        For bad input, and for what is not offered.
    """
    method = _checked_method(method)
    _refuse_the_rest(events, options)
    span = real_array(t_span, "t_span")
    if span.shape != (2,):
        raise InputError(f"t_span must be two times, not {t_span!r}")
    sign = -1.0 if span[1] < span[0] else 1.0  # a backward problem is solved forward in -t
    times = (
        None if t_eval is None else _checked_times(sign * real_array(t_eval, "t_eval"), sign * span)
    )
    if span[0] == span[1]:
        return _unmoved(span, real_array(y0, "y0"), times, dense_output)

    if vectorized and not batched:
        fun = _on_one_column(fun)
    if args is not None and not np.iterable(args):
        raise InputError(f"args must be a tuple: write args=({args!r},)")
    fun, jac = (_forward(f, sign, tuple(() if args is None else args)) for f in (fun, jac))
    problem = Problem(
        fun, y0, tuple(sign * span), jac=jac, jac_sparsity=jac_sparsity, batched=batched
    )
    if options.get("breakpoints") is not None:
        options["breakpoints"] = sign * real_array(options["breakpoints"], "breakpoints")
    user = options.pop("monitor", None)
    monitor = user if user is None or sign > 0 else lambda t, y: user(-t, y)
    comm, petsc_options = options.pop("comm", None), options.pop("petsc_options", None)
    atol = real_array(atol, "atol").tolist()
    options |= {"method": method, "tol": atol, "rtol": rtol, "save_at": times}
    degree = TABLEAUX[method].order
    per_step = degree if dense_output else 1 if times is None else None
    try:
        solution = solve_with(problem, comm, petsc_options, monitor, options, per_step)
    except BraidError as error:
        if error.solution is None:
            raise
        solution = error.solution

    t, y, dense = solution.t, solution.u.T, None
    if dense_output:
        dense = DenseOutput(solution.grid, y, degree, sign)
        t = solution.grid if times is None else times[times <= solution.grid[-1]]
        y = y[:, ::degree] if times is None else dense(sign * t)
    return _result(sign * t, y, dense, solution.stats)


class DenseOutput:
    """The solution at any time: in each step, the polynomial through equally spaced states."""

    def __init__(self, grid: Array, states: Array, degree: int, sign: float) -> None:
        self._grid, self._states, self._degree, self._sign = grid, states, degree, sign
        self.ts = sign * grid
        self.t_min, self.t_max = self.ts.min(), self.ts.max()

    def __call__(self, t: Any) -> Array:
        """Return the states at the times t, with shape (n,) or (n, len(t))."""
        grid, nodes, t = self._grid, range(self._degree + 1), self._sign * np.asarray(t, float)
        if len(grid) == 1:
            return self._states[:, np.zeros(t.shape, int)]
        step = np.clip(grid.searchsorted(t, side="right") - 1, 0, len(grid) - 2)
        s = self._degree * (t - grid[step]) / (grid[step + 1] - grid[step])
        weights = [np.prod([(s - j) / (i - j) for j in nodes if j != i], axis=0) for i in nodes]
        return np.sum(
            [weights[i] * self._states[:, self._degree * step + i] for i in nodes], axis=0
        )


def _checked_method(method: Any) -> str:
    name = getattr(method, "__name__", f"{method}")
    if _SAME.get(name, name) not in TABLEAUX:
        nearest = f"the nearest is {_NEAREST[name]!r}; " if name in _NEAREST else ""
        choices = ", ".join([*_SAME, *TABLEAUX])
        raise InputError(f"the method {name!r} is not offered: {nearest}choose from {choices}")
    return _SAME.get(name, name)


def _refuse_the_rest(events: Any, options: dict[str, Any]) -> None:
    if events is not None and (callable(events) or len(events)):
        raise InputError(
            "events are not offered: pass known times as breakpoints, or find the crossings "
            "afterwards in the result of dense_output=True"
        )
    for name, instead in _INSTEAD.items():
        if options.pop(name, None) is not None:
            raise InputError(f"solve_ivp does not offer {name}: use {instead}")


def _checked_times(times: Array, span: Array) -> Array:
    if times.ndim != 1 or not ((times >= span[0]) & (times <= span[1])).all():
        raise InputError("t_eval must be a list of times within t_span")
    if (np.diff(times) <= 0).any():
        raise InputError("t_eval must be sorted in the direction of t_span, without repeats")
    return times


def _on_one_column(fun: Callable[..., Any]) -> Callable[..., Any]:
    return wraps(fun)(lambda t, y, *args: np.ravel(fun(t, y[:, None], *args)))


def _forward(f: Any, sign: float, args: tuple[Any, ...]) -> Any:
    """Bind the arguments of a function or Jacobian, and reverse time if `sign` says so."""

    def negative(value: Any) -> Any:
        return -(value if hasattr(value, "tocsr") else np.asarray(value))

    if not callable(f):
        return f if f is None or sign > 0 else negative(f)
    if sign < 0:
        return wraps(f)(lambda t, y: negative(f(-t, y, *args)))
    return wraps(f)(lambda t, y: f(t, y, *args)) if args else f


def _unmoved(span: Array, y0: Array, times: Array | None, dense_output: bool) -> Any:
    still = DenseOutput(span[:1], y0.reshape(-1, 1), 1, 1.0)
    t = span if times is None else times
    stats = {"status": "converged", "message": "the span is empty"}
    return _result(t, still(t), still if dense_output else None, stats)


def _result(t: Array, y: Array, dense: DenseOutput | None, stats: dict[str, Any]) -> Any:
    from scipy.optimize import OptimizeResult

    success, jacobians = stats["status"] == "converged", stats.get("jacobians", 0)
    return OptimizeResult(
        t=t, y=y, sol=dense, t_events=None, y_events=None, success=success,
        status=0 if success else -1, message=stats["message"],
        nfev=stats.get("function_calls", 0), njev=jacobians, nlu=jacobians, stats=stats,
    )  # fmt: skip
