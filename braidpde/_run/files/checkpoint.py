"""A snapshot as a file, for any layout of ranks."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np

from ..._base.types import Array, States
from ..._parallel.layout import Layout
from ..._parallel.partition import balanced
from ..._stepping.known import Known
from ..._systems.block import Block
from ..events import Crossing
from ..ledger import Ledger
from ..snapshot import Iterate, Snapshot, Swept
from . import hdf
from .rows import Rows, spread_rows


def write_snapshot(
    path: str, snapshot: Snapshot, job: str, samples: dict[str, Array], block: Block, layout: Layout
) -> None:
    """Write collectively. `job` and the states in `samples` tell whose snapshot it is."""

    def rows(count: int, first: int, states: States) -> Rows:
        return Rows(count, block, [(first, states)] if layout.replica == 0 else [])

    def replicated(states: States) -> Rows:
        return rows(len(states), 0, states[: len(states) * (layout.rank == 0)])

    attributes = {"job": job, "tally": json.dumps(asdict(snapshot.ledger)), "stage": 0}
    attributes |= {
        name: value for name in ("method", "ending") if (value := getattr(snapshot, name))
    }
    times, output = spread_rows(snapshot.output, block, layout)
    datasets = {"grid": snapshot.grid, "t": times, "u": output}
    for name, state in (samples | {"front": snapshot.front}).items():
        datasets[name] = replicated(state[None])
    if len(knots := layout.join(np.array(snapshot.knots))):
        datasets["knots"] = knots
    if snapshot.crossings:
        t, events, states = map(np.array, zip(*snapshot.crossings, strict=True))
        datasets |= {"events/t": t, "events/index": events, "events/u": replicated(states)}
    if (iterate := snapshot.iterate) is not None:
        count, attributes["stage"] = len(iterate.c) - 1, iterate.progress
        first = balanced(count, layout.size)[layout.rank]
        datasets |= {"iterate/grid": iterate.t, "iterate/c": iterate.c}
        datasets["iterate/u"] = rows(count, first, iterate.u)
        if iterate.guide is not None:
            datasets |= {"iterate/guide": iterate.guide, "iterate/stiff": int(iterate.stiff)}
        if (swept := iterate.swept) is not None:
            datasets["sweep/t"], datasets["sweep/u"] = spread_rows([swept.known], block, layout)
            datasets["sweep/reached"] = rows(count, first, swept.reached)
            datasets |= {"sweep/steps": swept.steps, "sweep/errors": layout.join(swept.errors)}
    hdf.write(path, layout.world, "checkpoint", attributes, datasets)


def read_states(dataset: Any, part: slice, block: Block) -> States:
    """Read this rank's block of some states."""
    if part.start == part.stop:
        return block.flatten(np.zeros((0, *block.local_shape)))
    return block.flatten(dataset[(part, *block.slices)])


def read_snapshot(file: Any, block: Block, layout: Layout) -> Snapshot:
    """Read this rank's part of an open checkpoint."""
    times = file["t"][()]
    mine = _share(len(times), layout)
    output = Known(times[mine], read_states(file["u"], mine, block))
    crossings = []
    if "events" in file:
        t, events = file["events/t"][()].tolist(), file["events/index"][()].tolist()
        crossings = list(
            map(Crossing, t, events, read_states(file["events/u"], slice(0, len(t)), block))
        )
    return Snapshot(
        grid=file["grid"][()],
        front=read_states(file["front"], slice(0, 1), block)[0],
        ending=file.attrs.get("ending"),
        method=file.attrs.get("method"),
        ledger=Ledger(**json.loads(file.attrs["tally"])),
        output=[output] if len(output.t) else [],
        knots=file["knots"][()].tolist() if "knots" in file and layout.rank == 0 else [],
        crossings=crossings,
        iterate=_read_iterate(file, block, layout) if "iterate" in file else None,
    )


def _read_iterate(file: Any, block: Block, layout: Layout) -> Iterate:
    group, swept = file["iterate"], None
    t, c = group["grid"][()], group["c"][()]
    mine = _share(len(c) - 1, layout)
    if "sweep" in file:
        sweep, own = file["sweep"], slice(c[mine.start], c[mine.stop])
        times = sweep["t"][()]
        kept = slice(*times.searchsorted(t[[own.start, own.stop]]))
        known = Known(times[kept], read_states(sweep["u"], kept, block))
        reached = read_states(sweep["reached"], mine, block)
        swept = Swept(int(sweep["steps"][()]), reached, sweep["errors"][()][own], known)
    guide = (group["guide"][()], bool(group["stiff"][()])) if "guide" in group else (None, False)
    return Iterate(
        t, c, read_states(group["u"], mine, block), int(file.attrs["stage"]), swept, *guide
    )


def _share(count: int, layout: Layout) -> slice:
    return slice(*balanced(count, layout.size)[layout.rank :][:2])
