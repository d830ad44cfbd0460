"""Versioned HDF5 files, written by one rank so that h5py needs no MPI."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ..._base.errors import InputError
from . import checksums
from .atomic import replacing
from .heaps import GuardedFile
from .rows import Rows

FORMAT_VERSIONS = {"results": 1, "checkpoint": 1, "scan": 1}
# From this format on, HDF5 has checksums of its own on names, shapes and types.
_HDF5_FORMAT = "v108", "v108"
_MOST_TEXTS_IN_HEADER = 4000  # which has 64 kB, and each takes 16 bytes


def write(
    path: str,
    comm: Any,
    kind: str,
    attributes: Mapping[str, Any],
    datasets: Mapping[str, Any],
    dimensions: Mapping[str, Sequence[str]] | None = None,
) -> None:
    """Write a file atomically and collectively. A failure is an `OSError` on every rank.

    `dimensions` names, for some datasets, those that hold the coordinates along their axes.
    """
    streams = {
        name: data.to_first(comm) for name, data in datasets.items() if isinstance(data, Rows)
    }
    failure = None
    if comm.rank == 0:
        import h5py

        try:
            with replacing(path) as raw, h5py.File(raw, "w", libver=_HDF5_FORMAT) as file:
                attributes = {**attributes, "kind": kind, "format_version": FORMAT_VERSIONS[kind]}
                file.attrs.update(attributes)
                for name, data in datasets.items():
                    if name not in streams:
                        _add_array(file, name, data)
                        continue
                    dataset = file.create_dataset(name, data.shape, data.block.dtype)
                    for place, chunk in streams[name]:
                        dataset[place] = chunk
                _attach_scales(file, dimensions or {})
                file.flush()
                if raw.error is None:  # or else there is nothing to read back
                    checksums.enter(file, attributes, datasets)
        except OSError as error:
            failure = error
    for stream in streams.values():  # the other ranks send here, and rank 0 takes what is left
        for _ in stream:
            pass
    if failure := comm.bcast(failure):
        raise failure


def _add_array(file: Any, name: str, data: Any) -> None:
    import h5py

    if getattr(data, "dtype", None) != object:  # noqa: E721
        file.create_dataset(name, data=data)
        return
    # Such a dataset holds pointers to its texts, and HDF5 crashes on damaged ones. In the dataset's
    # header they are under a checksum.
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    if len(data) <= _MOST_TEXTS_IN_HEADER:
        settings.set_layout(h5py.h5d.COMPACT)
    file.create_dataset(name, data=data, dtype=h5py.string_dtype(), dcpl=settings)


def _attach_scales(file: Any, dimensions: Mapping[str, Sequence[str]]) -> None:
    for scale in dict.fromkeys(scale for scales in dimensions.values() for scale in scales):
        file[scale].make_scale(scale)
    for name, scales in dimensions.items():
        for axis, scale in enumerate(scales):
            if scale != name:
                file[name].dims[axis].attach_scale(file[scale])


@contextlib.contextmanager
def reading(path: str, kind: str, check_datasets: bool = True) -> Iterator[Any]:
    """Open a file of ours, refusing by name any that is not whole or not of this kind.

    To check the datasets is to read them all, which one rank can do for the others.
    """
    import h5py

    if not os.path.isfile(path):
        raise InputError(f"there is no {kind} file {path}: check the path")
    with contextlib.ExitStack() as stack:
        try:
            # Through a file object HDF5 takes no lock, which many cluster file systems lack.
            raw = stack.enter_context(GuardedFile(path))
            file = stack.enter_context(h5py.File(raw, "r"))
            _check(file, path, kind, check_datasets)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # which one h5py raises depends on where the damage is
            raise _unreadable(path, kind, error) from None
        try:
            yield file
        except (OSError, KeyError) as error:
            raise _unreadable(path, kind, error) from None


def _check(file: Any, path: str, kind: str, check_datasets: bool) -> None:
    attributes = {name: file.attrs[name] for name in file.attrs}  # `get` would hide damage
    version = attributes.get("format_version")
    known = FORMAT_VERSIONS[kind]
    if version is not None and version > known:
        raise InputError(
            f"{path} has the newer format version {version}, and this braidpde reads up "
            f"to {known}: upgrade braidpde"
        )
    if version is not None and (what := checksums.first_mismatch(file, attributes, check_datasets)):
        raise InputError(
            f"{path} is damaged, as {what} does not match its checksum: use another copy. If you "
            f"have changed it on purpose, delete the file's attribute `{checksums.NAME}`"
        )
    if version is None or attributes.get("kind") != kind:
        raise InputError(f"{path} is not a braidpde {kind} file: name one")


def _unreadable(path: str, kind: str, error: Exception) -> InputError:
    return InputError(
        f"{path} is truncated, damaged or not a {kind} file ({error}): use another copy"
    )
