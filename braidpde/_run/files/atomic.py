"""Write a file whole or not at all."""

import contextlib
import io
import itertools
import os
import secrets
import tempfile
from collections.abc import Iterator
from typing import Any

from ..._base.errors import InputError


class _Forgiving(io.FileIO):
    """A file that keeps its first error for later: HDF5 cannot close a file that raises."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = view = memoryview(data).cast("B")
        with self._noting():
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        with self._noting():
            super().truncate(size)
        return size or 0

    @contextlib.contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[_Forgiving]:
    """Yield a new file that takes the place of `path` once it is complete and on disk."""
    target = os.path.realpath(path)
    if _is_special(target):  # such as /dev/stdout, which must not be renamed over
        with _Forgiving(path, "w") as file:
            yield file
        if file.error:
            raise file.error
        return
    folder, name = os.path.split(target)
    # Tasks on different nodes, or in containers, may write one target and have the same pid.
    partial = os.path.join(folder, f".{name[:100]}.{secrets.token_hex(8)}.partial")
    try:
        with _Forgiving(partial, "x+") as file:
            yield file
            if file.error:
                raise file.error
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            os.chmod(partial, os.stat(target).st_mode)
        os.replace(partial, target)
    finally:
        with contextlib.suppress(OSError):
            os.unlink(partial)


def set_aside(path: str) -> str:
    """Give a file the first free name of the form NAME.kept-1.ENDING, and return that."""
    target = os.path.realpath(path) if os.path.islink(path) else path
    stem, ending = os.path.splitext(target)
    names = (f"{stem}.kept-{number}{ending}" for number in itertools.count(1))
    kept = next(name for name in names if not os.path.lexists(name))
    os.rename(target, kept)
    return kept


def check_writable(path: str, what: str, seekable: bool = False) -> None:
    """Refuse a path that `replacing` could not write."""
    target = os.path.realpath(path)
    folder = os.path.dirname(target)
    if os.path.isdir(target) or path.endswith(os.sep):
        raise InputError(f"{what} {path} is a folder: name a file in it")
    if _is_special(target):
        if seekable:
            raise InputError(f"{what} {path} is not a regular file: name one")
        return
    if not os.path.isdir(folder):
        raise InputError(f"{what} {path} cannot be written: create the folder {folder} first")
    try:
        with contextlib.suppress(FileNotFoundError):
            open(target, "r+b").close()
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"{what} {path} cannot be written ({error.strerror}): choose another"
        ) from None


def _is_special(path: str) -> bool:
    return path.startswith("/proc/") or (os.path.exists(path) and not os.path.isfile(path))
