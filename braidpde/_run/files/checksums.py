"""Checksums of the content of an HDF5 file.

They cover values and not bytes, so a user may still add to a file, or repack and compress it.
"""

import json
import zlib
from collections.abc import Iterable, Iterator, Mapping
from math import prod
from typing import Any

import numpy as np

NAME = "checksums"  # of the attribute that holds them
_SLAB_VALUES = 2**15  # read at a time: few enough to stay in the cache until they are summed


def enter(file: Any, attributes: Iterable[str], datasets: Iterable[str]) -> None:
    """Add the checksums of these attributes and datasets, as a reader will see them."""
    sums = {
        "attributes": {name: _of_text(file.attrs[name]) for name in attributes},
        "datasets": {name: _of_dataset(file[name]) for name in datasets},
    }
    file.attrs[NAME] = json.dumps(sums)


def first_mismatch(file: Any, attributes: Mapping[str, Any], with_datasets: bool) -> str | None:
    """Name what has changed since `enter`. A file without checksums is taken on trust."""
    if NAME not in attributes:
        return None
    sums = json.loads(attributes[NAME])
    for name, expected in sums["attributes"].items():
        if _of_text(attributes[name]) != expected:
            return f"the attribute {name}"
    for name, expected in sums["datasets"].items() if with_datasets else ():
        if _of_dataset(file[name]) != expected:
            return f"the dataset {name}"
    return None


def _of_text(value: Any) -> int:
    return zlib.crc32(f"{value}".encode(errors="surrogateescape"))


def _of_dataset(dataset: Any) -> int:
    """Read in slabs, as a dataset may be larger than memory."""
    if dataset.dtype == object:
        return zlib.crc32(b"\0".join(dataset[()]))
    total = 0
    for slab in _slabs(dataset.shape):
        values = np.ascontiguousarray(dataset[slab], dataset.dtype.newbyteorder("<"))
        total = zlib.crc32(values.data, total)
    return total


def _slabs(shape: tuple[int, ...]) -> Iterator[tuple[int | slice, ...]]:
    """Cut an array along its leading axes, in C order."""
    if prod(shape) <= _SLAB_VALUES:
        yield ()
    elif thickness := _SLAB_VALUES // prod(shape[1:]):
        yield from ((slice(i, i + thickness),) for i in range(0, shape[0], thickness))
    else:
        yield from ((i, *rest) for i in range(shape[0]) for rest in _slabs(shape[1:]))
