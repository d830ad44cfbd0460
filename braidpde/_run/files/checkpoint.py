"""A snapshot as a file, for any layout of ranks."""

import json
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array, States
from ..._methods.known import Known
from ..._parallel.layout import Layout
from ..._parallel.partition import balanced
from ..._systems.block import Block, Domain
from ..gauge import Hold
from ..ledger import Ledger
from ..resets import resets_in
from ..scan import Crossing
from ..snapshot import Iterate, Samples, Snapshot, Swept
from . import hdf
from .rows import Rows, spread_rows


class Identity(NamedTuple):
    """What tells whose snapshot a file holds."""

    job: str  # the problem and the flags, as JSON
    states: dict[str, Array]  # `initial` and `probe`
    samples: Samples | None  # None while the run has no past
    directions: list[int]  # of the events
    solvers: int  # a hash of what the solvers inside a user's stepper depend on
    disproved: str  # the assumptions that the run does without, as a JSON object


def write_snapshot(
    path: str, snapshot: Snapshot, identity: Identity, block: Block, layout: Layout
) -> None:
    """Write collectively."""

    def rows(count: int, first: int, states: States) -> Rows:
        return Rows(count, block, [(first, states)] if layout.replica == 0 else [])

    def replicated(states: States) -> Rows:
        return rows(len(states), 0, states[: len(states) * (layout.rank == 0)])

    attributes = {"job": identity.job, "tally": json.dumps(asdict(snapshot.ledger)), "stage": 0}
    attributes["disproved"] = identity.disproved
    attributes |= {
        name: value for name in ("method", "ending") if (value := getattr(snapshot, name))
    }
    times, output = spread_rows(snapshot.output, block, layout)
    datasets = {"grid": snapshot.grid, "t": times, "u": output}
    for name, state in (identity.states | {"front": snapshot.front}).items():
        datasets[name] = replicated(state[None])
    if block.domain.coordinates:
        attributes["geometry"] = block.domain.geometry
        datasets |= block.domain.coordinates
    if (samples := identity.samples) is not None:
        datasets |= {"samples/t": samples.t, "samples/h": samples.h}
        datasets["samples/solvers"] = identity.solvers
        datasets["samples/events"] = samples.events
        datasets["samples/directions"] = np.array(identity.directions, int)
        values = samples.values | {"u": samples.u}
        for name in layout.world.bcast(list(values)):
            datasets[f"samples/{name}"] = rows(len(samples.t), 0, values.get(name, samples.u))
    if len(knots := layout.join(np.array(snapshot.knots))):
        datasets["knots"] = knots
    if snapshot.crossings:
        t, events, states = map(
            np.array, zip(*(each[:3] for each in snapshot.crossings), strict=True)
        )
        datasets |= {"events/t": t, "events/index": events, "events/u": replicated(states)}
    if resets := resets_in(snapshot.crossings):
        turns = [-1 if each.after is None else each.turn for each in snapshot.crossings]
        datasets["events/turn"] = np.array(turns)
        datasets["events/after"] = replicated(np.array([each.after for each in resets]))
    if snapshot.holds:
        datasets["events/holds"] = np.array([(i, *hold) for i, hold in snapshot.holds.items()])
    if snapshot.observed is not None:
        (datasets["observed/t"], datasets["observed/values"]), at_front = snapshot.observed
        datasets["observed/front"] = at_front
    if (iterate := snapshot.iterate) is not None:
        count = len(iterate.c) - 1
        attributes["stage"] = iterate.progress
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


def read_samples(file: Any, block: Block) -> Samples:
    """Read this rank's block of the samples of an open checkpoint that has some."""
    group = file["samples"]
    t = group["t"][()]
    u = read_states(group["u"], slice(0, len(t)), block)
    names = [name for name in ("f", "residual", "step") if name in group]
    values = {name: read_states(group[name], slice(0, len(t)), block) for name in names}
    return Samples(t, group["h"][()], u, values, group["events"][()])


def read_domain(file: Any) -> Domain:
    """Read the coordinates and the geometry, which are empty where a checkpoint has none."""
    coordinates = {name: file[name][()] for name in "xyz" if name in file}
    return Domain(coordinates, geometry=file.attrs.get("geometry", "cartesian"))


def has_past(file: Any) -> bool:
    """Tell whether an open checkpoint holds any work."""
    return len(file["grid"]) > 1 or "iterate" in file


def is_finished(file: Any) -> bool:
    """Tell whether the run of an open checkpoint has nothing left to do."""
    return "ending" in file.attrs or file["grid"][-1] >= json.loads(file.attrs["job"])["--t-end"]


def read_crossings(file: Any, block: Block) -> list[Crossing]:
    """Read the crossings of an open checkpoint, with this rank's block of their states."""
    if "events" not in file:
        return []
    group = file["events"]
    t = group["t"][()].tolist()
    states = read_states(group["u"], slice(0, len(t)), block)
    crossings = list(map(Crossing, t, group["index"][()].tolist(), states))
    if "after" in group:
        turns = group["turn"][()]
        after = read_states(group["after"], slice(0, len(group["after"])), block)
        for k, row in enumerate(np.cumsum(turns == 0) - 1):
            if turns[k] >= 0:
                crossings[k] = crossings[k]._replace(after=after[row], turn=int(turns[k]))
    return crossings


def read_snapshot(file: Any, block: Block, layout: Layout) -> Snapshot:
    """Read this rank's part of an open checkpoint."""
    times = file["t"][()]
    mine = _share(len(times), layout)
    output = Known(times[mine], read_states(file["u"], mine, block))
    holds = file["events/holds"][()].tolist() if "events/holds" in file else []
    observed = None
    if "observed" in file:
        group = file["observed"]
        observed = Known(group["t"][()], group["values"][()]), group["front"][()]
    return Snapshot(
        observed=observed,
        grid=file["grid"][()],
        front=read_states(file["front"], slice(0, 1), block)[0],
        ending=file.attrs.get("ending"),
        method=file.attrs.get("method"),
        ledger=Ledger(**json.loads(file.attrs["tally"])),
        output=[output] if len(output.t) else [],
        knots=file["knots"][()].tolist() if "knots" in file and layout.rank == 0 else [],
        crossings=read_crossings(file, block),
        holds={int(i): Hold(until, value) for i, until, value in holds},
        iterate=_read_iterate(file, block, layout) if "iterate" in file else None,
    )


def _read_iterate(file: Any, block: Block, layout: Layout) -> Iterate:
    group = file["iterate"]
    swept = None
    t = group["grid"][()]
    c = group["c"][()]
    mine = _share(len(c) - 1, layout)
    if "sweep" in file:
        sweep = file["sweep"]
        own = slice(c[mine.start], c[mine.stop])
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
