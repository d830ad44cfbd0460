"""The results file and the JSON summary."""

import json
import math
from typing import Any, NamedTuple

from ..._base.types import Array
from . import hdf
from .atomic import replacing
from .rows import Rows


class Results(NamedTuple):
    """What a results file holds. `u` is an array, or a dataset that reads like one."""

    t: Array
    u: Any
    grid: Array
    coordinates: dict[str, Array]
    stats: dict[str, Any]


def to_json(value: Any) -> str:
    """Return strict JSON, in which a number that is not finite is null."""

    def clean(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: clean(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return [clean(entry) for entry in item]
        if hasattr(item, "tolist"):
            return clean(item.tolist())
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(clean(value), indent=1, default=repr)


def write_summary(path: str, stats: dict[str, Any]) -> None:
    with replacing(path) as file:
        file.write(f"{to_json(stats)}\n".encode())


def write_results(path: str, comm: Any, t: Array, u: Rows, grid: Array, stats: dict) -> None:
    attributes = {"status": stats["status"], "summary": to_json(stats)}
    datasets = {"t": t, "u": u, "grid": grid, **u.block.coordinates}
    hdf.write(path, comm, "results", attributes, datasets)


def results_in(file: Any) -> Results:
    """Read an open results file, leaving `u` on disk."""
    coordinates = {name: file[name][()] for name in "xyz" if name in file}
    stats = json.loads(file.attrs["summary"])
    return Results(file["t"][()], file["u"], file["grid"][()], coordinates, stats)
