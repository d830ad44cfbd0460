"""Versioned HDF5 files, written by one rank so that h5py needs no MPI."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ..._base.errors import InputError
from .atomic import replacing
from .rows import Rows

FORMAT_VERSIONS = {"results": 1, "checkpoint": 1}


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
            with replacing(path) as raw, h5py.File(raw, "w") as file:
                file.attrs.update(attributes, kind=kind, format_version=FORMAT_VERSIONS[kind])
                for name, data in datasets.items():
                    if name not in streams:
                        is_text = getattr(data, "dtype", None) == object  # noqa: E721
                        file.create_dataset(
                            name, data=data, dtype=h5py.string_dtype() if is_text else None
                        )
                        continue
                    dataset = file.create_dataset(name, data.shape, data.block.dtype)
                    for place, chunk in streams[name]:
                        dataset[place] = chunk
                _attach_scales(file, dimensions or {})
        except OSError as error:
            failure = error
    for stream in streams.values():  # the other ranks send here, and rank 0 takes what is left
        for _ in stream:
            pass
    if failure := comm.bcast(failure):
        raise failure


def _attach_scales(file: Any, dimensions: Mapping[str, Sequence[str]]) -> None:
    for scale in dict.fromkeys(scale for scales in dimensions.values() for scale in scales):
        file[scale].make_scale(scale)
    for name, scales in dimensions.items():
        for axis, scale in enumerate(scales):
            if scale != name:
                file[name].dims[axis].attach_scale(file[scale])


@contextlib.contextmanager
def reading(path: str, kind: str) -> Iterator[Any]:
    """Open a file of ours, refusing by name any that is not whole or not of this kind."""
    import h5py

    if not os.path.isfile(path):
        raise InputError(f"there is no {kind} file {path}: check the path")
    try:
        # Through a file object HDF5 takes no lock, which many cluster file systems lack.
        with open(path, "rb") as raw, h5py.File(raw, "r") as file:
            version, known = file.attrs.get("format_version"), FORMAT_VERSIONS[kind]
            if version is not None and version > known:
                raise InputError(
                    f"{path} has the newer format version {version}, and this braidpde reads up "
                    f"to {known}: upgrade braidpde"
                )
            if version is None or file.attrs.get("kind") != kind:
                raise InputError(f"{path} is not a braidpde {kind} file: name one")
            yield file
    except (OSError, KeyError) as error:
        raise InputError(
            f"{path} is truncated, damaged or not a {kind} file ({error}): use another copy"
        ) from None
