"""The inner loops of ufuncs. A tape calls them, and so has NumPy's own speed and rounding."""

import ctypes
from functools import cache

import numpy as np


class _Ufunc(ctypes.Structure):
    """The start of `PyUFuncObject`, which is a part of NumPy's stable C interface."""

    _fields_ = (
        ("head", ctypes.c_char * object.__basicsize__),
        *((name, ctypes.c_int) for name in ("nin", "nout", "nargs", "identity")),
        ("functions", ctypes.POINTER(ctypes.c_void_p)),
        ("data", ctypes.POINTER(ctypes.c_void_p)),
        ("ntypes", ctypes.c_int),
    )


@cache
def loop_of(ufunc: np.ufunc) -> tuple[int, int] | None:
    """Return the addresses of a ufunc's loop for doubles and of its data, if it has such a loop."""
    fields = _Ufunc.from_address(id(ufunc))
    counts = fields.nin, fields.nout, fields.nargs, fields.ntypes
    types = "d" * ufunc.nin + "->d"
    if counts != (ufunc.nin, 1, ufunc.nargs, ufunc.ntypes) or types not in ufunc.types:
        return None
    k = ufunc.types.index(types)
    loop = fields.functions and fields.functions[k]
    return (loop, (fields.data and fields.data[k]) or 0) if loop else None
