"""The way that a call takes through the user's code.

A stand-in refuses to be a number, but cannot refuse to be asked for its type. After
`if np.isscalar(t)` a trace would be that of the wrong branch. So it counts only if its call has run
the same instructions as one with numbers.
"""

import dis
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType, FrameType
from typing import Any

Path = dict[CodeType, set[int]]  # the offsets of the instructions that have run, by function
_BRANCHES = {
    op
    for name, op in dis.opmap.items()
    if "_IF_" in name or name in ("PUSH_EXC_INFO", "SETUP_FINALLY")
}
_LIBRARIES = "braidpde", "numpy", "scipy", "numba", "llvmlite"
_PYTHONS_OWN = os.path.dirname(os.__file__)
# A function with these names or words may branch on an error of arithmetic, which no tape raises.
_CATCHES = {"ArithmeticError", "FloatingPointError", "OverflowError", "ZeroDivisionError"}
_ASKS_FOR_ERRORS = {"errstate": "raise", "seterr": "raise"}
_ASKS_FOR_ERRORS |= {"simplefilter": "error", "filterwarnings": "error"}


def is_the_users(frame: FrameType) -> bool:
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    if package in sys.stdlib_module_names:  # or else a problem that is called `wave`
        return not frame.f_globals.get("__file__", _PYTHONS_OWN).startswith(_PYTHONS_OWN)
    return package not in _LIBRARIES and not frame.f_code.co_filename.startswith("<__array")


@contextmanager
def followed(path: Path) -> Iterator[None]:
    """Add the user's functions to a path, with what runs of those that have a branch.

    A debugger sees nothing meanwhile.
    """
    verdicts: dict[int, bool] = {}  # by the id of a module's names

    def step(frame: FrameType, event: str, argument: Any) -> Any:
        path[frame.f_code].add(frame.f_lasti)
        return step

    def enter(frame: FrameType, event: str, argument: Any) -> Any:
        if (follows := verdicts.get(key := id(frame.f_globals))) is None:
            follows = verdicts[key] = is_the_users(frame)
        if not follows:
            return None
        path.setdefault(frame.f_code, set())
        if _BRANCHES.isdisjoint(frame.f_code.co_code[::2]):
            return None
        frame.f_trace = step
        frame.f_trace_opcodes = True
        return step

    before, collects = sys.gettrace(), gc.isenabled()
    gc.disable()  # it would run unrelated code
    sys._getframe().f_trace_opcodes = True  # without which Python 3.12 reports none later
    sys.settrace(enter)
    try:
        yield
    finally:
        sys.settrace(before)
        if collects:
            gc.enable()


def objection_to(traced: Path, plain: Path) -> str | None:
    """Say why the call with stand-ins does not speak for those with numbers, if it does not."""
    for code, offsets in plain.items():
        if code in traced and (apart := offsets ^ traced[code]):
            common = max((k for k in offsets & traced[code] if k < min(apart)), default=0)
            return f"{_place(code, common)} asks for a type or a shape, or has a memory"
        asks = (
            n in code.co_names and word in code.co_consts for n, word in _ASKS_FOR_ERRORS.items()
        )
        if not _CATCHES.isdisjoint(code.co_names) or any(asks):
            return f"the function at {_place(code, 0)} heeds errors of arithmetic"
    return None


def _place(code: CodeType, offset: int) -> str:
    lines = (line for start, end, line in code.co_lines() if start <= offset < end and line)
    return f"line {next(lines, code.co_firstlineno)} of {code.co_filename}"
