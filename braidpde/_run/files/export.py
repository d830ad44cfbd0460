"""Turn a results file into files for ParaView or a spreadsheet, one output time at a time."""

import base64
import csv
import html
import io
import os
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._base.types import Array
from .atomic import replacing
from .quantities import Quantity, curves_of, fields_of, in_parts, on_grid
from .results import Results

_COMPLEX_PARTS = {"*_re": np.real, "*_im": np.imag}
_ROWS = 20_000  # of a table, formatted at a time
_FORMULA_STARTS = "=", "+", "-", "@"  # a spreadsheet would run a cell that starts so


def export(results: Results, path: str) -> list[str]:
    """Return the names of the files that a user would open."""
    stem, ending = os.path.splitext(path)
    if (write := {".csv": _write_table, ".pvd": _write_series}.get(ending.lower())) is None:
        raise InputError(f"cannot export to {path}: end its name in .pvd or .csv")
    write(results, path)
    if results.observed is None:
        return [path]
    curves = curves_of(results, _COMPLEX_PARTS)
    with replacing(table := f"{stem}_observed.csv") as file:
        file.write(_header(["t", *curves]))
        file.write(_lines(np.column_stack([results.observed.t, *curves.values()])))
    return [path, table]


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running a cell."""
    return f"'{cell}" if cell.lstrip().startswith(_FORMULA_STARTS) else cell


def _header(names: list[str]) -> bytes:
    csv.writer(header := io.StringIO(), lineterminator="\n").writerow(map(as_text, names))
    return header.getvalue().encode()


def _lines(table: Array) -> bytes:
    return "".join(",".join(map(repr, row)) + "\n" for row in table.tolist()).encode()


def _layers(results: Results) -> dict[str, Results]:
    """Return the output, and its error as if that were one, by the ending of their names."""
    errors = {} if results.errors is None else {"_error": results._replace(u=results.errors.total)}
    return {"": results} | errors


def _at_output_times(results: Results) -> dict[str, Array]:
    is_alike = results.observed and np.array_equal(results.observed.t, results.t)
    return curves_of(results, _COMPLEX_PARTS) if is_alike else {}


def _write_table(results: Results, path: str) -> None:
    """Write a row for each time and point; or without a grid, for each time."""
    quantities = in_parts(fields_of(results, np.inf), results, _COMPLEX_PARTS)
    layers, curves = _layers(results), _at_output_times(results)
    names = [quantity.name + ending for ending in layers for quantity in quantities]
    states = [layer.u for layer in layers.values()]
    with replacing(path) as file:
        file.write(_header(["t", *results.domain.coordinates, *names, *curves]))
        for i, t in enumerate(results.t):
            for table in _tables(results, states, quantities, i):
                first, *last = (
                    np.full(len(table), v) for v in (t, *(c[i] for c in curves.values()))
                )
                file.write(_lines(np.column_stack([first, table, *last])))


def _tables(
    results: Results, states: list[Any], quantities: list[Quantity], time: int
) -> Iterator[Array]:
    if not (x := list(results.domain.coordinates.values())):
        yield np.array([each[time] for each in states]).view(float).reshape(1, -1)
        return
    thickness = max(_ROWS // prod(map(len, x[1:])), 1)
    for first in range(0, len(x[0]), thickness):
        slab = slice(first, first + thickness)
        points = np.meshgrid(x[0][slab], *x[1:], indexing="ij")
        values = (quantity.read(each, time, slab) for each in states for quantity in quantities)
        yield np.column_stack([column.ravel() for column in (*points, *values)])


def _write_series(results: Results, path: str) -> None:
    """Write a rectilinear grid for each time into a folder, and last the collection of them."""
    layers = {ending: on_grid(layer) for ending, layer in _layers(results).items()}
    results = layers[""]
    shape = results.u.shape[1:]
    x = list(results.domain.coordinates.values()) or [np.arange(n, dtype=float) for n in shape]
    if len(x) > 3:
        raise InputError(f"a state of shape {shape} is no grid that VTK knows: export to .csv")
    folder = Path(f"{os.path.splitext(path)[0]}_files")
    folder.mkdir(exist_ok=True)
    entries = []
    arrays = {
        name + ending: (layer.u, components)
        for ending, layer in layers.items()
        for name, components in _arrays(results).items()
    }
    curves = _at_output_times(results)
    for i, t in enumerate(results.t.tolist()):
        name = f"{i:0{len(str(len(results.t)))}}.vtr"
        with replacing(folder / name) as file:
            for text in _grid(x, arrays, curves, i):
                file.write(text.encode())
        entries.append(f'<DataSet timestep="{t!r}" file={_quoted(f"{folder.name}/{name}")}/>\n')
    with replacing(path) as file:
        collection = f"<Collection>\n{''.join(entries)}</Collection>\n"
        file.write(f"{_opening('Collection')}{collection}</VTKFile>\n".encode())


def _arrays(results: Results) -> dict[str, list[Quantity]]:
    """Give each named field an array. Fields without names are the components of `u`."""
    fields = fields_of(results)
    arrays = dict[str, list[Quantity]]()
    fields = fields if results.domain.names else [field._replace(name="u") for field in fields]
    for quantity in in_parts(fields, results, _COMPLEX_PARTS):
        arrays.setdefault(quantity.name, []).append(quantity)
    return arrays


def _grid(
    x: list[Array],
    arrays: dict[str, tuple[Any, list[Quantity]]],
    curves: dict[str, Array],
    time: int,
) -> Iterator[str]:
    x = [*x, *[np.zeros(1)] * (3 - len(x))]
    extent = " ".join(f"0 {len(line) - 1}" for line in x)
    yield _opening("RectilinearGrid")
    yield f'<RectilinearGrid WholeExtent="{extent}">\n'
    if curves:
        one = ' NumberOfTuples="1"'
        numbers = (_data_array(name, curve[time], 1, one) for name, curve in curves.items())
        yield f"<FieldData>\n{''.join(numbers)}</FieldData>\n"
    yield f'<Piece Extent="{extent}">\n<PointData>\n'
    for name, (states, components) in arrays.items():
        values = [quantity.read(states, time).T for quantity in components]  # VTK's x is fastest
        yield _data_array(name, np.stack(values, axis=-1), len(components))
    yield "</PointData>\n<Coordinates>\n"
    yield from (_data_array(name, line, 1) for name, line in zip("xyz", x, strict=True))
    yield "</Coordinates>\n</Piece>\n</RectilinearGrid>\n</VTKFile>\n"


def _quoted(text: str) -> str:
    return f'"{html.escape(text)}"'


def _opening(kind: str) -> str:
    settings = 'version="1.0" byte_order="LittleEndian" header_type="UInt64"'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="{kind}" {settings}>\n'


def _data_array(name: str, values: Any, components: int, more: str = "") -> str:
    data = np.ascontiguousarray(values, "<f8").tobytes()
    text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    settings = f'type="Float64" NumberOfComponents="{components}" format="binary"{more}'
    return f"<DataArray Name={_quoted(name)} {settings}>{text}</DataArray>\n"
