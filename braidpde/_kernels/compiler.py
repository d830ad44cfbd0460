"""Kernels that Numba compiles, or reads from its cache, when they are first called.

Numba takes longer to start than MPI and PETSc together, so nothing here imports it until a kernel
runs. Reading the cache takes no lock. Compiling does, so that of many ranks that start at once one
compiles and the others read its result.

Numba watches only the file that defines a kernel, although helpers and constants from other files
are compiled into it. So each kernel's name, from which Numba names its cache files, ends in a
digest of all that it refers to.
"""

import contextlib
import fcntl
import functools
import hashlib
import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, ClassVar, TypeVar, get_type_hints

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

# No flag here assumes finite values: a NaN must reach whoever checks for it.
_FLAGS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
# Otherwise each rank writes a terminal's reset code to standard output as it exits.
os.environ.setdefault("NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING", "1")
_PATIENCE_SECONDS = 240.0  # no kernel takes this long, so the lock's holder has been suspended
_POLL_SECONDS = 0.05
_DIGEST_BYTES = 8  # too many for two versions to collide, and few enough for a file name
_PACKAGE = __name__.partition(".")[0]
# What Numba must be told before it compiles anything, and needs not know to read its cache:
_registrations: list[Callable[[], None]] = []
_methods: dict[str, dict[Any, FunctionType]] = {}  # that are shared, by name and class


@dataclass(frozen=True)
class Type:
    """The type of an argument. Index a scalar as in Numba: `REAL[:, ::1]` is a C matrix."""

    scalar: str
    dimensions: int = 0
    contiguous: bool = True
    readonly: bool = False

    def __getitem__(self, axes: slice | tuple[slice, ...]) -> "Type":
        axes = axes if isinstance(axes, tuple) else (axes,)
        return Type(self.scalar, len(axes), contiguous=axes[-1].step == 1)

    def input(self, dimensions: int) -> "Type":
        """Return the type of C arrays of this scalar that a kernel only reads."""
        return Type(self.scalar, dimensions, readonly=True)

    def for_numba(self) -> Any:
        from numba import types

        scalar = getattr(types, self.scalar)
        if not self.dimensions:
            return scalar
        order = "C" if self.contiguous else "A"
        return types.Array(scalar, self.dimensions, order, readonly=self.readonly)


INT, REAL, SINGLE, FLAG = map(Type, ("int64", "float64", "float32", "boolean"))
VECTOR, BATCH, BATCHES, INDICES = REAL.input(1), REAL.input(2), REAL.input(3), INT.input(1)
INDICES_OUT = INT[::1]
FLAGS_OUT, VECTOR_OUT, BATCH_OUT, BATCHES_OUT = FLAG[::1], REAL[::1], REAL[:, ::1], REAL[:, :, ::1]


class Kernel(functools.partial[Any]):
    """A function for Numba, with its argument types.

    This is a `partial` because its target can be replaced in place. After the first call it is
    Numba's dispatcher, so whoever imported the kernel reaches compiled code through C alone.
    """

    all: ClassVar[list["Kernel"]] = []
    seconds: ClassVar[float] = 0.0  # that this process has spent on loading
    py_func: Any
    signatures: Sequence[Sequence[Any]]
    flags: dict[str, Any]
    notice: str
    _dispatcher: Any = None

    def load(self) -> Any:
        """Return Numba's dispatcher."""
        if self._dispatcher is None:
            before, begun = Kernel.seconds, time.perf_counter()
            signatures = [tuple(map(_for_numba, each)) for each in self.signatures]
            self.py_func.__qualname__ = f"{self.py_func.__name__}_{_digest(self.py_func)}"
            self._dispatcher = _build(self.py_func, signatures, self.flags, self.notice)
            self.__setstate__((self._dispatcher, (), None, vars(self)))  # type: ignore[attr-defined]
            Kernel.seconds = before + time.perf_counter() - begun
        return self._dispatcher

    @property
    def _numba_type_(self) -> Any:
        """What Numba asks for when it compiles a kernel that calls this one."""
        return self.load()._numba_type_


def compiled(
    *arguments: Any, allocates: bool = True, name: str = "", notice: str = ""
) -> Callable[[Callable[..., Any]], Any]:
    """Make a function a kernel for arguments of these types, or of each of these tuples of them.

    A type may also be NumPy's dtype of a vector of records, or a `NamedTuple` whose fields are
    annotated with theirs. A kernel that `allocates` no array is spared the counting of references.
    With a `name` for each, one function can be made into several kernels. One that takes long
    to compile first prints its `notice`.
    """

    def decorate(function: Callable[..., Any]) -> Kernel:
        if name:
            function = FunctionType(function.__code__, function.__globals__, name)
        kernel: Kernel = Kernel(lambda *values, **named: kernel.load()(*values, **named))
        functools.update_wrapper(kernel, function)
        kernel.flags = _FLAGS | {"_nrt": allocates}
        kernel.notice = notice
        kernel.py_func = function
        kernel.signatures = arguments if type(arguments[0]) is tuple else [arguments]
        Kernel.all.append(kernel)
        return kernel

    return decorate


def shared(function: Function) -> Function:
    """Let kernels call a plain function, so that Python and compiled code run the same text.

    It may be a method, to which a kernel passes a record with the same fields as `self`.
    """

    def register() -> None:
        from numba.extending import register_jitable

        register_jitable(**_FLAGS, forceinline=True)(function)

    before_compiling(register)
    return function


def shared_methods(cls: Class) -> Class:
    """As `shared`, for the methods of a `NamedTuple`.

    They must allocate no array, and take none from a kernel: counting references to all arrays of
    a tuple would take ten times as long as a small step. Those of one name must have the same
    parameters.
    """
    for name, method in vars(cls).items():
        if isinstance(method, FunctionType) and _is_ours(method) and not name.startswith("__"):
            if name not in _methods:
                before_compiling(functools.partial(_register_method, name))
            _methods.setdefault(name, {})[cls] = method
    return cls


def _register_method(name: str) -> None:
    from numba import types
    from numba.core.typing.templates import builtin_registry
    from numba.extending import overload_method

    def method_of(x: Any) -> Any:
        return _methods[name].get(x.instance_class)

    first = next(iter(_methods[name].values()))
    kind = types.BaseNamedTuple
    choose = functools.wraps(first)(lambda self, *arguments: method_of(self))
    overload_method(kind, name, strict=False, jit_options=_FLAGS | {"_nrt": False})(choose)
    # Numba would give the method to every named tuple, a user's too, in place of a field.
    template = builtin_registry.attributes[-1]
    resolve = template.resolve
    template.resolve = lambda self, x, wanted: method_of(x) and resolve(self, x, wanted)


def _register_ulp() -> None:
    import numpy as np
    from numba.extending import overload

    overload(math.ulp)(lambda x: lambda x: np.spacing(abs(x)))


def before_compiling(register: Callable[[], None]) -> None:
    """Have a function called once, if and when any kernel must be compiled."""
    _registrations.append(register)


before_compiling(_register_ulp)


class Intrinsic:
    """As `numba.extending.intrinsic`, but made only when a kernel that uses it is compiled."""

    def __init__(self, definition: Callable[..., Any]) -> None:
        self.py_func = definition

    def __call__(self, *arguments: Any) -> Any:
        raise NotImplementedError("an intrinsic exists only inside a kernel")

    @functools.cached_property
    def _numba_type_(self) -> Any:
        from numba.core.registry import cpu_target
        from numba.extending import intrinsic

        self._made = intrinsic(self.py_func)
        cpu_target.typing_context.refresh()
        return cpu_target.typing_context.resolve_value_type(self._made)


def _for_numba(argument: Any) -> Any:
    import numba

    if isinstance(argument, Type):
        return argument.for_numba()
    if not hasattr(argument, "_fields"):
        return numba.from_dtype(argument)[::1]
    hints = get_type_hints(argument, include_extras=True).values()
    fields = [_for_numba(getattr(hint, "__metadata__", [hint])[0]) for hint in hints]
    return numba.types.BaseTuple.from_types(fields, argument)


def _digest(kernel: FunctionType) -> str:
    """Sum up the code of a function and of all that it calls, and the constants that they name."""
    digest = hashlib.blake2b(digest_size=_DIGEST_BYTES)
    functions = [kernel]
    for function in functions:
        text, called = _contents(function)
        digest.update(text)
        functions += [each for each in dict.fromkeys(called) if each not in functions]
    return digest.hexdigest()


@functools.cache
def _contents(function: FunctionType) -> tuple[bytes, list[FunctionType]]:
    codes = [function.__code__]
    for code in codes:
        codes += [each for each in code.co_consts if isinstance(each, CodeType)]
    names = sorted({name for code in codes for name in code.co_names})
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    for module in [each for each in values if isinstance(each, ModuleType) and _is_ours(each)]:
        values += [vars(module)[name] for name in names if name in vars(module)]
    values += [each for code in codes for each in code.co_consts]
    constants = [each for each in values if isinstance(each, int | float | str | tuple | dict)]
    plain = [getattr(each, "py_func", getattr(each, "__wrapped__", each)) for each in values]
    called = [each for each in plain if isinstance(each, FunctionType) and _is_ours(each)]
    if function.__globals__["__package__"] != __package__:  # these kernels know no higher layer
        methods = [method for name in names for method in _methods.get(name, {}).values()]
        called += sorted(methods, key=lambda method: method.__qualname__)  # and not by import
    return ascii([names, constants, [code.co_code for code in codes]]).encode(), called


def _is_ours(value: FunctionType | ModuleType) -> bool:
    name = value.__name__ if isinstance(value, ModuleType) else value.__module__
    return name.partition(".")[0] == _PACKAGE


class _NotCached(Exception):
    """Numba was about to compile."""


def _build(
    function: Callable[..., Any], signatures: list[tuple[Any, ...]], flags: dict[str, Any],
    notice: str,
) -> Any:  # fmt: skip
    """Read a kernel from the cache, else compile it into the cache, else compile it anyhow."""
    import numba

    if numba.config.DISABLE_JIT:
        return function

    def finish(dispatcher: Any, from_cache: bool = False) -> Any:
        while _registrations and not from_cache:
            _registrations.pop(0)()
        for signature in signatures:
            dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher

    try:
        dispatcher = numba.njit(cache=True, **flags)(function)
    except RuntimeError:  # nowhere to keep a cache
        return finish(numba.njit(**flags)(function))
    try:
        with _without_compiling(), _without_registries(dispatcher.targetctx):
            return finish(dispatcher, from_cache=True)
    except _NotCached:
        damaged = False
    except Exception:  # unpickling a file that a full disk has cut short can raise anything
        damaged = True
    try:
        with _turn_to_compile(folder := dispatcher.stats.cache_path):
            _discard_stale(folder, function)
            if notice and not any(Path(folder).glob(f"*{function.__qualname__}*")):
                sys.stderr.write(notice + "\n")
            if damaged:
                dispatcher.recompile()  # which empties the cache
            return finish(dispatcher)
    except OSError:  # the cache cannot be written after all
        return finish(numba.njit(**flags)(function))


def _discard_stale(folder: str, function: Callable[..., Any]) -> None:
    """Remove other versions of a kernel, but for those of another Python on the same sources."""
    module = function.__module__.rpartition(".")[2]
    digest, python = "?" * 2 * _DIGEST_BYTES, "py{}{}".format(*sys.version_info)
    for path in Path(folder).glob(f"{module}.{function.__name__}_{digest}-*.{python}*"):
        if function.__qualname__ not in path.name:
            with contextlib.suppress(OSError):  # it may be another user's, and it does no harm
                path.unlink()


@contextlib.contextmanager
def _without_compiling() -> Iterator[None]:
    from numba.core import event

    class Veto(event.Listener):
        def on_start(self, _: Any) -> None:
            raise _NotCached

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Veto()):
        yield


@contextlib.contextmanager
def _without_registries(context: Any) -> Iterator[None]:
    """Spare Numba the import of all that it can compile. Cached code needs only its runtime."""
    from numba.core.runtime import rtsys

    context.refresh = lambda: rtsys.initialize(context)
    try:
        yield
    finally:
        vars(context).pop("refresh", None)


_locked: set[str] = set()  # a kernel is compiled within the turn of one that calls it


@contextlib.contextmanager
def _turn_to_compile(folder: str) -> Iterator[None]:
    """Hold the lock of a cache, where its file system has locks and its holder lets go in time."""
    if folder in _locked:
        yield
        return
    # NFS grants an exclusive lock only on a file that is open for writing.
    with open(os.path.join(folder, "braidpde.lock"), "a") as lock:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while _held_by_another(lock) and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        _locked.add(folder)
        try:
            yield
        finally:
            _locked.remove(folder)


def _held_by_another(lock: Any) -> bool:
    """Try to take a lock."""
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # any other error means a file system without locks
        return isinstance(error, BlockingIOError)
    return False
