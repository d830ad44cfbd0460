"""SciPy's `solve_ivp`, on top of `solve`."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from .._base.errors import BraidError, InputError
from .._base.memory import require_memory_for_times
from .._base.text import TERMINAL
from .._base.types import Array, Times
from .._model.arrays import real_array
from .._model.equations import initial_vector
from .._model.problem import Problem
from . import scipy_arguments as arguments
from .dense import DenseOutput
from .options import Wish
from .solution import Solution
from .solve import solve_with

_ENDLESS = 1e150  # stands in for an infinite end, with room left to square it
_ENDLESS_FIRST_STEP = 1e-6  # as in SciPy: such a span sets no scale


def solve_ivp(
    fun: Callable[..., Any],
    t_span: Sequence[float],
    y0: Any,
    method: Any = "RK45",
    t_eval: Any = None,
    dense_output: bool = False,
    events: Any = None,
    vectorized: bool = False,
    args: Sequence[Any] | None = None,
    *,
    rtol: Any = 1e-3,
    atol: Any = 1e-6,
    jac: Any = None,
    jac_sparsity: Any = None,
    batched: bool = False,
    mass: Any = None,
    explicit: Callable[..., Any] | None = None,
    **options: Any,
) -> Any:
    """Solve M y' = fun(t, y) in parallel in time, as `scipy.integrate.solve_ivp` would.

    All ranks must call this alike, and all get the whole result.

    Parameters
    ----------
    fun, t_span, y0, t_eval, dense_output, events, vectorized, args, rtol, atol, jac, jac_sparsity
        As in SciPy. `rtol` may also be 0. An event may also have the attribute ``reset``, a
        function with its arguments that returns the state from which the run goes on.
    method : str or class, optional
        One of SciPy's, by name or by class, or one of braidpde's own. ``Radau`` and ``BDF`` run
        ``radau``, and ``LSODA`` runs ``auto``.
    batched : bool, optional
        Whether `fun` takes `t` of shape (k,) with `y` of shape (n, k). This is much faster
        if it cannot be traced.
    mass, explicit : optional
        As for `Problem`.
    **options
        SciPy's ``first_step``, ``max_step``, ``min_step``, ``lband`` and ``uband``, and the
        keywords of `solve`.

    Returns
    -------
    OptimizeResult
        With SciPy's fields, with ``method``, which names what ran, and with ``stats`` as in
        `Solution`. ``estimate_error`` and ``accuracy`` add ``error``, shaped as ``y``. A solve
        that fails has ``success`` false, and the solution as far as it got.

    Raises
    ------
    ValueError
        For bad input.
    """
    options |= {"jac": jac, "jac_sparsity": jac_sparsity}
    options["method"] = arguments.method_for(method, options)
    options |= {"rtol": arguments.checked_rtol(rtol), "tol": real_array(atol, "atol").tolist()}
    span = real_array(t_span, "t_span")
    args = arguments.unpacked(args)
    y0 = initial_vector(y0)
    if span.shape != (2,) or not np.isfinite(span[0]) or np.isnan(span[1]):
        raise InputError(
            f"t_span must be two times, of which only the end may be infinite: {t_span!r}"
        )
    sign = -1.0 if span[1] < span[0] else 1.0  # a backward problem is solved forward in -t
    span = sign * span
    events = arguments.bound_events(events, sign, args)
    require_memory_for_times(t_eval, "t_eval", y0.nbytes)
    require_memory_for_times(options.get("breakpoints"), "breakpoints")
    times = (
        None
        if t_eval is None
        else arguments.checked_times(sign * real_array(t_eval, "t_eval"), span, "t_eval")
    )
    if span[0] == span[1] or not y0.size:
        return _unmoved(span, y0, times, dense_output, events, sign)

    fun, explicit = (arguments.bound(f, sign, args, "the right-hand side") for f in (fun, explicit))
    if vectorized and not batched:
        fun, explicit = map(arguments.on_one_column, (fun, explicit))
    jac = arguments.bound(options.pop("jac"), sign, args, "jac")
    jac_sparsity = options.pop("jac_sparsity")
    if (bands := (options.pop("lband", None), options.pop("uband", None))) != (None, None):
        jac, jac_sparsity = arguments.banded(jac, len(y0), *bands)
    if span[1] == np.inf:
        span[1] = _ENDLESS
        options = {"strategy": "sequential", "first_step": _ENDLESS_FIRST_STEP} | options
    problem = Problem(
        fun, y0, tuple(span), jac=jac, jac_sparsity=jac_sparsity, batched=batched, mass=mass,
        explicit=explicit, events=events,
    )  # fmt: skip
    problem._time_sign = sign
    solution = _solved(problem, options, times, dense_output)
    return _result_of(solution, times, dense_output, sign)


def _solved(
    problem: Problem, options: dict[str, Any], times: Times | None, dense: bool
) -> Solution:
    sign = problem._time_sign
    user = options.pop("monitor", None)
    if options.get("breakpoints") is not None:
        given = np.atleast_1d(sign * real_array(options["breakpoints"], "breakpoints"))
        options["breakpoints"] = arguments.checked_times(
            given, np.array(problem.t_span), "breakpoints"
        )
    monitor = user if user is None or sign > 0 else lambda t, y: user(-t, y)
    comm = options.pop("comm", None)
    petsc_options = options.pop("petsc_options", None)
    options["save_at"] = times
    options["dense_output"] = bool(dense)
    wish = Wish(times is not None)
    try:
        return solve_with(problem, comm, petsc_options, monitor, options, wish)
    except BraidError as error:
        if error.solution is None:
            raise
        return error.solution


def _result_of(solution: Solution, times: Times | None, dense_output: bool, sign: float) -> Any:
    t = solution.t
    y = solution.u
    dense = None
    if dense_output:
        dense = solution._polynomials(sign)
        wanted = solution.grid if times is None else times[times <= solution.grid[-1]]
        if not np.array_equal(t, wanted):  # an older checkpoint has only the polynomials' nodes
            t, y = wanted, dense(sign * wanted).T
    result = _result(sign * t, y.T, dense, solution.stats)
    if solution.error is not None:
        result.error = solution.error.T
    if solution.t_events is not None:
        result.t_events = [sign * each for each in solution.t_events]
        result.y_events = [y if len(y) else np.zeros(0) for y in solution.u_events or ()]
    if result.status == 1 and not len(t):
        result.t = []
        result.y = []  # as in SciPy, so that `not result.t` works
    return result


def _unmoved(
    span: Array, y0: Array, times: Times | None, dense_output: bool, events: Any, sign: float
) -> Any:
    still = DenseOutput(span[:1], span[:1], y0[None], 1, sign)
    t = sign * (span if times is None else times)
    stats = {"status": "converged", "message": "there is nothing to integrate"}
    result = _result(t, still(t), still if dense_output else None, stats)
    if events is not None:
        result.t_events, result.y_events = ([np.zeros(0) for _ in events] for _ in range(2))
    return result


def _result(t: Times, y: Array, dense: DenseOutput | None, stats: dict[str, Any]) -> Any:
    success = stats["status"] == "converged"
    return _result_class()(
        t=t, y=y, sol=dense, t_events=None, y_events=None, success=success,
        status=-1 if not success else int(stats["message"] == TERMINAL), message=stats["message"],
        nfev=stats.get("function_calls", 0), njev=stats.get("jacobians", 0),
        nlu=stats.get("factorisations", 0), method=stats.get("method"), stats=stats,
    )  # fmt: skip


@cache
def _result_class() -> type:
    from scipy.optimize import OptimizeResult  # slow to import

    class OdeResult(OptimizeResult):
        def __repr__(self) -> str:
            # SciPy's own cannot print an empty dictionary, and the summary is long.
            return repr(OptimizeResult(self | {"stats": f"<a summary of {len(self.stats)} keys>"}))

        def __reduce__(self) -> tuple[Any, ...]:
            return _restored, (dict(self),)

    return OdeResult


def _restored(fields: dict[str, Any]) -> Any:
    return _result_class()(fields)
