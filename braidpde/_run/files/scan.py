"""The checkpoint of a scan: the outcomes of the members that are finished.

`index` is JSON, with a description of each member. All their arrays lie in `values`, as float64.
"""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

import numpy as np

from ..._base.types import Array
from ..._systems import block
from . import hdf, results
from .results import Outcome
from .rows import SLAB_VALUES, Box, Rows

KIND = "scan"
_OF_NUMBERS = block.Block((), ())


def write_scan(
    path: str, comm: Any, job: str, samples: Array, count: int, outcomes: Mapping[int, Outcome]
) -> None:
    """Write collectively what each rank has, of so many members. A failure is an `OSError`."""
    arrays: list[Array] = []
    entries, size = [], 0
    for member, outcome in outcomes.items():
        writer = _Writer()
        entries.append({"member": member, "start": size, "outcome": writer.described(outcome)})
        entries[-1]["size"] = writer.size
        arrays += writer.arrays
        size += writer.size
    sizes = comm.allgather(size)
    for entry in entries:
        entry["start"] += sum(sizes[: comm.rank])
    texts = comm.gather(json.dumps(entries, default=_plain)[1:-1]) or []
    index = np.frombuffer(f"[{', '.join(filter(None, texts))}]".encode(), np.uint8)
    values = _Joined(sum(sizes), _OF_NUMBERS, [], arrays=arrays, sizes=sizes)
    attributes = {"job": job, "members": count, "finished": comm.allreduce(len(entries))}
    hdf.write(path, comm, KIND, attributes, {"samples": samples, "index": index, "values": values})


def read_scan(file: Any, rank: int, ranks: int) -> tuple[set[int], dict[int, Outcome]]:
    """Return the finished members of an open file, and the outcomes of a rank's share of them."""
    entries = json.loads(file["index"][()].tobytes())
    values = file["values"]
    outcomes = {
        each["member"]: _built(
            each["outcome"], values[each["start"] : each["start"] + each["size"]]
        )
        for each in entries[rank::ranks]
    }
    return {each["member"] for each in entries}, outcomes


@dataclass
class _Joined(Rows):
    """The arrays of all ranks, one after another. No rank ever holds a copy of all its own."""

    arrays: list[Array] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)  # of each rank's

    def to_first(self, comm: Any) -> Iterator[tuple[Box, Array]]:
        start = 0
        for slab in self._slabs():
            if comm.rank > 0:
                comm.Ssend(slab, 0)
                continue
            yield (slice(start, start + len(slab)),), slab
            start += len(slab)
        for rank, left in enumerate(self.sizes if comm.rank == 0 else ()):
            while rank and left:
                comm.Recv(slab := np.empty(min(left, SLAB_VALUES)), rank)
                yield (slice(start, start + len(slab)),), slab
                start += len(slab)
                left -= len(slab)

    def _slabs(self) -> Iterator[Array]:
        waiting: list[Array] = []
        room = SLAB_VALUES
        for array in map(_as_floats, self.arrays):
            while len(array) >= room:
                yield np.concatenate([*waiting, array[:room]])
                array, waiting, room = array[room:], [], SLAB_VALUES
            waiting.append(array)
            room -= len(array)
        if room < SLAB_VALUES:
            yield np.concatenate(waiting)


def _as_floats(array: Array) -> Array:
    return np.ascontiguousarray(array, np.result_type(array, float)).ravel().view(float)


class _Writer:
    """Describes a value as JSON, in which an object has one key: the name of its type."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self.size = 0

    def described(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            place = [self.size, value.shape, value.dtype.name]
            self.arrays.append(np.asarray(value))
            self.size += value.size * (1 + (value.dtype.kind == "c"))
            return {"array": place}
        if isinstance(value, Mapping):
            return {"dict": self._each(value)}
        if is_dataclass(value):
            parts = {each.name: getattr(value, each.name) for each in fields(value)}
            return {type(value).__name__: self._each(parts)}
        if isinstance(value, Outcome):
            # What a member lacks is left out, so that a later release may rename it.
            parts = value._replace(stats={})._asdict()
            lacking = [k for k, v in Outcome._field_defaults.items() if parts[k] is v]
            parts = self._each({k: v for k, v in parts.items() if k not in lacking})
            return {"Outcome": parts | {"stats": {"json": value.stats}}}
        if hasattr(value, "_asdict"):
            return {type(value).__name__: self._each(value._asdict())}
        if isinstance(value, slice):
            return {"slice": [int(value.start), int(value.stop)]}
        if isinstance(value, tuple):
            return {"tuple": [*map(self.described, value)]}
        return [*map(self.described, value)] if isinstance(value, list) else value

    def _each(self, parts: Mapping[str, Any]) -> dict[str, Any]:
        return {name: self.described(part) for name, part in parts.items()}


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else repr(value)


# A file can name no other classes than these.
_CLASSES: dict[str, Any] = {
    name: kind
    for module in (results, block)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and (is_dataclass(kind) or hasattr(kind, "_fields"))
}


def _built(described: Any, values: Array) -> Any:
    """Undo `_Writer.described`."""
    if not isinstance(described, dict):
        is_list = isinstance(described, list)
        return [_built(each, values) for each in described] if is_list else described
    ((kind, content),) = described.items()
    if kind == "json":
        return content
    if kind == "slice":
        return slice(*content)
    if kind == "tuple":
        return tuple(_built(content, values))
    if kind == "array":
        start, shape, dtype = content
        stored = np.result_type(dtype, float)
        numbers = values[start:][: int(np.prod(shape)) * stored.itemsize // 8].view(stored)
        return numbers.astype(dtype, copy=False).reshape(shape)[()]
    parts = {name: _built(part, values) for name, part in content.items()}
    return parts if kind == "dict" else _CLASSES[kind](**parts)
