"""SciPy's arguments of `solve_ivp`, in our terms, with SciPy's warnings and exception types."""

import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from scipy import sparse

from .._base.errors import InputError, SignatureError
from .._base.types import Array, Times
from .._methods.choice import METHODS
from .._model.arrays import check_signature, real_array
from .._model.events import Event, events_of
from .options import FIELDS, nearest

# For each of SciPy's methods: ours, and which of its optional arguments it takes.
_SCIPY = {
    "RK23": ("bs3", ()),
    "RK45": ("dopri5", ()),
    "DOP853": ("dop853", ()),
    "Radau": ("radau", ("jac", "jac_sparsity")),
    "BDF": ("radau", ("jac", "jac_sparsity")),
    "LSODA": ("auto", ("jac", "lband", "uband", "min_step")),
}
_OPTIONAL = "jac", "jac_sparsity", "lband", "uband", "min_step"
_HARMLESS = "jac", "jac_sparsity"  # they serve the coarse levels of an explicit method
_OURS = "comm", "petsc_options", "monitor"
_INSTEAD = {"tol": "atol", "t_end": "t_span", "save_at": "t_eval"}
_LEAST_RTOL = 100 * float(np.finfo(float).eps)


def method_for(method: Any, options: dict[str, Any]) -> str:
    """Return our name for a method, and drop the options that have no effect with it."""
    name = getattr(method, "__name__", f"{method}")
    if name not in _SCIPY and name not in METHODS:
        choices = ", ".join([*_SCIPY, *METHODS])
        raise InputError(f"`method` must be one of {choices}, not {name!r}{nearest(name, _SCIPY)}")
    ours, takes = _SCIPY.get(name, (name, _OPTIONAL))
    idle = [key for key in _OPTIONAL if options.get(key) is not None and key not in takes]
    for key in options:
        if key in _INSTEAD and options[key] is not None:
            raise InputError(f"solve_ivp does not offer {key}: use {_INSTEAD[key]}")
        if key not in (*FIELDS, *_OPTIONAL, *_OURS):
            if hint := nearest(key, FIELDS):  # a misspelling, which SciPy would let pass
                raise InputError(f"there is no option {key!r}{hint}")
            idle.append(key)
    if idle:
        listed = ", ".join(f"`{key}`" for key in idle)
        text = f"The following arguments have no effect for a chosen solver: {listed}."
        warnings.warn(text, stacklevel=3)
    for key in set(idle) - set(_HARMLESS):
        del options[key]
    return ours


def checked_rtol(rtol: Any) -> Any:
    """Raise a relative tolerance to what floating point can give. Zero switches it off."""
    values = real_array(rtol, "rtol")
    if (tiny := (values > 0) & (values < _LEAST_RTOL)).any():
        text = f"At least one element of `rtol` is too small, so it is raised to {_LEAST_RTOL:.3g}."
        warnings.warn(text, stacklevel=3)
    return np.where(tiny, _LEAST_RTOL, values).tolist()


def checked_times(times: Array, span: Array, name: str) -> Times:
    if times.ndim != 1 or not ((times >= span[0]) & (times <= span[1])).all():
        raise InputError(f"{name} must be a list of times within t_span")
    if name == "t_eval" and (np.diff(times) <= 0).any():
        raise InputError("t_eval must be sorted in the direction of t_span, without repeats")
    return times


def unpacked(args: Any) -> tuple[Any, ...]:
    if args is not None and not np.iterable(args):
        raise SignatureError(
            f"Supplied 'args' cannot be unpacked. It must be a tuple: write args=({args!r},)"
        )
    return () if args is None else tuple(args)


def bound(f: Any, sign: float, args: tuple[Any, ...], what: str, negated: bool = True) -> Any:
    """Bind the arguments of a function, or take a matrix, and reverse time if `sign` says so."""

    def negative(value: Any) -> Any:
        return value if not negated else -(value if sparse.issparse(value) else np.asarray(value))

    if not callable(f):
        return f if f is None or sign > 0 else negative(f)
    check_signature(f, ["t", "y", *(f"args[{i}]" for i in range(len(args)))], what)
    if sign < 0:
        return wraps(f)(lambda t, y: negative(f(-t, y, *args)))
    return wraps(f)(lambda t, y: f(t, y, *args)) if args else f


def bound_events(events: Any, sign: float, args: tuple[Any, ...]) -> list[Event] | None:
    read = events_of(events, ["t", "y", *(f"args[{i}]" for i in range(len(args)))])
    if read is None:
        return None
    return [
        each._replace(
            function=bound(each.function, sign, args, "an event", False),
            reset=bound(each.reset, sign, args, "a reset", False),
        )
        for each in read
    ]


def on_one_column(fun: Any) -> Any:
    """SciPy's `vectorized` functions take columns, but at one time."""
    return fun and wraps(fun)(lambda t, y: np.ravel(fun(t, y[:, None])))


def banded(jac: Any, n: int, lband: int | None, uband: int | None) -> tuple[Any, Any]:
    """Return the Jacobian and its sparsity, given LSODA's bands and its packed `jac`."""
    if not all(isinstance(k, int | np.integer) and k >= 0 for k in (lband or 0, uband or 0)):
        raise InputError(f"lband and uband must be whole numbers, zero or above: {lband}, {uband}")
    offsets = np.arange(uband or 0, -(lband or 0) - 1, -1)

    def unpack(packed: Any) -> Any:
        rows = np.atleast_2d(packed)
        if rows.shape[0] < len(offsets) or rows.shape[1] != n:
            raise InputError(
                f"with lband and uband, jac must return its {len(offsets)} diagonals as rows of "
                f"length {n}, not the shape {rows.shape}"
            )
        return sparse.dia_matrix((rows[: len(offsets)], offsets), (n, n))

    function: Callable[..., Any] = jac
    if jac is not None:
        jac = wraps(jac)(lambda t, y: unpack(function(t, y))) if callable(jac) else unpack(jac)
    return jac, unpack(np.ones((len(offsets), n)))
