"""Kernels that Numba compiles, or reads from its cache, when they are first called.

Numba takes longer to start than MPI and PETSc together, so nothing here imports it until a kernel
runs. Reading the cache takes no lock. Compiling does, so that of many ranks that start at once one
compiles and the others read its result.

Numba watches only the file that defines a kernel, although the code of helpers from other files is
compiled into it. So each kernel's name, from which Numba names its cache files, ends in a digest of
all the sources here.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

# No flag here assumes finite values: a NaN must reach whoever checks for it.
_FLAGS = {"error_model": "numpy", "fastmath": {"contract"}}
# Otherwise each rank writes a terminal's reset code to standard output as it exits.
os.environ.setdefault("NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING", "1")
_PATIENCE_SECONDS = 60.0  # no kernel takes this long, so whoever holds the lock has been suspended
_POLL_SECONDS = 0.05
_DIGEST_BYTES = 8  # too many for two versions to collide, and few enough for a file name


def _digest_of_sources() -> str:
    digest = hashlib.blake2b(digest_size=_DIGEST_BYTES)
    for path in sorted(Path(__file__).parent.glob("*.py")):
        if path.stem.isidentifier():  # an editor's lock file is no module
            digest.update(path.read_bytes())
    return digest.hexdigest()


# Taken on import, so that it describes the code that runs even if the files are edited later.
_DIGEST = _digest_of_sources()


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


INT, REAL, COMPLEX, FLAG = map(Type, ("int64", "float64", "complex128", "boolean"))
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
    py_func: Callable[..., Any]
    signatures: Sequence[Sequence[Any]]
    _dispatcher: Any = None

    def load(self) -> Any:
        """Return Numba's dispatcher."""
        if self._dispatcher is None:
            before, begun = Kernel.seconds, time.perf_counter()
            signatures = [tuple(map(_for_numba, each)) for each in self.signatures]
            self._dispatcher = _build(self.py_func, signatures)
            self.__setstate__((self._dispatcher, (), None, vars(self)))  # type: ignore[attr-defined]
            Kernel.seconds = before + time.perf_counter() - begun
        return self._dispatcher

    @property
    def _numba_type_(self) -> Any:
        """What Numba asks for when it compiles a kernel that calls this one."""
        return self.load()._numba_type_


def compiled(*arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a function a kernel for arguments of these types, or of each of these tuples of them."""

    def decorate(function: Callable[..., Any]) -> Kernel:
        kernel: Kernel = Kernel(lambda *values, **named: kernel.load()(*values, **named))
        functools.update_wrapper(kernel, function)
        function.__qualname__ += f"_{_DIGEST}"
        kernel.py_func = function
        kernel.signatures = arguments if isinstance(arguments[0], tuple) else [arguments]
        Kernel.all.append(kernel)
        return kernel

    return decorate


class Intrinsic:
    """As `numba.extending.intrinsic`, but made only when a kernel that uses it is compiled."""

    def __init__(self, definition: Callable[..., Any]) -> None:
        self._definition = definition

    def __call__(self, *arguments: Any) -> Any:
        raise NotImplementedError("an intrinsic exists only inside a kernel")

    @functools.cached_property
    def _numba_type_(self) -> Any:
        from numba.core.registry import cpu_target
        from numba.extending import intrinsic

        self._made = intrinsic(self._definition)
        cpu_target.typing_context.refresh()
        return cpu_target.typing_context.resolve_value_type(self._made)


def _for_numba(argument: Any) -> Any:
    return argument.for_numba() if isinstance(argument, Type) else argument


class _NotCached(Exception):
    """Numba was about to compile."""


def _build(function: Callable[..., Any], signatures: list[tuple[Any, ...]]) -> Any:
    """Read a kernel from the cache, else compile it into the cache, else compile it anyhow."""
    import numba

    if numba.config.DISABLE_JIT:
        return function

    def finish(dispatcher: Any) -> Any:
        for signature in signatures:
            dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher

    try:
        dispatcher = numba.njit(cache=True, **_FLAGS)(function)
    except RuntimeError:  # nowhere to keep a cache
        return finish(numba.njit(**_FLAGS)(function))
    try:
        with _without_compiling(), _without_registries(dispatcher.targetctx):
            return finish(dispatcher)
    except _NotCached:
        damaged = False
    except Exception:  # unpickling a file that a full disk has cut short can raise anything
        damaged = True
    try:
        with _turn_to_compile(dispatcher.stats.cache_path):
            _discard_stale(dispatcher.stats.cache_path)
            if damaged:
                dispatcher.recompile()  # which empties the cache
            return finish(dispatcher)
    except OSError:  # the cache cannot be written after all
        return finish(numba.njit(**_FLAGS)(function))


def _discard_stale(folder: str) -> None:
    """Remove what was compiled from other sources. Numba gives each package its own folder."""
    for path in Path(folder).glob("*.nb[ci]"):
        if _DIGEST not in path.name:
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
